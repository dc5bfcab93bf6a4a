"""How far one target has been fuzzed, and whether its coverage has levelled off."""

import json
from dataclasses import asdict, dataclass, field

#: Coverage has levelled off once it has gained less than 1% in the later half of its time, if
#: that was at least so many seconds or so many runs.
QUIET_SECONDS, QUIET_RUNS = 60, 100_000


@dataclass
class Progress:
    #: A hash of the code that was fuzzed.
    version: str
    seed_edges: int = 0
    runs: int = 0
    #: Of CPU time, so that a busy machine does not make coverage look level.
    seconds: float = 0.0
    #: [edges, seconds, runs] for each time that the edges grew.
    growth: list = field(default_factory=list)
    #: The percentage of lines run by an empty input, by the seeds, and by the whole corpus.
    lines: list = field(default_factory=list)
    failed: bool = False

    @classmethod
    def load(cls, path):
        return cls(**json.loads(path.read_text())) if path.exists() else None

    def save(self, path):
        (new := path.with_suffix(".new")).write_text(json.dumps(asdict(self)))
        new.replace(path)

    @property
    def edges(self):
        return self.growth[-1][0] if self.growth else 0

    def note_edges(self, edges):
        if edges > self.edges:
            self.growth.append([edges, self.seconds, self.runs])

    @property
    def last_gain(self):
        """The seconds and the runs after which less than 1% more edges came."""
        return next((when for edges, *when in self.growth if edges * 1.01 > self.edges), [0, 0])

    @property
    def is_level(self):
        seconds, runs = self.last_gain
        is_long = self.seconds - seconds >= QUIET_SECONDS or self.runs - runs >= QUIET_RUNS
        return is_long and self.seconds >= 2 * seconds


def table(progresses):
    """In Markdown, from each target's progress by its name."""
    rows = [
        "| Target | Runs | CPU seconds | Edges: seeds, end | Last 1% at | Levelled off "
        "| Lines: empty, seeds, end |",
        "|---|--:|--:|--:|--:|---|--:|",
    ]
    for name, each in progresses.items():
        verdict = "FAILED" if each.failed else "yes" if each.is_level else "no"
        lines = ", ".join(f"{share:.0f}%" for share in each.lines)
        rows.append(
            f"| `{name}` | {each.runs:,} | {each.seconds:.0f} | {each.seed_edges}, {each.edges} "
            f"| {each.last_gain[0]:.0f} s | {verdict} | {lines} |"
        )
    return "\n".join(rows)

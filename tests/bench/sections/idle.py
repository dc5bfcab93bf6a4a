"""Sessions that send nothing, each on its own connections."""

from tests.bench.report import Target, cores, median, print_rounds
from tests.bench.subjects import TREE

SESSIONS = 5000
#: The time between keep-alives, so that each round has one for every connection.
SECONDS = 15


def cost(bench):
    sessions, found, kb_each = bench.clients or SESSIONS, {}, None
    for subject in bench.among([TREE]):
        with bench.stand(subject) as stand:
            empty = stand.server.memory()
            found = bench.in_turns({TREE: stand}, "idle", sessions, rounds=2, seconds=SECONDS)
            kb_each = (stand.server.memory() - empty) / sessions / 1e3
        ended = found[TREE][-1].lost
        assert not ended, f"{ended} idle sessions ended"
    columns = {"Cores": cores, "KB a session": lambda _: kb_each}
    print_rounds(f"{sessions:,} idle sessions", found, columns)
    return [
        Target("KB an idle session", kb_each, 160),
        Target(
            f"Cores for {sessions:,} idle sessions",
            median(found.get(TREE), cores),
            0.1 * sessions / SESSIONS,
        ),
    ]


FIGURES = (cost,)

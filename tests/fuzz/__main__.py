"""Fuzzes each target until its coverage levels off. Corpora and findings stay in .fuzz/."""

import argparse
import hashlib
import os
import re
import subprocess
import sys
import tempfile
from collections import deque
from contextlib import closing
from pathlib import Path

from tests.fuzz.progress import Progress, table
from tests.fuzz.registry import PACKAGE
from tests.fuzz.targets import TARGETS

_HOME = Path(".fuzz")
# An input is kept only for a new edge, since a corpus of slow inputs must stay small.
_FLAGS = "-use_counters=0", "-max_len=4096", "-timeout=60"
_EDGES = re.compile(r"#\d+\s+(\w+)\s+cov: (\d+)")


class Finding(Exception):
    """An input broke an invariant. The message is the end of the output."""


def output_of(module, *arguments):
    """Yield the lines that one of our programs writes. Closing this ends the program."""
    command = [sys.executable, "-m", f"tests.fuzz.{module}", *map(str, arguments)]
    pipe = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "errors": "replace"}
    last = deque(maxlen=80)
    with (
        tempfile.TemporaryDirectory() as scratch,
        subprocess.Popen(command, env=os.environ | {"TMPDIR": scratch}, **pipe) as process,
    ):
        try:
            for line in process.stdout:
                last.append(line)
                yield line
            if process.wait():
                raise Finding("".join(line for line in last if not line.startswith("clock ")))
        finally:
            process.kill()


def code_version():
    files = sorted([*PACKAGE.rglob("*.py"), *Path(__file__).parent.glob("*.py")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def fuzz(name, progress, most_seconds):
    """Go on from `progress`, and keep saving it, so that an interrupted run loses nothing."""
    home = _HOME / name
    flags = *_FLAGS, f"-artifact_prefix={home}/"
    if not progress.seed_edges:
        for number, seed in enumerate(TARGETS[name].seeds):
            (home / "seeds" / str(number)).write_bytes(seed)
        output = "".join(output_of("fuzzer", name, home / "seeds", "-runs=0", *flags))
        progress.seed_edges = int(_EDGES.findall(output)[-1][1])
    seconds, runs, has_loaded = progress.seconds, progress.runs, False
    with closing(output_of("fuzzer", name, home / "corpus", home / "seeds", *flags)) as lines:
        for line in lines:
            if found := _EDGES.match(line):
                has_loaded |= found[1] == "INITED"
                progress.note_edges(int(found[2]))
            elif line.startswith("clock "):
                used, count = map(float, line.split()[1:])
                if not has_loaded:  # running the corpus again is no search
                    seconds, runs = progress.seconds - used, progress.runs - count
                progress.seconds, progress.runs = seconds + used, int(runs + count)
                progress.save(home / "progress.json")
                if progress.is_level or progress.seconds >= most_seconds:
                    return


def work_on(name, most_seconds):
    home, version = _HOME / name, code_version()
    for directory in "seeds", "corpus":
        (home / directory).mkdir(parents=True, exist_ok=True)
    progress = Progress.load(home / "progress.json")
    if not progress or progress.version != version or progress.failed:
        progress = Progress(version)
    try:
        if not progress.is_level and progress.seconds < most_seconds:
            progress.lines = []
            fuzz(name, progress, most_seconds)
        if not progress.lines:
            *missed, shares = output_of("replay", name, *(home / "corpus").iterdir())
            (home / "missed-lines.txt").write_text("".join(missed))
            progress.lines = [float(share) for share in shares.split()]
    except Finding as finding:
        progress.failed = True
        print(f"{name} failed:\n{finding}", file=sys.stderr)
    progress.save(home / "progress.json")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("--seconds", type=int, default=600, help="the most CPU for each target")
    parser.add_argument("--only", choices=TARGETS, nargs="+", help="the targets to run")
    parser.add_argument("--report", action="store_true", help="only print the saved figures")
    arguments = parser.parse_args()
    names = arguments.only or TARGETS
    for name in () if arguments.report else names:
        print(f"fuzzing {name}", file=sys.stderr)
        work_on(name, arguments.seconds)
    saved = {name: p for name in names if (p := Progress.load(_HOME / name / "progress.json"))}
    print(table(saved))
    return any(progress.failed for progress in saved.values())


sys.exit(main())

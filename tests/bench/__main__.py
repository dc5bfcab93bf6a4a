"""Measure the gateway beside three references, in Markdown. Exits 1 if a target is missed."""

import argparse
import os
import platform
import re
import resource
import sys
import tempfile
from functools import partial
from pathlib import Path

import pytest

from tests.bench.measure import Bench
from tests.bench.report import targets_table
from tests.bench.rig import ROOT, Rig
from tests.bench.sections import SECTIONS
from wtproxy.config.devcert import make_certificate


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.bench", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)} (default: all)"
    )
    parser.add_argument(
        "--source", type=Path, default=ROOT, metavar="DIR", help="run the gateway of this tree"
    )
    parser.add_argument("--rounds", type=int, default=5, help="for each figure (default: 5)")
    parser.add_argument("--seconds", type=float, default=1, help="in a round (default: 1)")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {unknown.pop()!r}: choose from {', '.join(SECTIONS)}")
    if not (arguments.source / "wtproxy").is_dir():
        parser.error(f"{arguments.source} holds no wtproxy/")
    if arguments.rounds < 1 or arguments.seconds <= 0:
        parser.error("--rounds and --seconds must be positive")
    return arguments


def machine():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}, "
        f"Linux {platform.release().partition('-')[0]}, Python {platform.python_version()}"
    )


def main():
    arguments = parse_arguments()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))  # a socket a session
    print(f"Measured on {machine()}. Each figure is the median of its rounds, with their range.\n")
    targets = []
    with tempfile.TemporaryDirectory() as directory:
        new_rig = partial(Rig, Path(directory), make_certificate(), arguments.source.resolve())
        bench = Bench(new_rig, arguments.rounds, arguments.seconds)
        for name in arguments.sections or SECTIONS:
            table, checked = SECTIONS[name](bench)
            print(table, flush=True)
            targets += checked
    if targets:
        print(targets_table(targets))
    return 0 if all(target.met for target in targets) else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (pytest.skip.Exception, pytest.fail.Exception) as missing:  # a program that it needs
        sys.exit(missing.msg)

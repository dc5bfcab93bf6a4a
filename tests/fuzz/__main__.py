"""Runs the fuzz targets under atheris. Corpora and findings stay in .fuzz/."""

import argparse
import logging
import subprocess
import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["wtproxy"]):
    from tests.fuzz.targets import TARGETS


def fuzz(name, seconds):
    corpus = Path(".fuzz", name)
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(TARGETS[name].seeds):
        (corpus / f"seed-{number}").write_bytes(seed)
    logging.getLogger("wtproxy").addHandler(logging.NullHandler())
    logging.getLogger("quic").setLevel(logging.CRITICAL)
    flags = [f"-max_total_time={seconds}", f"-artifact_prefix={corpus}-", "-timeout=20"]
    atheris.Setup([sys.argv[0], str(corpus), *flags], TARGETS[name].run)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60, help="for each target")
    parser.add_argument("--only", choices=TARGETS, help="run one, and show the fuzzer's output")
    arguments = parser.parse_args()
    if arguments.only:
        fuzz(arguments.only, arguments.seconds)
    failed = False
    # One process each, since the fuzzer exits when it is done.
    for name in TARGETS:
        options = ["--only", name, "--seconds", str(arguments.seconds)]
        run = subprocess.run([sys.executable, "-m", "tests.fuzz", *options], capture_output=True)
        output = (run.stdout + run.stderr).decode(errors="replace")
        print(
            f"{name}: {output[-5000:] if run.returncode else output.splitlines()[-1]}", flush=True
        )
        failed |= run.returncode != 0
    return failed


sys.exit(main())

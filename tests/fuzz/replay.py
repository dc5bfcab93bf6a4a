"""Runs one target on saved inputs: `python -m tests.fuzz.replay NAME [FILE...]`.

It lists the lines that nothing ran. Its last line has the percentage of lines run by an empty
input, then with the seeds, then with the files.
"""

import ast
import sys
from pathlib import Path

import coverage

from tests.fuzz import invariants
from tests.fuzz.registry import PACKAGE
from tests.fuzz.targets import TARGETS


def lines_in_functions(path):
    """The others run on import, whatever the input."""
    nodes = ast.walk(ast.parse(path.read_text()))
    functions = (n for n in nodes if isinstance(n, ast.FunctionDef | ast.AsyncFunctionDef))
    return {line for each in functions for line in range(each.body[0].lineno, each.end_lineno + 1)}


def main(name, *files):
    target, shares = TARGETS[name], []
    invariants.silence_logs()
    meter = coverage.Coverage(None, config_file=False, include=list(map(str, target.files)))
    meter.set_option("run:disable_warnings", ["no-data-collected"])
    counted = {path: lines_in_functions(path) for path in target.files}
    for inputs in [b""], target.seeds, [Path(file).read_bytes() for file in files]:
        with meter.collect():
            for data in inputs:
                invariants.run_noting_input(target, data)
        total, missed = 0, {}
        for path, lines in counted.items():
            _, statements, _, missing, _ = meter.analysis2(str(path))
            total += len(lines.intersection(statements))
            missed[path] = sorted(lines.intersection(missing))
        shares.append(100 - 100 * sum(map(len, missed.values())) / total)
    for path, lines in missed.items():
        if lines:
            print(f"{path.relative_to(PACKAGE)}:", *lines)
    print(*(f"{share:.1f}" for share in shares))


if __name__ == "__main__":
    main(*sys.argv[1:])

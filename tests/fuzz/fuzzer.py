"""Runs one target under atheris: `python -m tests.fuzz.fuzzer NAME [libFuzzer's arguments]`.

Among libFuzzer's output it writes lines of `clock SECONDS RUNS`, with the CPU time used so far.
"""

import gc
import random
import sys
import time
from types import FunctionType

import atheris

from tests.fuzz import invariants
from tests.fuzz.registry import CUT, find_files, pieces
from tests.fuzz.targets import TARGETS

#: What every carriage's input goes on to.
_ALSO_INSTRUMENTED = "session/* relay/*"
_TICK = 0.25


def instrument(files):
    """The rest of the gateway runs at full speed, and adds no edges by chance."""
    names = set(map(str, files))
    for each in gc.get_objects():
        if type(each) is FunctionType and each.__code__.co_filename in names:
            atheris.instrument_func(each)


def mutator(seeds):
    """Most changes to bytes spoil a frame, so half of the changes move whole pieces."""
    spare = [piece for seed in seeds for piece in pieces(seed)[1:]]

    def mutate(data, most, seed):
        rng, found = random.Random(seed), data.split(CUT)
        at = rng.randrange(len(found))
        if spare and rng.random() < 0.5:
            inserted = rng.choice([[], [rng.choice(found)], *([rng.choice(spare)],) * 3])
            found[at + 1 : at + 1 + rng.randrange(2)] = inserted
        else:
            found[at] = atheris.Mutate(found[at], most)
        return CUT.join(found)[:most]

    return mutate


def with_clock(run):
    began, runs, reported = time.process_time(), 0, 0.0

    def timed(data):
        nonlocal runs, reported
        run(data)
        runs += 1
        if (used := time.process_time() - began) >= reported + _TICK:
            reported = used
            print(f"clock {used:.2f} {runs}", file=sys.stderr, flush=True)

    return timed


def main(name, *arguments):
    target = TARGETS[name]
    invariants.silence_logs()
    invariants.opens_new_session = False
    instrument(target.files + find_files(_ALSO_INSTRUMENTED))
    gc.freeze()
    run = with_clock(target.run)
    atheris.Setup([sys.argv[0], *arguments], run, custom_mutator=mutator(target.seeds))
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])

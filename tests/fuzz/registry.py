"""The registry of fuzz targets, and how they divide an input."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import wtproxy

PACKAGE = Path(wtproxy.__file__).parent
#: Divides an input into pieces that arrive one after another.
CUT = b"\xfe\xfe"
_MOST_PIECES = 16


@dataclass(frozen=True)
class Target:
    #: Raises if an invariant breaks. Its result is true if the input got past the parser.
    run: Callable[[bytes], object]
    #: Inputs for the fuzzer to start from. Each must get past the parser.
    seeds: tuple[bytes, ...]
    #: The modules that it is for.
    files: tuple[Path, ...]


TARGETS = {}


def find_files(patterns):
    """`patterns` are globs under wtproxy/, without `.py` and with spaces between them."""
    found = [sorted(PACKAGE.glob(f"{pattern}.py")) for pattern in patterns.split()]
    assert all(found), f"one of these names no module: {patterns}"
    return tuple(path for paths in found for path in paths)


def target(modules, *seeds):
    def register(run):
        TARGETS[run.__name__] = Target(run, seeds, find_files(modules))
        return run

    return register


def choose(data, options):
    """Return the option that the first byte picks, and the rest."""
    return options[(data[0] if data else 0) % len(options)], data[1:]


def pieces(data):
    return [piece for piece in data.split(CUT, _MOST_PIECES) if piece]


def parts(data, count):
    """Return exactly `count` pieces, of which some may be empty."""
    return [*data.split(CUT, count - 1), *[b""] * count][:count]


def joined(*pieces):
    return CUT.join(pieces)

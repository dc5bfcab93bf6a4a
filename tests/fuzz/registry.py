"""The registry of fuzz targets, and how they divide an input."""

from collections.abc import Callable
from dataclasses import dataclass

#: Divides an input into pieces that arrive one after another.
CUT = b"\xfe\xfe"
_MOST_PIECES = 16


@dataclass(frozen=True)
class Target:
    run: Callable[[bytes], None]
    #: Inputs that reach deep, for the fuzzer to start from.
    seeds: tuple[bytes, ...]


TARGETS = {}


def target(*seeds):
    def register(run):
        TARGETS[run.__name__] = Target(run, seeds)
        return run

    return register


def choose(data, options):
    """Return the option that the first byte picks, and the rest."""
    return options[(data[0] if data else 0) % len(options)], data[1:]


def pieces(data):
    return [piece for piece in data.split(CUT, _MOST_PIECES) if piece]

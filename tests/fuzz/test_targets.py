"""The quick version of `make fuzz`: each target's seeds, and seeded mutations of them."""

import random

import pytest

from tests.fuzz.targets import TARGETS

#: A run of the others builds a gateway, and of these takes microseconds.
_ROUNDS = {"proxy_header": 3000, "paths": 3000, "configuration": 300, "pem": 300}
_TOKENS = [
    b"\0",
    b"\xff",
    b"\x40",
    b"\xc0",
    b"\r\n",
    b"\t",
    b"%2e",
    b"/",
    b": ",
    b"*a",
    b"&a ",
    b"[",
]


def mutate(rng, seeds):
    data = rng.choice(seeds)
    for _ in range(rng.randint(1, 3)):
        start, other = rng.randrange(len(data) + 1), rng.choice(seeds)
        splice = other[rng.randrange(len(other)) :][: rng.randrange(30)]
        insertion = rng.choice([b"", rng.randbytes(1), rng.choice(_TOKENS), splice])
        data = data[:start] + insertion + data[start + rng.choice([0, 1, 1, 4]) :]
    return data


@pytest.mark.parametrize("name", TARGETS)
def test_seeds_and_their_mutations(name):
    rng, target = random.Random(name), TARGETS[name]
    for data in [*target.seeds, *(mutate(rng, target.seeds) for _ in range(_ROUNDS.get(name, 60)))]:
        try:
            target.run(data)
        except Exception as error:
            error.add_note(f"the input was {data!r}")
            raise

"""The quick version of `make fuzz`: each target's seeds, and seeded mutations of them."""

import random

import pytest

from tests.fuzz.invariants import run_noting_input
from tests.fuzz.targets import TARGETS

#: A run of the others builds a gateway, and of these takes far less.
_ROUNDS = {
    **dict.fromkeys(["proxy_header", "paths", "traceparent", "tcp_client_hello"], 3000),
    **dict.fromkeys(["header_fields", "token_sources", "key_sets"], 1000),
    **dict.fromkeys(["configuration", "references", "pem", "admin_routes"], 200),
}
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
def test_every_seed_gets_past_the_parser(name):
    target = TARGETS[name]
    assert not target.run(b"")
    assert [seed for seed in target.seeds if not run_noting_input(target, seed)] == []


@pytest.mark.parametrize("name", TARGETS)
def test_mutations_of_the_seeds_break_no_invariant(name):
    rng, target = random.Random(name), TARGETS[name]
    for _ in range(_ROUNDS.get(name, 50)):
        run_noting_input(target, mutate(rng, target.seeds))

"""Seeded runs of requests that do anything at any time, on a network that loses and cuts."""

import itertools
import random

import pytest

from tests.http.parties import VERSIONS, Route
from tests.support.sim_network import STORM
from wtproxy.wire.errors import Code


class Script:
    """One end's moves. What it wrote can be checked against what the other end got."""

    def __init__(self, party, chance, *, answers):
        self.party, self.written, self.ended = party, bytearray(), False
        self._chance, self._owes_head = chance, answers

    def move(self):
        party, roll = self.party, self._chance.random()
        if party.stream.closed:
            return
        if roll < 0.04:
            party.stream.abort(self._chance.choice([Code.CANCELLED, Code.INTERNAL]))
        elif roll < 0.2:
            party.reading = False
        elif roll < 0.4:
            party.resume()
        elif self._owes_head:
            self._owes_head = False
            party.answer(end=False)
        elif not self.ended and party.stream.backlog < 100_000:
            data = self._chance.randbytes(self._chance.choice([1, 1000, 70_000]))
            self.written += data
            self.ended = roll > 0.85
            party.write(data, end=self.ended)

    def check(self, reader):
        assert self.written.startswith(reader.body)
        if reader.ended:
            assert (self.ended, len(reader.body)) == (True, len(self.written))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("front", "back"), list(itertools.product(VERSIONS, VERSIONS)))
def test_a_body_is_whole_or_seen_to_be_cut_and_nothing_is_left_behind(front, back, seed, logged):
    route, chance = Route(front, back), random.Random(f"{front} {back} {seed}")
    world, pairs = route.world, []
    for _ in range(5):
        client, origin = route.begin(b"POST")
        pairs.append((Script(client, chance, answers=False), Script(origin, chance, answers=True)))
    for weather in world.weather.values():
        vars(weather).update(vars(STORM))
    for _ in range(200):
        chance.choice(chance.choice(pairs)).move()
        world.run(chance.choice([0, 0, 0.002, 0.05]))
    for script in itertools.chain(*pairs):
        script.party.resume()
    world.run(5)
    for client, origin in pairs:
        client.check(origin.party)
        if client.party.statuses == [200]:
            origin.check(client.party)
        client.party.stream.abort(Code.CANCELLED)
    world.run(100)
    route.assert_clean()
    assert sum(event == "request" for event, _ in logged) == len(pairs)
    assert not route.gateway.upstream_connections

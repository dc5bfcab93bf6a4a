"""Firefox closes its connection if it reads a stream's FIN together with the stream's header."""

import pytest

from tests.support.memory import Simulation, raw_h3
from tests.support.raw import h3

FIREFOX = raw_h3(settings=h3.DRAFT_02, reset_at=None)

both_kinds = pytest.mark.parametrize("unidirectional", [True, False], ids=["uni", "bidi"])


def send_unacknowledged(data, unidirectional):
    """The backend sends a whole stream, and the client's packets are kept from the gateway."""
    sim = Simulation(FIREFOX, "h2").ask()
    sim.client.withheld = []
    sim.backend.open(data, unidirectional=unidirectional).finish()
    sim.run(1)
    [stream_id] = sim.client.streams
    return sim, stream_id


def acknowledge(sim):
    packets, sim.client.withheld = sim.client.withheld, None
    sim.client.transmit(packets)
    sim.run(2)


@both_kinds
def test_an_empty_stream_ends_only_once_its_header_is_acknowledged(unidirectional):
    sim, stream_id = send_unacknowledged(b"", unidirectional)
    assert stream_id not in sim.client.finished

    acknowledge(sim)

    assert (sim.client.streams, stream_id in sim.client.finished) == ({stream_id: b""}, True)


@both_kinds
def test_a_stream_with_data_does_not_wait(unidirectional):
    sim, stream_id = send_unacknowledged(b"x", unidirectional)

    assert stream_id in sim.client.finished


@both_kinds
def test_a_close_does_not_overtake_the_end_that_waits(unidirectional):
    sim, stream_id = send_unacknowledged(b"", unidirectional)
    sim.backend.session.close(7, "bye")
    sim.run(0.1)

    acknowledge(sim)

    assert stream_id in sim.client.finished
    assert not sim.gateway.transactions


def test_a_stop_replaces_the_end_that_waits():
    sim, stream_id = send_unacknowledged(b"", unidirectional=True)
    sim.client.withheld = None
    sim.client.stop(stream_id, h3.h3_code(5))
    sim.run(2)

    [transaction] = sim.gateway.transactions
    assert transaction.proxied.describe_hops()["client"]["streams"] == 0
    assert (sim.client.failure, sim.client.resets) == (None, {stream_id: h3.h3_code(5)})

"""The same packets go to the burst path and to stock aioquic, and must have the same effect."""

import random

import pytest
from aioquic.quic.packet import QuicErrorCode as Error
from aioquic.tls import Epoch

from tests.quic.forger import PING, Forger, datagram, stream
from tests.quic.lab import Lab
from wtproxy.quic import protection
from wtproxy.quic.intake import ReceivedNumbers
from wtproxy.session.limits import Limits
from wtproxy.wire.varint import MAX, encode

WINDOW = Limits().stream_window
BULK = bytes(1000)


def outcomes(certificate, script):
    """Play `script(forger)` to each kind of server, and return what became of it."""
    results = []
    for kind in "ours", "stock":
        lab = Lab(certificate)
        client, server = lab.pair("stock", kind, max_stream_data=WINDOW)
        forger = Forger(lab, client)
        first = forger.number
        script(forger)
        engine = server.engine
        if engine.is_closing():
            results.append(engine._close_event.error_code)
            continue
        space = engine._spaces[Epoch.ONE_RTT]
        results.append(
            {
                "streams": (dict(server.data), server.finished, server.resets),
                "datagrams": server.datagrams,
                "acknowledged": [n - first for each in space.ack_queue for n in each if n >= first],
                "credit used": engine._local_max_data.used,
                "key phase": engine._cryptos[Epoch.ONE_RTT].key_phase,
                "spin": engine._spin_bit,
            }
        )
    return results


def payloads(chance):
    """Four streams in frames of every form, some overlapping, among other frames."""
    content = {stream_id: chance.randbytes(25_000) for stream_id in (0, 2, 4, 6)}
    offsets, stream_id = dict.fromkeys(content, 0), 0
    while offsets:
        if stream_id not in offsets or chance.random() < 0.2:
            stream_id = chance.choice(list(offsets))
        start = max(0, offsets[stream_id] - chance.choice([0] * 9 + [300]))
        data = content[stream_id][start : start + chance.choice([1, 40, 600, 1100, 1100, 1100])]
        offsets[stream_id] = max(offsets[stream_id], start + len(data))
        if fin := start + len(data) == len(content[stream_id]):
            del offsets[stream_id]
        others = [b""] * 9 + [PING, bytes(3), datagram(chance.randbytes(9)), encode(0x10, 2**30)]
        before, after = chance.choice(others), chance.choice(others)
        length = bool(after) or chance.random() < 0.5
        yield before + stream(stream_id, start, data, fin=fin, length=length) + after
        if chance.random() < 0.1:
            yield datagram(chance.randbytes(chance.randrange(1100)), length=False)


@pytest.mark.parametrize("seed", range(30))
def test_under_loss_reordering_duplication_damage_and_key_updates(own_certificate, seed):
    def script(forger):
        chance = random.Random(seed)
        rate, flight, spin = chance.choice([0, 0.02, 0.1]), [], 0
        phase_start = 0  # stock aioquic cannot read a packet that a key update overtook
        for payload in payloads(chance):
            if chance.random() < 0.01:
                forger.crypto.update_key()
                phase_start = len(flight)
            spin ^= 0x20 * (chance.random() < 0.1)
            for _ in range(2):  # the second is a retransmission
                packet = forger.seal(payload, number_size=chance.randint(1, 4), flags=spin)
                if chance.random() >= rate:
                    break
                damaged = bytearray(packet[: chance.choice([10, 25, None])])
                damaged[chance.choice([0, 9, -1])] ^= 1 << chance.randrange(7)
                flight.append(bytes(damaged))
            flight.insert(max(phase_start, len(flight) - (chance.random() < rate) * 9), packet)
            if chance.random() < rate:
                flight.append(chance.choice(flight[-20:]))
        while flight:
            count = chance.choice([1, 3, 40])
            forger.deliver(flight[:count])
            del flight[:count]

    ours, stock = outcomes(own_certificate, script)
    assert ours == stock
    assert ours["acknowledged"]


ENDED = stream(0, 9, BULK, fin=True)
VIOLATIONS = {
    Error.FLOW_CONTROL_ERROR: {
        "past the limit": [stream(0, WINDOW - 1500, BULK), stream(0, WINDOW - 500, BULK)],
    },
    Error.FINAL_SIZE_ERROR: {
        "past the final size": [ENDED, stream(0, 1009, BULK)],
        "a second end": [ENDED, stream(0, 20, b"x", fin=True)],
        "an end below what came": [stream(0, 9, BULK), stream(0, 20, b"x", fin=True)],
        "a reset below what came": [stream(0, 0, BULK), encode(0x04, 0, 7, 10)],
    },
    Error.STREAM_STATE_ERROR: {
        "the server's own stream": [stream(3, 0, BULK)],
        "a stream not yet opened": [stream(1, 0, BULK)],
    },
    Error.STREAM_LIMIT_ERROR: {"a stream far ahead": [stream(2**60, 0, BULK)]},
    Error.FRAME_ENCODING_ERROR: {
        "past the largest offset": [stream(0, MAX - 10, BULK)],
        "a cut STREAM frame": [stream(0, 0, BULK)[:-1]],
        "a cut DATAGRAM frame": [datagram(BULK)[:-1]],
        "a cut ACK frame": [encode(0x03, 1, 0, 0, 0)],
        "a cut frame type": [stream(0, 0, BULK) + b"\xc0"],
        "an unknown frame": [stream(0, 0, BULK) + encode(0x108)],
        "an ACK below zero": [encode(0x02, 1, 0, 0, 5)],
    },
    Error.PROTOCOL_VIOLATION: {"an ACK of the future": [encode(0x02, 9999, 0, 0, 0)]},
}


@pytest.mark.parametrize(
    ("code", "name"), [(code, name) for code, cases in VIOLATIONS.items() for name in cases]
)
def test_a_violation_closes_with_the_same_code(own_certificate, code, name):
    frames = VIOLATIONS[code][name]
    assert outcomes(own_certificate, lambda forger: forger.send(*frames)) == [code, code]


@pytest.mark.parametrize(("payload", "flags"), [(b"", 0), (PING, 0x08), (PING, 0x10)])
def test_an_empty_packet_or_a_reserved_bit_is_a_violation(own_certificate, payload, flags):
    def script(forger):
        forger.deliver([forger.seal(payload, number_size=4, flags=flags)])

    assert outcomes(own_certificate, script) == [Error.PROTOCOL_VIOLATION] * 2


def test_unlike_stock_aioquic_it_reads_a_packet_that_a_key_update_overtook(own_certificate):
    def script(forger):
        late = forger.seal(datagram(b"old"))
        forger.crypto.update_key()
        forger.deliver([forger.seal(datagram(b"new")), late, late])

    ours, stock = outcomes(own_certificate, script)
    assert (ours["datagrams"], stock["datagrams"]) == ([b"new", b"old"], [b"new"])


def test_bytes_ahead_of_a_close_in_the_same_burst_are_delivered(lab):
    client, server = lab.pair()
    Forger(lab, client).send(stream(0, 0, BULK), stream(0, 1000, BULK), encode(0x1D, 7, 0))
    assert server.data[0] == 2 * BULK
    assert server.failure


def test_sealing_gives_the_bytes_that_aioquic_would(lab):
    _, server = lab.pair()
    crypto, peer_id = server.engine.crypto, b"12345"
    contents = [lab.random.randbytes(size) for size in (2, 3, 100, 1400)]
    assert protection.seal(crypto, peer_id, True, 0x1FFFE, contents) == [
        crypto.encrypt_packet(b"\x61" + peer_id + number.to_bytes(3)[1:], payload, number)
        for number, payload in enumerate(contents, 0x1FFFE)
    ]


def test_a_packet_number_is_never_accepted_twice():
    chance, numbers, seen = random.Random(0), ReceivedNumbers(), set()
    largest = 0
    for _ in range(3000):
        number = max(0, largest + chance.choice([1, 1, 2, -1, -5, -900, -1100, 40, 2000]))
        assert (number in numbers) == (number in seen or number <= largest - 1024)
        numbers.add(number)
        seen.add(number)
        largest = max(largest, number)

"""Loss recovery, congestion control and pacing."""

import itertools
import random
from collections import Counter

import pytest
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.packet_builder import QuicDeliveryState
from aioquic.quic.rangeset import RangeSet
from aioquic.quic.recovery import QuicPacketRecovery, QuicPacketSpace

from tests.quic.lab import CLIENT, SERVER, Lab
from tests.support.sim_network import Weather
from wtproxy.quic.mtu import SAFE_SIZE
from wtproxy.quic.recovery import Recovery
from wtproxy.quic.sent import Run
from wtproxy.quic.slow_start import SlowStart
from wtproxy.session.limits import Limits

STEP = 10


class Books:
    """One recovery, and the fate that it reported for each stream offset."""

    def __init__(self, recovery):
        self.recovery, self.space = recovery, QuicPacketSpace(is_application_data=True)
        recovery.spaces, recovery.handshake_confirmed = [self.space], True
        self.fates = Counter()

    def send(self, first, count, now):
        run = Run(first, [SAFE_SIZE] * count, self, first * STEP, (first + count) * STEP, STEP)
        run.sent_time = now
        self.recovery.on_packet_sent(packet=run, space=self.space)

    def on_data_delivery(self, delivery, start, stop, fin):
        self.fates.update((offset, delivery) for offset in range(start, stop, STEP))

    def state(self):
        recovery = self.recovery
        return (
            self.fates,
            recovery.bytes_in_flight,
            recovery._rtt_smoothed,
            recovery._cc._congestion_recovery_start_time,
            recovery.get_loss_detection_time(amplification_limited=False),
        )


@pytest.mark.parametrize("seed", range(20))
def test_runs_fare_as_single_packets_do_in_stock_aioquic(seed):
    chance = random.Random(seed)
    ours = Books(Recovery(QuicConfiguration(is_client=False), lambda: None, None))
    stock = Books(
        QuicPacketRecovery(
            congestion_control_algorithm="reno",
            initial_rtt=0.1,
            max_datagram_size=SAFE_SIZE,
            peer_completed_address_validation=True,
            send_probe=lambda: None,
        )
    )
    now, sent, arrived, received = 1.0, 0, 0, RangeSet()
    for _ in range(60):
        now += chance.choice([0.001, 0.01, 0.2])
        count = chance.randint(1, 20)
        ours.send(sent, count, now)
        for number in range(sent, sent := sent + count):
            stock.send(number, 1, now)
        for number in range(arrived, arrived := chance.randint(arrived, sent)):
            if chance.random() > seed % 4 / 10:
                received.add(number)
        now += 0.005
        timeout = chance.random() < 0.2
        for books in ours, stock:
            if timeout:
                books.recovery.on_loss_detection_timeout(now=now)
            elif len(received):
                books.recovery.on_ack_received(
                    ack_rangeset=received, ack_delay=0, now=now, space=books.space
                )
        assert ours.state() == stock.state()
    assert {fate for _, fate in ours.fates} == set(QuicDeliveryState)


def test_flight_stays_within_the_window_which_a_loss_halves(lab):
    lab.weather[SERVER] = Weather(latency=0.01)
    _, server = lab.pair()
    recovery = server.engine.recovery
    server.send(bytes(900_000))

    def grown():
        assert recovery.bytes_in_flight <= recovery.congestion_window
        return recovery.congestion_window > 100_000

    lab.until(grown)
    count = itertools.count()
    lab.passes = lambda packet, source: source == CLIENT or next(count)
    windows = []
    lab.until(lambda: windows.append(recovery.congestion_window) or recovery._cc.ssthresh)
    assert windows[-2] / 2 <= windows[-1] < windows[-2] * 0.6


def test_a_window_that_is_not_used_does_not_grow(lab):
    _, server = lab.pair()
    before = server.engine.recovery.congestion_window
    for _ in range(100):
        server.send_datagram(bytes(1000))
        lab.run(0.01)
    assert server.engine.recovery.congestion_window == before


def test_a_window_is_spread_over_the_round_trip(lab):
    lab.weather[SERVER] = Weather(latency=0.05)
    client, server = lab.pair(max_data=10**7, max_stream_data=10**7)
    first = server.send(bytes(600_000))
    lab.until(lambda: first in client.finished)
    lab.settle()
    assert server.engine.recovery.congestion_window > 300_000
    lab.packets.clear()
    server.send(bytes(300_000))
    lab.run(0.001)
    assert sum(map(len, lab.sent_by(SERVER))) < 50_000
    lab.run(0.08)
    assert sum(map(len, lab.sent_by(SERVER))) > 300_000


def test_silence_brings_single_probes_at_doubling_intervals(lab):
    client, server = lab.pair()
    times = []
    lab.passes = lambda packet, source: times.append(lab.now)
    stream_id = server.send(bytes(100_000))
    lab.run(2)
    probes = Counter(time for time in times if time > times[0] + 0.02)
    gaps = [b - a for a, b in itertools.pairwise(probes)]
    assert len(gaps) > 2
    assert max(probes.values()) <= 2
    assert all(later > 1.9 * earlier for earlier, later in itertools.pairwise(gaps))
    lab.passes = lambda packet, source: True
    lab.until(lambda: stream_id in client.finished)


@pytest.mark.parametrize("reliable_size", [0, 3])
def test_a_lost_reset_is_sent_again(lab, reliable_size):
    client, server = lab.pair()
    stream_id = server.send(b"abcdef", fin=False)
    lab.settle()
    lab.passes = lambda packet, source: False
    server.engine.streams[stream_id].reset(42, reliable_size)
    lab.run(0.1)
    assert not client.resets
    lab.passes = lambda packet, source: True
    assert lab.until(lambda: client.resets) == {stream_id: 42}


def test_lost_credit_is_sent_again(own_certificate):
    lab = Lab(own_certificate, limits=Limits(stream_window=4000, session_window=4000))
    client, server = lab.pair()
    lab.passes = lambda packet, source: source == CLIENT
    stream_id = client.send(bytes(20_000))
    lab.run(0.1)
    assert len(server.data[stream_id]) == 4000
    lab.passes = lambda packet, source: True
    lab.until(lambda: stream_id in server.finished)


def test_a_keep_alive_is_repeated_until_it_is_answered(lab):
    client, server = lab.pair()
    heard = client.engine._close_at
    lab.passes = lambda packet, source: False
    server.connection.ping()
    lab.run(1)
    lab.passes = lambda packet, source: True
    lab.until(lambda: client.engine._close_at > heard, patience=5)


def test_slow_samples_on_a_quiet_connection_do_not_end_slow_start(lab):
    _, server = lab.pair()
    for count in range(60):
        lab.weather[SERVER].latency = 0.001 if count < 20 else 0.01
        server.send_datagram(b"x")
        lab.run(0.1)
    assert server.engine.recovery._cc.ssthresh is None


@pytest.mark.parametrize(
    ("trips", "growth"),
    [
        ([50] * 9, [4] * 9),
        ([50, 55, 60, 65], [4, 4, 4, 4]),
        ([50, 70, 70, 50, 50], [4, 1, 1, 4, 4]),
        ([50, 70, 80, 90, 100, 110, 120], [4, 1, 1, 1, 1, 1, None]),
    ],
    ids=["steady", "a slight rise", "a passing rise", "a queue"],
)
def test_slow_start_slows_when_the_round_trip_rises_and_ends_if_that_lasts(trips, growth):
    start, seen = SlowStart(), []
    for now, trip in enumerate(trips):
        over = any(start.is_over(trip / 1000, now + n / 1000) for n in range(10))
        seen.append(None if over else start.growth(4))
    assert seen == growth


def test_an_outage_never_takes_packet_numbers_beyond_what_the_peer_can_decode(lab):
    client, server = lab.pair()
    lab.passes = lambda packet, source: False
    server.engine.recovery._cc.congestion_window = 10**7
    server.engine._packet_number += 2**14 - 100
    for _ in range(300):
        server.send_datagram(b"x")
        lab.run(0.0001)
    assert server.engine._packet_number - server.engine.space.largest_acked_packet < 2**14 + 10
    lab.passes = lambda packet, source: True
    stream_id = server.send(b"afterwards")
    lab.until(lambda: stream_id in client.finished)

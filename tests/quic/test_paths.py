"""The path: its validation, a change of address, and its MTU."""

import math

import pytest

from tests.quic.forger import PING, Forger
from tests.quic.lab import CLIENT, SERVER, Lab
from tests.support.sim_network import Weather
from wtproxy.config import Address
from wtproxy.config.devcert import make_certificate
from wtproxy.core.limits import Timeouts
from wtproxy.quic.mtu import LARGE_SIZE, SAFE_SIZE

ELSEWHERE = Address("192.0.2.3", 6000)


def narrow(lab, size):
    lab.passes = lambda packet, source: len(packet) <= size


def download(lab, client, server, size=300_000):
    data = lab.random.randbytes(size)
    stream_id = server.send(data)
    lab.until(lambda: stream_id in client.finished)
    assert client.data[stream_id] == data


def search(lab, client, server):
    """Keep the server busy for enough round trips to try each size, and return what it found."""
    for _ in range(40):
        download(lab, client, server, 20_000)
    return server.recovery.mtu.size


@pytest.mark.parametrize("names", [1, 300])
def test_an_unproven_address_gets_at_most_three_times_what_it_sent(names):
    lab = Lab(make_certificate(["localhost", *(f"name-{n}.example.com" for n in range(names))]))
    lab.our_server()
    client = lab.stock_client()
    lab.scheduler.run()
    client.silence()
    lab.until(lambda: lab.accepted and lab.accepted[0].ready)
    lab.accepted[0].send(bytes(100_000))
    lab.accepted[0].send_datagram(bytes(1400))
    lab.run(10)
    received, sent = (sum(map(len, lab.sent_by(address))) for address in (CLIENT, SERVER))
    assert 2 * received < sent <= 3 * received


def test_so_does_an_address_that_a_client_claims_to_have_moved_to(lab):
    client, server = lab.pair()
    download(lab, client, server)
    lab.settle()
    forger = Forger(lab, client)
    client.move(ELSEWHERE)
    server.send(bytes(100_000))
    packet = forger.seal(PING + bytes(700))
    forger.deliver([packet])
    lab.run(10)
    sent = sum(len(each) for each, _, destination in lab.packets if destination == ELSEWHERE)
    assert 0 < sent <= 3 * len(packet)
    assert server.engine.path.addr[0] == (CLIENT.host, CLIENT.port)


@pytest.mark.parametrize("new_id", [False, True])
def test_transfers_survive_a_change_of_address_onto_a_narrower_path(lab, new_id):
    client, server = lab.pair()
    data = lab.random.randbytes(600_000)
    up, down = client.send(data), server.send(data)
    lab.until(lambda: server.recovery.mtu.size == LARGE_SIZE)
    assert down not in client.finished
    narrow(lab, 1310)
    client.move(ELSEWHERE)
    if new_id:
        client.engine.change_connection_id()
    lab.until(lambda: up in server.finished and down in client.finished)
    assert server.data[up] == client.data[down] == data
    assert server.engine.path.is_validated
    assert search(lab, client, server) == 1300


@pytest.mark.parametrize("host", [CLIENT.host, ELSEWHERE.host])
def test_the_window_starts_afresh_for_a_new_host_but_not_for_a_new_port(reno_lab, host):
    lab = reno_lab
    client, server = lab.pair()
    download(lab, client, server)
    lab.settle()
    assert (window := server.recovery.controller.window) > 100_000
    client.move(Address(host, 6000))
    client.send(b"from here")
    lab.settle()
    download(lab, client, server, 1)
    assert server.recovery.controller.window == (window if host == CLIENT.host else 12_000)


@pytest.mark.parametrize(
    ("path", "found"), [(1452, 1452), (1400, 1372), (1320, 1300), (1252, 1232), (1200, 1200)]
)
def test_packets_grow_to_what_the_path_carries_and_lost_probes_slow_nothing(reno_lab, path, found):
    lab = reno_lab
    narrow(lab, path)
    client, server = lab.pair()
    assert search(lab, client, server) == found
    lab.packets.clear()
    download(lab, client, server, 20_000)
    assert max(map(len, lab.sent_by(SERVER))) == found
    assert server.recovery.controller.threshold == math.inf


def test_packets_stay_within_the_size_that_the_peer_allows(lab):
    client, server = lab.pair()
    server.connection._sender.builder.peer_max_size = 1350
    download(lab, client, server)
    assert max(map(len, lab.sent_by(SERVER))) == 1350


def test_a_quiet_connection_sends_no_probe(lab):
    client, server = lab.pair()
    download(lab, client, server, 500)
    lab.settle()
    assert max(map(len, lab.sent_by(SERVER))) <= SAFE_SIZE


@pytest.mark.parametrize("size", [1400, 300_000])
def test_a_black_hole_is_escaped_and_a_wider_path_found_again(own_certificate, size):
    lab = Lab(own_certificate, timeouts=Timeouts(idle=3600))
    client, server = lab.pair(idle_timeout=3600)
    download(lab, client, server)
    mtu = server.recovery.mtu
    assert mtu.size == LARGE_SIZE
    narrow(lab, 1250)
    began = lab.now
    download(lab, client, server, size)
    assert lab.now - began < 1
    assert search(lab, client, server) == 1232
    narrow(lab, LARGE_SIZE)
    lab.run(600)
    download(lab, client, server)
    lab.settle()
    assert mtu.size == LARGE_SIZE


def test_ordinary_loss_is_not_taken_for_a_black_hole(lab):
    client, server = lab.pair()
    download(lab, client, server)
    lab.weather[SERVER] = Weather(loss=0.02)
    sizes, stream_id = set(), server.send(bytes(900_000))
    lab.until(lambda: sizes.add(server.recovery.mtu.size) or stream_id in client.finished)
    assert sizes == {LARGE_SIZE}


def test_the_largest_datagrams_pass_from_the_first_moment(lab):
    server = lab.stock_server()
    client = lab.our_client()
    lab.until(lambda: client.ready)
    # A browser's largest, behind a session's id; then our own largest.
    payloads = [bytes(size) for size in (1201, 1212, client.connection.max_datagram_payload)]
    for payload in payloads:
        client.send_datagram(payload)
    lab.settle()
    assert server.datagrams == payloads


def test_a_narrow_path_loses_a_large_datagram_and_nothing_else(lab):
    narrow(lab, SAFE_SIZE)
    client, server = lab.pair()
    for payload in b"a", bytes(1300), b"b":
        server.send_datagram(payload)
    download(lab, client, server, 5000)
    assert client.datagrams == [b"a", b"b"]


def test_the_loss_of_a_datagram_too_large_for_the_path_is_not_congestion(reno_lab):
    lab = reno_lab
    narrow(lab, 1252)
    client, server = lab.pair()
    for _ in range(10):
        server.send_datagram(bytes(1300))
        download(lab, client, server, 20_000)
    assert server.recovery.controller.threshold == math.inf

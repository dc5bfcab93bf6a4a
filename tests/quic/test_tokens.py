"""Proving an address: with a token from a Retry, or from an earlier connection."""

from dataclasses import replace

import pytest
from aioquic.quic.packet import QuicProtocolVersion

from tests.quic.lab import CLIENT, SERVER, Lab, Ours
from tests.support import sim_quic
from wtproxy.config import Address
from wtproxy.config.devcert import make_certificate
from wtproxy.quic.handshake import client_configuration
from wtproxy.quic.ids import ConnectionIds
from wtproxy.quic.server_cache import ServerCache
from wtproxy.quic.tokens import NEW_TOKEN_LIFETIME

OTHER_PORT, OTHER_HOST = Address(CLIENT.host, 6000), Address("192.0.2.3", CLIENT.port)


def get_token(lab):
    client, tokens = lab.stock_client(), []
    client.engine._token_handler = tokens.append
    lab.until(lambda: tokens)
    client.engine.close()
    client.wake()
    lab.settle()
    return tokens[0]


def needs_retry(lab, token, address=OTHER_PORT, **options):
    lab.under_load = True
    client = lab.stock_client(address=address, token=token, **options)
    lab.until(lambda: client.ready)
    lab.settle()
    return bool(client.engine._retry_count)


def test_a_token_spares_the_retry_on_any_worker_but_only_once(lab):
    lab.our_server(ids := ConnectionIds(workers=2))
    token = get_token(lab)
    lab.our_server(replace(ids, worker=1))
    assert [needs_retry(lab, token), needs_retry(lab, token)] == [False, True]


def test_a_used_token_stays_used_for_as_long_as_it_is_valid(lab):
    lab.our_server()
    lab.run(0.9 * NEW_TOKEN_LIFETIME)
    token, spare = get_token(lab), get_token(lab)
    assert not needs_retry(lab, token)
    lab.run(0.9 * NEW_TOKEN_LIFETIME)
    assert [needs_retry(lab, token), needs_retry(lab, spare)] == [True, False]


@pytest.mark.parametrize("fault", ["host", "age", "server", "version", "damage"])
def test_a_bad_token_counts_as_none(lab, fault):
    lab.our_server()
    token, options = get_token(lab), {}
    match fault:
        case "host":
            options["address"] = OTHER_HOST
        case "age":
            lab.run(NEW_TOKEN_LIFETIME)
        case "server":
            lab.our_server()
        case "version":
            options["supported_versions"] = [QuicProtocolVersion.VERSION_2]
        case "damage":
            token = token[:-1]
    assert needs_retry(lab, token, **options)


@pytest.mark.parametrize("address", [OTHER_PORT, OTHER_HOST])
def test_only_a_valid_token_lifts_the_amplification_limit(address):
    lab = Lab(make_certificate(["localhost", *(f"{n:050}.example" for n in range(140))]))
    lab.our_server()
    token = get_token(lab)
    lab.packets.clear()
    client = lab.stock_client(address=address, token=token)
    lab.scheduler.run()
    client.silence()
    lab.run(3)
    sent, received = (sum(map(len, lab.sent_by(each))) for each in (SERVER, address))
    assert (sent > 3 * received) is (address == OTHER_PORT)


def test_a_token_that_is_lost_is_sent_again(lab):
    lab.our_server()
    lab.passes = lambda packet, source: source == CLIENT or packet[0] & 0x80 or lab.now > 0.5
    assert not needs_retry(lab, get_token(lab))


def test_a_retry_token_is_good_on_another_worker(lab):
    lab.under_load = True
    lab.our_server(ids := ConnectionIds(workers=2))
    client = lab.stock_client()
    lab.until(lambda: client.engine._retry_count)
    lab.our_server(replace(ids, worker=1))
    assert lab.until(lambda: client.ready or client.close_code) is True


def test_our_client_brings_a_token_and_a_ticket(lab):
    lab.our_server()
    cache, ca = ServerCache(), lab.certificates[None].chain_pem.decode()
    for port in range(3):
        configuration = client_configuration(lab.context, "localhost", ca, None, cache)
        source = Address(CLIENT.host, port)
        client = Ours(sim_quic.connect(lab, lab.context, configuration, source, SERVER))
        lab.settle()
        assert client.ready
        lab.under_load = True
    assert lab.context.counters.retries == 0
    assert lab.context.counters.quic_handshakes["client", "resumed"] == 2

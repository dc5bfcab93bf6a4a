"""What a new QUIC client brings: a token, a ticket, and the rest of its ClientHello."""

from datetime import timedelta

from aioquic import tls
from aioquic.buffer import Buffer
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.stream import QuicStream

from tests.fuzz.invariants import gateway_under_attack
from tests.fuzz.registry import CUT, target
from wtproxy.quic.sealing import Sealer

_SEALED = Sealer(b"another server's secret", "anything", 60).seal(bytes(34), b"", 0)


def _hello(**options):
    output = {epoch: Buffer(capacity=4096) for epoch in tls.Epoch}
    client = tls.Context(is_client=True, alpn_protocols=["h3"], **options)
    client._supported_groups = [tls.Group.X25519]
    client.handle_message(b"", output)
    return output[tls.Epoch.INITIAL].data


def _send_initial(sim, gateway, client):
    source = sim.address()
    for datagram, _ in client.datagrams_to_send(sim.now):
        sim.udp[gateway.address](datagram, source)


def _client(sim, gateway, **options):
    configuration = QuicConfiguration(alpn_protocols=["h3"], server_name="localhost", **options)
    client = QuicConnection(configuration=configuration)
    client.connect(gateway.address, sim.now)
    return client


@target(_SEALED + CUT + _SEALED, b"wtproxy" + _SEALED + CUT + b"\1", b"\0" + CUT + b"\1" * 14)
def tokens_and_tickets(data):
    token, _, label = data.partition(CUT)
    now = tls.utcnow()
    ticket = tls.SessionTicket(
        0,
        tls.CipherSuite.TLS_AES_128_GCM_SHA256,
        now + timedelta(1),
        now,
        bytes(32),
        "localhost",
        label[:2000],
    )
    with gateway_under_attack("h3", "h2") as (sim, gateway, _):
        _send_initial(sim, gateway, _client(sim, gateway, token=token[:900], session_ticket=ticket))


@target(_hello(server_name="localhost"), _hello())
def client_hello(data):
    with gateway_under_attack("h3", "h2") as (sim, gateway, _):
        client = _client(sim, gateway)
        client._crypto_streams[tls.Epoch.INITIAL] = stream = QuicStream()
        # With the right length, or few inputs would get as far as a parser.
        stream.sender.write(b"\1" + len(body := data[4:3000]).to_bytes(3) + body)
        _send_initial(sim, gateway, client)

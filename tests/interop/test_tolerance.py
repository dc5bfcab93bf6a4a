"""What wtproxy may send unasked does not upset a peer, and neither side's credit runs dry."""

from dataclasses import replace

import pytest
import trio

from tests.interop.catalogue import CLIENTS, FIREFOX_PONYFILL, SERVERS, Peer, echo_checks
from tests.interop.pages import CHECK_TIMEOUT
from tests.interop.testbed import Testbed
from tests.support.live import open_live
from wtproxy.apps.echo import EchoService
from wtproxy.config.pem import load_certificate
from wtproxy.wire import varint
from wtproxy.wire.capsules import Capsule

PADDING, RESERVED_FOR_GREASE = 0x190B4D38, 0x29 * 1000 + 0x17
#: More than any peer's initial window for a stream or for a session.
LARGE = 17 << 20


def make_noise(session) -> None:
    session.send_capsule(RESERVED_FOR_GREASE, b"ignore this")
    session.send_capsule(PADDING, bytes(100))
    session.drain()
    if session.terms.flow_control:
        # At the limits that the peer announced, as if we had just reached them.
        session.emit(Capsule.DATA_BLOCKED, varint.encode(session.terms.data))
        for kind, limit in zip(session.dialect.streams_blocked, session.terms.streams, strict=True):
            session.emit(kind, varint.encode(limit))


class NoisyEcho(EchoService):
    """Makes its noise when the first stream comes, by when the peer has surely begun to listen."""

    def on_session(self, session) -> None:
        super().on_session(session)
        echo = session.handler

        def on_first_event(event) -> None:
            session.handler = echo
            make_noise(session)
            echo(event)

        session.handler = on_first_event


@pytest.fixture
async def live(testbed: Testbed):
    files = testbed.certificates
    async with open_live(load_certificate(files.cert, files.key)) as live:
        live.tls = replace(live.tls, ca=files.ca.read_text())
        yield live


@pytest.mark.parametrize("client", [peer for peer in CLIENTS if peer != FIREFOX_PONYFILL], ids=str)
async def test_a_client_goes_on_after_noise_and_past_its_windows(
    testbed: Testbed, live, client: Peer
) -> None:
    port, _ = live.serve(NoisyEcho, h2_dialect=client.h2_dialect)
    checks = [*echo_checks(client)[:3], "large"]

    result = await trio.to_thread.run_sync(
        testbed.run_client, client, f"https://127.0.0.1:{port}/", checks
    )

    assert result.errors == {}


@pytest.mark.parametrize("server", SERVERS, ids=str)
async def test_a_server_goes_on_after_noise_and_past_its_windows(
    testbed: Testbed, live, server: Peer
) -> None:
    port = testbed.server(server).port
    connection = await live.connect(port, server.carriage, h2_dialect=server.h2_dialect)
    talk, response = await live.ask(connection)
    assert response.accepts

    make_noise(talk.session)

    with trio.fail_after(2 * CHECK_TIMEOUT):
        await talk.echo(LARGE, until_fin="fin" not in server.limits)
        await talk.echo_datagram(500)

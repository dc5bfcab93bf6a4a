"""Three cases from the Web Platform Tests in which a page could tell the gateway was there."""

import signal

import pytest

from tests.interop.catalogue import AIOQUIC_SERVER, CHROMIUM, FIREFOX
from tests.interop.drivers import start_echo, start_gateway, start_server, url

CONNECT = """(async () => {{
  globalThis.own = new WebTransport("{}", {{protocols: ["b"], serverCertificateHashes: [
    {{algorithm: "sha-256", value: new Uint8Array({})}}]}});
  await own.ready;
}})()"""


@pytest.fixture
def connect(open_page):
    """Returns a page whose global `own` is an open session."""

    def connect(browser, address):
        page = open_page(browser, address)
        page.evaluate(CONNECT.format(address, page._hash))
        return page

    return connect


def test_firefoxs_writer_gets_the_sessions_error_when_the_backends_connection_ends(
    deployment, connect
):
    backend = start_echo(deployment, "h2")
    page = connect(FIREFOX, url(start_gateway(deployment, backend, "h2")))
    page.evaluate("""(async () => {
      const stream = await own.createBidirectionalStream();
      const writer = stream.writable.getWriter();
      await writer.write(new Uint8Array([65]));
      await stream.readable.getReader().read();
      globalThis.errors = Promise.all([own.closed, writer.closed].map((p) => p.catch((e) => e)));
    })()""")

    backend.send_signal(signal.SIGKILL)

    seen = page.evaluate("errors.then(([session, writer]) => [writer === session, writer?.source])")
    assert seen == [True, "session"]


def test_the_backend_learns_that_firefox_aborted_a_fresh_stream(deployment, connect):
    backend = start_server(deployment, AIOQUIC_SERVER)
    page = connect(FIREFOX, url(start_gateway(deployment, backend, "h3")))

    page.evaluate("""(async () => {
      const stream = await own.createUnidirectionalStream();
      await stream.abort(new WebTransportError({streamErrorCode: 200}));
    })()""")

    assert backend.event("reset")["code"] == 0x52E4A40FA9A9


def test_chromium_ignores_a_token_in_wt_protocol_as_it_does_directly(deployment, connect):
    backend = start_server(deployment, AIOQUIC_SERVER)
    for server in backend, start_gateway(deployment, backend, "h3"):
        assert connect(CHROMIUM, url(server, "/token")).evaluate("own.protocol") == ""

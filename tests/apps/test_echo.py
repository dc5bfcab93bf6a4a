"""`wtproxy echo` as a command, in every dialect."""

import http.client
import signal
import ssl

import pytest

from tests.support.real import TIMEOUT, run_probe, run_wtproxy
from wtproxy.wire.dialects import H2_DIALECTS, H3_DIALECTS

DIALECTS = [
    *(("h3", dialect.name) for dialect in H3_DIALECTS),
    *(("h2", name) for name in H2_DIALECTS),
    ("websocket", "fails-components"),
]


@pytest.mark.parametrize(("carriage", "dialect"), DIALECTS)
def test_probe_and_echo_speak_a_dialect_and_say_so(deployment, carriage, dialect):
    named = [] if carriage == "websocket" else [f"--{carriage}-dialect", dialect]
    echo = deployment.echo("--protocols", carriage, *named)

    url = f"https://127.0.0.1:{echo.port}/room?secret"
    status, report = run_probe(url, "--ca", deployment.cert, "--via", carriage, "--echo", *named)

    assert (status, report["carriage"], report["dialect"]) == (0, carriage, dialect)
    skipped = [check for check, took in report["checks"].items() if took is None]
    assert skipped == (["uni", "datagram"] if dialect == "wtheaders" else [])
    line = echo.event("session", carriage=carriage, dialect=dialect)
    assert (line["path"], line["outcome"], line["by"]) == ("/room", "closed", "client")
    assert int(line["bytes"]) == 1 + (1 << 20) + (0 if skipped else 50_000)


def test_it_speaks_only_the_listed_protocols_greets_a_get_and_stops_on_sigterm(
    deployment, own_certificate
):
    echo = deployment.echo("--protocols", "h3,websocket")
    tls = ssl.create_default_context(cafile=deployment.cert)
    web = http.client.HTTPSConnection("127.0.0.1", echo.port, timeout=TIMEOUT, context=tls)

    status, report = run_probe(
        f"https://127.0.0.1:{echo.port}/", "--ca", deployment.cert, "--via", "h2"
    )
    web.request("GET", "/")
    greeting = web.getresponse().read()
    web.close()
    echo.send_signal(signal.SIGTERM)

    assert (status, report["step"]) == (1, "connect")
    assert b"wtproxy probe" in greeting
    assert echo.wait() == 0
    assert echo.event("ready")["sha256"] == own_certificate.sha256.hex()


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (["--protocols", "h3,h1"], "is not a list out of h3, h2, websocket"),
        (["--cert", "cert.pem"], "--cert and --key go together"),
    ],
)
def test_a_wrong_argument_exits_with_2(words, advice):
    status, echo = run_wtproxy("echo", *words)

    assert status == 2
    assert advice in echo.output

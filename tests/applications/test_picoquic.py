"""picoquic, the one peer with HTTP/3 draft 14 and RESET_STREAM_AT, as client and as backend."""

import contextlib
import json
import signal
import subprocess
from functools import partial

import pytest

from tests.bench.namespaces import inside, new_namespace
from tests.interop.catalogue import PICOQUIC_CLIENT, PICOQUIC_SERVER, echo_checks
from tests.interop.drivers import hops, start_client, start_server, url
from tests.interop.pages import CHECK_TIMEOUT
from tests.support.programs import missing, on_path
from tests.support.real import TIMEOUT, upstream, wait_until

CHECKS = [*echo_checks(PICOQUIC_CLIENT), "uni_reset", "close"]
RESET_CODES = [0, 77, 2**32 - 1]
#: The same in the range WT_APPLICATION_ERROR (H3 §4.4).
WIRE_CODES = [0x52E4A40FA8DB, 0x52E4A40FA92A, 0x52E5AC983162]


@pytest.fixture(autouse=True)
def namespace():
    """picoquic binds every address, so all that a test starts has only a loopback of its own."""
    ip = on_path("ip", package="iproute2")
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(inside(stack.enter_context(new_namespace())))
        except OSError as error:
            missing(f"a network namespace needs root: {error.strerror}")
        subprocess.run([ip, "link", "set", "lo", "up"], check=True)
        yield


def gateway_to(deployment, backend, name="wtproxy.yaml", **keys):
    tls = {"ca": str(deployment.ca), "server_name": "localhost"}
    return deployment.gateway(name, upstreams={"app": upstream(backend.port, tls=tls, **keys)})


def run_checks(deployment, server, checks):
    client = start_client(deployment, PICOQUIC_CLIENT, url(server), checks)
    result = client.event("result", TIMEOUT + CHECK_TIMEOUT)
    assert result["errors"] == {}
    assert result["values"]["uni_reset"] == RESET_CODES
    return client


@pytest.mark.parametrize("dialect", ["draft-07", "draft-14", "draft-15"])
def test_its_client_reaches_its_server_through_the_gateway(deployment, dialect):
    backend = start_server(deployment, PICOQUIC_SERVER)
    gateway = gateway_to(deployment, backend, protocol="h3", h3_dialect=dialect)

    run_checks(deployment, gateway, CHECKS)

    session = gateway.event("session")
    assert hops(session) == (("h3", PICOQUIC_CLIENT.dialect), ("h3", dialect))
    assert (session["outcome"], session["by"], session["code"]) == ("closed", "client", "42")
    assert backend.event("closed") == {"code": 42, "reason": "bye"}


def test_reset_stream_at_crosses_an_http2_hop_and_comes_back(deployment):
    backend = start_server(deployment, PICOQUIC_SERVER)
    inner = gateway_to(deployment, backend, "inner.yaml", protocol="h3")
    outer = gateway_to(deployment, inner, "outer.yaml", protocol="h2")

    client = run_checks(deployment, outer, ["uni_reset", "close"])

    assert [carriage for carriage, _ in hops(outer.event("session"))] == ["h3", "h2"]
    inner.send_signal(signal.SIGTERM)  # which closes its connection, so the server's qlog ends
    for role, process in (("client", client), ("server", backend)):
        qlog = wait_until(partial(read_qlog, deployment, role), process)
        # picoquic asks only for the stream's header, 3 bytes. HTTP/2 has delivered the one byte
        # after it too, so the next hop must.
        assert resets(qlog, "packet_sent") == [(code, 3) for code in WIRE_CODES]
        assert resets(qlog, "packet_received") == [(code, 4) for code in WIRE_CODES]


def read_qlog(deployment, role):
    """Return None until picoquic has written the whole of it."""
    for path in deployment.directory.glob(f"*/*.{role}.qlog"):
        with contextlib.suppress(json.JSONDecodeError):
            return json.loads(path.read_text())
    return None


def resets(qlog, event):
    """The code and the reliable size in each stream's RESET_STREAM_AT."""
    by_stream = {
        frame["stream_id"]: (frame["error_code"], frame["reliable_size"])
        for _, _, name, details in qlog["traces"][0]["events"]
        for frame in details.get("frames", ())
        if (name, frame["frame_type"]) == (event, "reset_stream_at")
    }
    return list(by_stream.values())

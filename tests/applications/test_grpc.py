"""grpcio's client, through config/recipes/grpc.yaml, to grpcio's plain-text server."""

import tempfile
from pathlib import Path

import pytest

from tests.applications.recipes import start_recipe
from tests.interop import runtimes
from tests.interop.drivers import drive
from tests.support.real import absent_port

PROGRAMS = Path(__file__).parent / "programs"
ON_A_PORT, ON_A_UNIX_SOCKET = "shop.Orders", "shop.Stock"

pytestmark = pytest.mark.parametrize("service", [ON_A_PORT, ON_A_UNIX_SOCKET])


def run(deployment, program, *arguments):
    return drive(deployment, runtimes.peers_python(PROGRAMS / program), *arguments)


def start(deployment, service):
    """Start the service and the gateway. Return the server, and a function that runs a client."""
    # Not the test's own directory: a socket's path may have only about 100 bytes.
    unix = f"unix:{deployment.enter_context(tempfile.TemporaryDirectory())}/stock.sock"
    on_a_port = service == ON_A_PORT
    server = run(deployment, "grpc_server.py", service, "127.0.0.1:0" if on_a_port else unix)
    server.event("listening")
    port = server.port if on_a_port else absent_port(deployment)
    addresses = {"127.0.0.1:50051": f"127.0.0.1:{port}", "unix:/run/stock.sock": unix}
    gateway = start_recipe(deployment, "recipes/grpc.yaml", addresses)

    def call(*checks):
        address = f"127.0.0.1:{gateway.port}"
        return run(deployment, "grpc_client.py", service, address, deployment.ca, *checks)

    return server, call


def test_every_kind_of_call_keeps_its_messages_metadata_and_status(deployment, service):
    _, call = start(deployment, service)

    client = call(
        "unary", "concurrent", "refusal", "server_streaming", "client_streaming", "both_streaming"
    )

    metadata = {"my-text": "'a, b'", "my-bytes-bin": r"b'\x00\xff'"}
    assert client.event("unary") == {"intact": True, "headers": metadata, "trailers": metadata}
    assert client.event("concurrent") == {"replies": list(range(200))}
    assert client.event("refusal") == {
        "code": "NOT_FOUND",
        "details": "no café, 100% sure",
        "trailers": {"my-retry": "'never'"},
    }
    assert client.event("server_streaming") == {
        "messages": list(range(500)),
        "code": "OUT_OF_RANGE",
        "details": "no more",
    }
    assert client.event("client_streaming") == {"reply": ",".join(map(str, range(500)))}
    both = client.event("both_streaming")
    assert (both["replies"], both["messages"], both["code"]) == (list(range(20)), [], "OK")


def test_a_deadline_and_a_cancellation_reach_the_server(deployment, service):
    server, call = start(deployment, service)

    client = call("deadline")

    # gRPC rounds a timeout up to three digits.
    assert 900 < server.event("started")["seconds_left"] <= 1010
    assert client.event("deadline")["code"] == "DEADLINE_EXCEEDED"
    server.wait_for('"ended", "call": "cancelled"')


def test_a_server_that_dies_fails_its_call_and_is_then_unavailable(deployment, service):
    server, call = start(deployment, service)
    client = call("wait")
    client.event("waiting")

    server.stop()

    # The call's status was to come in trailers, and the gateway can only reset its stream.
    assert client.event("wait")["code"] == "INTERNAL"
    assert call("refusal").event("refusal")["code"] == "UNAVAILABLE"

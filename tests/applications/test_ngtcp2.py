"""ngtcp2's client downloads a file over HTTP/3 while it migrates, changes keys or resumes."""

import os
import re
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support.programs import on_path
from tests.support.real import Process, wait_until

CONTENT = os.urandom(200_000)

#: With three workers, the chance that every client meets the same one again by luck is 1 in 729.
CLIENTS = 6


@pytest.fixture(scope="module", params=[1, 3], ids=["one-worker", "three-workers"])
def gateway(request, shared_deployment):
    on_path("gtlsclient", package="ngtcp2-client")
    site = Path(tempfile.mkdtemp(dir=shared_deployment.directory))
    (site / "file").write_bytes(CONTENT)
    command = sys.executable, "-u", "-m", "http.server", "--bind", "127.0.0.1", "0"
    port = shared_deployment.enter_context(Process(*command, cwd=site)).wait_for(r"port (\d+)")[1]
    app = {"servers": [f"127.0.0.1:{port}"], "protocol": "http1", "tls": {"enabled": False}}
    return shared_deployment.gateway(upstreams={"app": app}, workers=request.param)


@pytest.fixture
def download(gateway, deployment):
    """Runs clients side by side, checks what each has downloaded, and returns their traces."""
    program = on_path("gtlsclient", package="ngtcp2-client")

    def download(*options):
        quiet = "--no-quic-dump", "--no-http-dump"
        command = program, *options, *quiet, "--download=.", "--exit-on-all-streams-close"
        target = "127.0.0.1", str(gateway.port), "https://localhost/file"
        homes = [deployment.directory / str(number) for number in range(CLIENTS)]
        clients = []
        for home in homes:
            home.mkdir(exist_ok=True)
            (home / "file").unlink(missing_ok=True)
            clients.append(deployment.enter_context(Process(*command, *target, cwd=home)))
        for home, client in zip(homes, clients, strict=True):
            assert client.wait() == 0
            assert (home / "file").read_bytes() == CONTENT
        return [client.output for client in clients]

    return download


def test_a_client_migrates_to_another_port(download):
    for trace in download("--change-local-addr=100ms", "--delay-stream=300ms"):
        assert re.search(r"Changing local address.*Path validation [^\n]* succeeded", trace, re.S)


def test_a_nat_gives_a_client_another_port(download):
    for trace in download("--change-local-addr=100ms", "--nat-rebinding", "--delay-stream=300ms"):
        assert re.search(r"Changing local address.*frm rx \d+ 1RTT PATH_CHALLENGE", trace, re.S)


def test_a_client_updates_its_keys(download):
    for trace in download("--key-update=100ms", "--delay-stream=300ms"):
        assert re.search(r"Initiate key update.*key update confirmed", trace, re.S)


def test_a_client_resumes_its_tls_session(download, gateway):
    def resumed():
        return gateway.metric("wtproxy_quic_handshakes_total", side="client", kind="resumed")

    options = "--session-file=session", "--tp-file=parameters"
    download(*options)
    assert resumed() == 0

    download(*options)

    wait_until(lambda: resumed() == CLIENTS, gateway)

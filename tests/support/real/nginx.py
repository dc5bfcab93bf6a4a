"""nginx in the foreground, with all of its files in one directory."""

import socket

from tests.support.programs import on_path
from tests.support.real.processes import Process
from tests.support.real.waiting import wait_until


def start_nginx(deployment, text, port):
    """`text` is the configuration. Return once `port` takes TCP connections."""
    program, path = on_path("nginx", package="nginx"), deployment.directory / "nginx.conf"
    path.write_text(text)
    alone = "daemon off; pid nginx.pid;"
    command = program, "-p", deployment.directory, "-e", "stderr", "-c", path, "-g", alone
    process = deployment.enter_context(Process(*command))
    wait_until(lambda: _accepts(port), process)
    return process


def _accepts(port):
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", port)) == 0

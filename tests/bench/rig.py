"""The processes of one measurement, on loopback. Each method starts one before a given port."""

import contextlib
import json
import os
import socket
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import yaml

from tests.interop import runtimes
from tests.support.processes import Process, Wtproxy
from tests.support.programs import on_path
from tests.support.site import upstream

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
#: The defaults, but for those that would refuse this much from one address or in one session.
LIMITS = {"connections_per_address": 10_000, "streams": 1_100}

NGINX = """
load_module {module};
daemon off; master_process off; pid {directory}/nginx.pid; error_log stderr notice;
events {{}}
stream {{ server {{ listen 127.0.0.1:{port} udp rcvbuf=4m; proxy_pass 127.0.0.1:{target}; }} }}
"""
NGINX_MODULE = Path("/usr/lib/nginx/modules/ngx_stream_module.so")


@dataclass(frozen=True)
class Node:
    process: Process
    port: int

    def _pids(self):
        """Its own and its workers'."""
        lists = Path(f"/proc/{self.process.pid}/task").glob("*/children")
        return [self.process.pid, *(int(pid) for each in lists for pid in each.read_text().split())]

    def cpu(self):
        """Seconds, in user and kernel code."""
        # How Linux names the CPU clock of a process; see clock_getcpuclockid(3).
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self._pids())

    def memory(self):
        """Resident bytes."""
        pages = (Path(f"/proc/{pid}/statm").read_text().split()[1] for pid in self._pids())
        return sum(map(int, pages)) * os.sysconf("SC_PAGE_SIZE")


class Rig(contextlib.ExitStack):
    """`source` is the tree whose gateway is measured."""

    def __init__(self, directory, certificate, source):
        super().__init__()
        self._directory = directory
        self._hash = list(certificate.sha256)
        self._source = source
        self._cert, self._key = directory / "cert.pem", directory / "key.pem"
        self._cert.write_bytes(certificate.chain_pem)
        self._key.write_bytes(certificate.key_pem)
        self._processes = []

    def backend(self):
        return self._listening(*runtimes.deno(HERE / "backend.mjs"), self._cert, self._key)

    def stock_aioquic(self):
        command = runtimes.project_python("aioquic_echo.py")
        return self._listening(*command, "--cert", self._cert, "--key", self._key)

    def delay(self, target, transport, seconds):
        module = "tests.bench.delay"
        return self._listening(sys.executable, "-m", module, transport, target.port, seconds)

    def gateway(self, target, protocol, workers=1):
        config = self._directory / f"gateway-{target.port}.yaml"
        keys = {
            "listeners": [{"address": "127.0.0.1:0"}],
            "certificates": [{"cert": "cert.pem", "key": "key.pem"}],
            "routes": [{"upstream": "next"}],
            "upstreams": {"next": upstream(target.port, protocol=protocol)},
            "limits": LIMITS,
            "workers": workers,
        }
        config.write_text(yaml.safe_dump(keys))
        env = {"PYTHONPATH": str(self._source)}
        gateway = self._adopt(Wtproxy("run", config, env=env, cwd=self._source))
        return Node(gateway, gateway.port)

    def nginx(self, target):
        with socket.socket(type=socket.SOCK_DGRAM) as free:
            free.bind(("127.0.0.1", 0))
            port = free.getsockname()[1]
        config = self._directory / "nginx.conf"
        config.write_text(
            NGINX.format(
                module=NGINX_MODULE, directory=self._directory, port=port, target=target.port
            )
        )
        program = on_path("nginx", package="nginx libnginx-mod-stream")
        nginx = self._adopt(Process(program, "-e", "stderr", "-c", config))
        nginx.wait_for("RLIMIT_NOFILE")  # the last that it says, with its sockets bound
        return Node(nginx, port)

    def load(self, target, **options):
        options = json.dumps({"port": target.port, "hash": self._hash, **options})
        return self._adopt(Process(*runtimes.deno(HERE / "load.mjs"), options))

    def check_logs(self):
        for process in self._processes:
            assert "Traceback" not in process.output, process.transcript()

    def _listening(self, *command):
        process = self._adopt(Process(*command, cwd=ROOT))
        return Node(process, int(process.wait_for(r'"listening", ?"port": ?(\d+)')[1]))

    def _adopt(self, process):
        self.callback(process.stop)
        self._processes.append(process)
        return process

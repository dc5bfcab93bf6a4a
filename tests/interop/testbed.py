"""Starts one test's peers, backends and gateways on loopback, and stops them after it."""

import contextlib
import fcntl
import json
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from tests.interop.catalogue import Peer
from tests.interop.certificates import Certificates
from tests.support.processes import TIMEOUT, Process, Wtproxy, start_echo, start_gateway

#: Seconds for each of a client's checks.
CHECK_TIMEOUT = 20

#: What wtproxy's own probe and echo speak here: the newest draft on HTTP/3, as negotiated, and
#: the reference draft on HTTP/2, which they are told to speak and the gateway must recognise.
OWN_DIALECTS = {"h3": "draft-15", "h2": "draft-09"}


class Driver(Process):
    """A peer's driver, which reports in the JSON lines that peers/driver.py describes."""

    def event(self, name: str, timeout: float = TIMEOUT) -> dict[str, Any]:
        """Return the fields of the first report of this event."""

        def read(line: str) -> dict[str, Any] | None:
            fields = json.loads(line) if line.startswith('{"event"') else {}
            return fields if fields.pop("event", None) == name else None

        return self.find(read, f"the event {name!r}", timeout)

    @property
    def port(self) -> int:
        return self.event("listening")["port"]


@dataclass(frozen=True)
class Result:
    """A client's checks by name: the values of those that passed, and the first failure."""

    values: dict[str, Any]
    errors: dict[str, str]


def url(server: Driver | Wtproxy, path: str = "/") -> str:
    return f"https://127.0.0.1:{server.port}{path}"


def hops(session: dict[str, str]) -> tuple[tuple[str, str], ...]:
    """The carriage and dialect of the client's hop and the upstream's, from a session's log."""
    sides = ("client", "upstream")
    return tuple((session[f"{side}_carriage"], session[f"{side}_dialect"]) for side in sides)


class Testbed(contextlib.ExitStack):
    __test__ = False

    def __init__(self, certificates: Certificates, directory: Path, browser_lock: Path) -> None:
        super().__init__()
        self.certificates = certificates
        self.own_processes: list[Wtproxy] = []
        self._directory = directory
        self._browser_lock = browser_lock

    def server(self, peer: Peer) -> Driver:
        return self._drive(peer, "--cert", self.certificates.cert, "--key", self.certificates.key)

    def echo(self, carriage: str) -> Wtproxy:
        """Start `wtproxy echo` on one carriage."""
        options = ("--protocols", carriage, "--h2-dialect", OWN_DIALECTS["h2"])
        return self._own(start_echo(self.certificates.cert, self.certificates.key, *options))

    def gateway(
        self,
        backend: Driver | Wtproxy,
        carriage: str,
        *,
        client_h2_dialect: str = "auto",
        upstream_h2_dialect: str = "auto",
    ) -> Wtproxy:
        """Start a gateway that sends every session to `backend` over `carriage`."""
        files = self.certificates
        config = {
            "listeners": [{"address": "127.0.0.1:0", "h2_dialect": client_h2_dialect}],
            "certificates": [{"cert": str(files.cert), "key": str(files.key)}],
            "routes": [{"upstream": "backend"}],
            "upstreams": {
                "backend": {
                    "servers": [f"127.0.0.1:{backend.port}"],
                    "protocol": carriage,
                    "h2_dialect": upstream_h2_dialect,
                    "tls": {"ca": str(files.ca), "server_name": "localhost"},
                }
            },
        }
        path = self._new_directory() / "wtproxy.yaml"
        path.write_text(yaml.safe_dump(config))
        return self._own(start_gateway(path))

    def run_client(self, peer: Peer, url: str, checks: list[str], *options: str) -> Result:
        """Open a session and run `checks` on it. The client stays up until the test ends."""
        if peer.is_browser:
            # One at a time across pytest's workers: two would starve the servers of CPU.
            fcntl.flock(self.enter_context(self._browser_lock.open("w")), fcntl.LOCK_EX)
        files = self.certificates
        client = self._drive(
            peer,
            url,
            *(("--cert", files.cert) if peer.pins else ("--ca", files.ca)),
            *("--checks", ",".join(["ready", *checks])),
            *("--timeout", str(CHECK_TIMEOUT)),
            *options,
        )
        return Result(**client.event("result", TIMEOUT + CHECK_TIMEOUT))

    def _drive(self, peer: Peer, *arguments: str | Path) -> Driver:
        directory = self._new_directory()
        env = {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(directory)}
        command = peer.runtime(peer.driver)
        return self.enter_context(Driver(*command, *arguments, env=env, cwd=directory))

    def _own(self, process: Wtproxy) -> Wtproxy:
        self.own_processes.append(process)
        return self.enter_context(process)

    def _new_directory(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self._directory))

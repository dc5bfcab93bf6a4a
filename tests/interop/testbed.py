"""Starts one test's peers, backends and gateways on loopback, and stops them after it."""

import contextlib
import json
import socket
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from tests.interop.browsers import Browser
from tests.interop.catalogue import Peer
from tests.interop.certificates import Certificates
from tests.interop.pages import CHECK_TIMEOUT, Page, Result
from tests.support.processes import TIMEOUT, Process, Wtproxy, start_echo
from tests.support.site import Gateway
from wtproxy.config import Address, Listener
from wtproxy.net.sockets import bind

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


def url(server: Driver | Wtproxy, path: str = "/") -> str:
    return f"https://127.0.0.1:{server.port}{path}"


def hops(session: dict[str, str]) -> tuple[tuple[str, str], ...]:
    """The carriage and dialect of the client's hop and the upstream's, from a session's log."""
    sides = ("client", "upstream")
    return tuple((session[f"{side}_carriage"], session[f"{side}_dialect"]) for side in sides)


class Testbed(contextlib.ExitStack):
    __test__ = False

    def __init__(
        self,
        certificates: Certificates,
        directory: Path,
        browsers: Callable[[type[Browser]], Browser],
        page_url: str,
    ) -> None:
        super().__init__()
        self.certificates = certificates
        self.own_processes: list[Wtproxy] = []
        self._directory = directory
        self._browsers = browsers
        self._page_url = page_url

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
        deaf_to_udp: bool = False,
    ) -> Gateway:
        """Start a gateway that sends every session to `backend` over `carriage`."""
        files = self.certificates
        listener = {"address": "127.0.0.1:0", "h2_dialect": client_h2_dialect}
        if deaf_to_udp:
            listener |= {"address": self._deaf_address(), "protocols": ["h2", "websocket"]}
        config = {
            "listeners": [listener],
            "certificates": [{"cert": str(files.cert), "key": str(files.key)}],
            "routes": [{"upstream": "backend"}],
            "admin": {"address": "127.0.0.1:0"},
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
        return self._own(Gateway("run", path))

    def page(self, peer: Peer, url: str, way: str | None = None, **options: object) -> Page:
        """A new page, aimed at `url`. A browser has one page at a time."""
        way = way or ("ponyfill" if peer.carriage == "websocket" else "native")
        browser = self._browsers(peer.browser)
        self.callback(browser.open, "about:blank")
        page = Page(browser, self._page_url, self.certificates.cert)
        page.aim(url, way, **options)
        return page

    def run_client(self, peer: Peer, url: str, checks: list[str]) -> Result:
        """Open a session and run `checks` on it. The client stays up until the test ends."""
        if peer.browser:
            return self.page(peer, url).run("ready", *checks)
        client = self.start_client(peer, url, checks)
        return Result(**client.event("result", TIMEOUT + CHECK_TIMEOUT))

    def start_client(self, peer: Peer, url: str, checks: list[str]) -> Driver:
        files = self.certificates
        return self._drive(
            peer,
            url,
            *(("--cert", files.cert) if peer.pins else ("--ca", files.ca)),
            *("--checks", ",".join(["ready", *checks])),
            *("--timeout", str(CHECK_TIMEOUT)),
        )

    def _deaf_address(self) -> str:
        """Keep a port for a TCP listener, and its UDP side silent: unbound, it would send ICMP."""
        bound = bind(Listener(Address("127.0.0.1", 0)))
        self.callback(bound.close)
        bound.tcp.close()
        reserved = self.enter_context(socket.socket())
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", bound.address.port))
        return str(bound.address)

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

"""Serves the demo's page on plain HTTP, which on loopback is a secure context with no warning."""

import base64
import hashlib
import json
import re
import socket
from collections.abc import Callable, Iterable
from datetime import timedelta
from pathlib import Path

import trio
from cryptography.hazmat.primitives.asymmetric import ec

from wtproxy.config import Address, Certificate
from wtproxy.core.context import Context
from wtproxy.net.loop import Loop
from wtproxy.net.tcp import TcpLink
from wtproxy.session.session import Session
from wtproxy.transports.h1.connection import H1Connection
from wtproxy.transports.request_stream import RequestStream, respond
from wtproxy.wire.messages import HttpRequest, Response

FILES = Path(__file__).with_name("page")

_MOST_CLIENTS = 64
_TYPES = {
    ".html": b"text/html; charset=utf-8",
    ".css": b"text/css",
    ".js": b"text/javascript",
    ".json": b"application/json",
    ".svg": b"image/svg+xml",
}
#: The longest life of a certificate that a browser accepts by its hash.
_PINNABLE_LIFE = timedelta(days=14)


class PageService:
    """`sessions` describes the gateway's open sessions, as a page cannot see its own dialects."""

    def __init__(
        self,
        gateway: Address,
        certificate: Certificate,
        sessions: Callable[[], Iterable[dict[str, object]]],
    ) -> None:
        self._sessions = sessions
        paths = filter(Path.is_file, FILES.rglob("*"))
        self._files = {f"/{p.relative_to(FILES).as_posix()}": p.read_bytes() for p in paths}
        settings = {
            "host": None if gateway.host in ("0.0.0.0", "::") else str(gateway).rpartition(":")[0],
            "port": gateway.port,
            "hash": list(certificate.sha256) if _can_pin(certificate) else None,
        }
        self._files["/settings.json"] = json.dumps(settings).encode()
        self._policy = _policy(self._files["/index.html"], gateway.port)

    def on_session(self, session: Session) -> None:
        raise AssertionError("plain HTTP/1.1 carries no sessions")

    def on_request(self, stream: RequestStream, request: HttpRequest) -> None:
        name, _, query = request.path.decode("latin-1").partition("?")
        name = "/index.html" if name == "/" else name
        body = self._session(query) if name == "/session.json" else self._files.get(name)
        if request.method not in (b"GET", b"HEAD"):
            respond(stream, request, Response(405, ((b"allow", b"GET, HEAD"),)), b"")
        elif body is None:
            respond(stream, request, Response(404), b"")
        else:
            fields = (
                (b"content-type", _TYPES.get(Path(name).suffix, b"text/plain")),
                (b"content-security-policy", self._policy),
                (b"x-content-type-options", b"nosniff"),
                (b"cache-control", b"no-store"),
            )
            respond(stream, request, Response(200, fields), body)

    def _session(self, query: str) -> bytes | None:
        """A page asks for its own session by the random query that it opened it with."""
        for session in self._sessions():
            if query and str(session["path"]).partition("?")[2] == query:
                return json.dumps(session).encode()
        return None


async def serve(loop: Loop, listening: socket.socket, service: PageService) -> None:
    context, places = Context(loop.scheduler), trio.Semaphore(_MOST_CLIENTS)

    with listening:
        while True:
            await places.acquire()
            await trio.lowlevel.wait_readable(listening)
            try:
                sock = listening.accept()[0]
            except OSError:  # the client has left, or we are out of descriptors
                places.release()
                await trio.sleep(0.1)
            else:
                sock.setblocking(False)
                with loop:
                    TcpLink(
                        loop, sock, None, H1Connection(context, service), places.release
                    ).start()


def _can_pin(certificate: Certificate) -> bool:
    leaf, key = certificate.chain[0], certificate.key
    is_p256 = isinstance(key, ec.EllipticCurvePrivateKey) and isinstance(key.curve, ec.SECP256R1)
    return is_p256 and leaf.not_valid_after_utc - leaf.not_valid_before_utc <= _PINNABLE_LIFE


def _policy(page: bytes, port: int) -> bytes:
    """The page runs only its own files and its import map, and connects only to our ports."""
    [import_map] = re.findall(rb'<script type="importmap">(.*?)</script>', page, re.DOTALL)
    digest = base64.b64encode(hashlib.sha256(import_map).digest())
    return (
        b"default-src 'self'; script-src 'self' 'sha256-%s'; "
        b"connect-src 'self' https://*:%d wss://*:%d" % (digest, port, port)
    )

"""Serves the demo's page on plain HTTP, which on loopback is a secure context with no warning."""

import base64
import hashlib
import json
import re
import socket
from collections.abc import Callable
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
#: The page opens each session with 128 random bits as its query, and asks for its figures by them.
#: No other query is looked up, since it could be guessed.
_VISIT = re.compile(rb"visit=[0-9a-f]{32}")


class PageService:
    """`describe` gives the gateway's figures for the session that was opened with a query."""

    def __init__(
        self,
        gateway: Address,
        page_port: int,
        certificate: Certificate,
        describe: Callable[[bytes], dict[str, object] | None],
    ) -> None:
        self._describe = describe
        paths = filter(Path.is_file, FILES.rglob("*"))
        self._files = {f"/{p.relative_to(FILES).as_posix()}": p.read_bytes() for p in paths}
        settings = {
            "host": None if gateway.host in ("0.0.0.0", "::") else str(gateway).rpartition(":")[0],
            "port": gateway.port,
            "pagePort": page_port,
            "hash": list(certificate.sha256) if _can_pin(certificate) else None,
        }
        self._files["/settings.json"] = json.dumps(settings).encode()
        self._policy = _policy(self._files["/index.html"], gateway.port, page_port)

    def on_session(self, session: Session) -> None:
        raise AssertionError("plain HTTP/1.1 carries no sessions")

    def on_request(self, stream: RequestStream, request: HttpRequest) -> None:
        path, _, query = request.path.partition(b"?")
        name = "/index.html" if path == b"/" else path.decode("latin-1")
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

    def _session(self, query: bytes) -> bytes | None:
        session = self._describe(query) if _VISIT.fullmatch(query) else None
        return json.dumps(session).encode() if session else None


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


def _policy(page: bytes, port: int, page_port: int) -> bytes:
    """The page runs only its own files and its import map, and connects only to our ports."""
    [import_map] = re.findall(rb'<script type="importmap">(.*?)</script>', page, re.DOTALL)
    digest = base64.b64encode(hashlib.sha256(import_map).digest())
    return (
        b"default-src 'self'; script-src 'self' 'sha256-%s'; "
        b"connect-src 'self' https://*:%d wss://*:%d http://*:%d; frame-ancestors 'none'"
        % (digest, port, port, page_port)
    )

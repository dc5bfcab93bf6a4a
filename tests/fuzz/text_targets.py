"""The PROXY header, the configuration with its PEM files, and paths."""

import atexit
import posixpath
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import unquote_to_bytes

from tests.fuzz.registry import target
from tests.support.memory.hosts import certificate
from wtproxy.config import ConfigError, PemError, Route, load
from wtproxy.config.pem import load_certificate
from wtproxy.gateway.outcomes import Refusal
from wtproxy.gateway.routing import Router
from wtproxy.net import proxy_protocol

_EXAMPLES = sorted((Path(__file__).parents[2] / "config").glob("*.yaml"))
_V2 = b"\r\n\r\n\x00\r\nQUIT\n"


@target(
    b"PROXY TCP4 192.0.2.1 192.0.2.2 5000 443\r\nrest",
    b"PROXY TCP6 ::ffff:192.0.2.1 ::1 5000 443\r\n",
    b"PROXY UNKNOWN\r\n",
    _V2 + b"\x21\x11\x00\x0c" + bytes(range(14)),
    _V2 + b"\x21\x21\x00\x24" + bytes(range(36)),
)
def proxy_header(data):
    try:
        found = proxy_protocol.parse(data)
    except ValueError:
        return
    if found is not None:
        address, size = found
        assert size <= len(data)
        assert address is None or (ip_address(address.host) and 0 <= address.port <= 0xFFFF)
        # Where the bytes were cut changes nothing.
        assert all(proxy_protocol.parse(data[:n]) in (None, found) for n in range(len(data[:200])))


@cache
def _directory():
    directory = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, directory)
    (directory / "cert.pem").write_bytes(certificate().chain_pem)
    (directory / "key.pem").write_bytes(certificate().key_pem)
    return directory


@target(
    *(path.read_bytes() for path in _EXAMPLES),
    b"routes: [&r {upstream: a, authority: b, request_headers: {set: {c: d}}}, {<<: *r}]\n"
    b"trusted_proxies: [10.0.0.0/8]\nlimits: {buffered: 1.5GB}\ntimeouts: {idle: 2m}\nworkers: 2",
)
def configuration(data):
    (path := _directory() / "fuzzed.yaml").write_bytes(data)
    try:
        config = load(path).config
    except ConfigError as error:
        problems = error.problems
    else:
        assert {route.upstream for route in config.routes} <= set(config.upstreams)
        Router(config.routes)
        return
    assert problems
    for problem in problems:
        assert problem.line >= 1
        assert "; " in problem.message
        assert str(problem).isprintable()


@target(b"text before\n" + certificate().chain_pem + certificate().key_pem)
def pem(data):
    (path := _directory() / "fuzzed.pem").write_bytes(data)
    with suppress(PemError):
        loaded = load_certificate(path, path)
        assert loaded.chain[0].public_key() == loaded.key.public_key()


_ROUTER = Router([Route("open"), Route("guarded", path="/private")])


@target(b"public/a?x=/private", b"%70rivate/a", b"a/..%2fprivate;x", b"/private\\a")
def paths(data):
    """No way of reading a path that went to the open route may lead into the guarded one."""
    try:
        route = _ROUTER.find(b"a", b"/" + data)
    except Refusal:
        return
    path = data.partition(b"?")[0]
    for reading in (path, decoded := unquote_to_bytes(path), decoded.replace(b"\\", b"/")):
        first = posixpath.normpath(b"///" + reading).split(b"/")[1]
        assert first != b"private" or route.upstream == "guarded"

"""Notices that the files of a configuration's certificates have changed, and reads them again."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path

from wtproxy.config import Certificate, Config, PemError
from wtproxy.config.pem import Role, load_certificate
from wtproxy.core.context import Diagnostics
from wtproxy.net.tls import server_context

#: The files of a chain and of its key.
Pair = tuple[Path, Path]
Stamp = tuple[int, int, int] | None


def certificates(config: Config) -> Iterator[Certificate]:
    yield from (each for each in config.certificates if each.role in (Role.GIVEN, Role.ISSUED))
    yield from filter(None, (each.tls.client_certificate for each in config.upstreams.values()))


def stamps(config: Config) -> dict[Pair, list[Stamp]]:
    """These differ after any renewal, whether it rewrites a file, replaces it or moves a link."""
    return {c.files: list(map(_stamp, c.files)) for c in certificates(config) if c.files}


def renewed(config: Config, pairs: Collection[Pair]) -> tuple[Config, dict[Pair, str]]:
    """Read `pairs` again. Each unusable one keeps its old certificate, and has its problem."""
    loaded: dict[Pair | None, Certificate] = {}
    problems = {}
    for pair in pairs:
        try:
            certificate = load_certificate(*pair)
            server_context(certificate, ["h2"], Diagnostics())  # OpenSSL may refuse it too
        except PemError as error:
            problems[pair] = str(error)
        except OSError as error:
            problems[pair] = f"cannot set up TLS with {pair[0]}: {error}"
        else:
            loaded[pair] = certificate
    return _map(config, lambda each: loaded.get(each.files, each)), problems


def _map(config: Config, change: Callable[[Certificate], Certificate]) -> Config:
    upstreams = dict(config.upstreams)
    for name, upstream in upstreams.items():
        if own := upstream.tls.client_certificate:
            tls = replace(upstream.tls, client_certificate=change(own))
            upstreams[name] = replace(upstream, tls=tls)
    return replace(
        config, certificates=tuple(map(change, config.certificates)), upstreams=upstreams
    )


def _stamp(path: Path) -> Stamp:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns

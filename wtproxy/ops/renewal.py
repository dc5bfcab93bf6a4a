"""Notices that the files of a configuration's certificates have changed, and reads them again."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from wtproxy.config import Certificate, Config
from wtproxy.config.pem import load_certificate

Stamp = tuple[int, int, int] | None


def certificates(config: Config) -> Iterator[Certificate]:
    yield from config.certificates
    yield from filter(None, (each.tls.client_certificate for each in config.upstreams.values()))


def stamps(config: Config) -> dict[Path, Stamp]:
    """These differ after any renewal, whether it rewrites a file, replaces it or moves a link."""
    return {path: _stamp(path) for each in certificates(config) for path in each.files or ()}


def renewed(config: Config) -> Config:
    """The same configuration with what its certificates' files hold now. Raises `PemError`."""
    return _map(config, lambda each: load_certificate(*each.files) if each.files else each)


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

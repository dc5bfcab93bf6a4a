"""Trusted certificates, read once.

aioquic reads its whole bundle for every handshake, which for the system's roots takes tens of
milliseconds. It still does all the verifying, but is shown only those that could matter.
"""

import functools
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from cryptography import x509

_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----.+?-----END CERTIFICATE-----\n?", re.DOTALL)


@functools.cache
def read_bundle(path: str) -> bytes:
    """Empty if there is none to read."""
    try:
        return b"\n".join(_PEM.findall(Path(path).read_bytes()))
    except OSError:
        return b""


def narrow(bundle: bytes, chain: Iterable[x509.Certificate]) -> bytes:
    """Return what `bundle` has of the chain's issuers, and of theirs."""
    index = _by_subject(bundle)
    found: dict[bytes, None] = {}
    with suppress(ValueError):  # a name that cannot be read, which aioquic will reject
        names = [_key(certificate.issuer) for certificate in chain]
        while names:
            for pem, issuer in index.get(names.pop(), ()):
                if pem not in found:
                    found[pem] = None
                    names.append(issuer)
    # aioquic cannot take an empty bundle, and any one certificate gives the same refusal.
    return b"\n".join(found) or next((entries[0][0] for entries in index.values()), bundle)


def is_for_servers(certificate: x509.Certificate) -> bool:
    """aioquic does not look at the extended key usage (RFC 5280 §4.2.1.12)."""
    try:
        usage = certificate.extensions.get_extension_for_class(x509.ExtendedKeyUsage)
    except x509.ExtensionNotFound:
        return True
    return x509.OID_SERVER_AUTH in usage.value


@functools.lru_cache(maxsize=64)
def _by_subject(bundle: bytes) -> dict[str, list[tuple[bytes, str]]]:
    index = defaultdict(list)
    for pem in _PEM.findall(bundle):
        # Some roots in use are older than the rules that `cryptography` holds certificates to.
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            certificate = x509.load_pem_x509_certificate(pem)
            index[_key(certificate.subject)].append((pem, _key(certificate.issuer)))
    return dict(index)


def _key(name: x509.Name) -> str:
    """Names match whatever their letter case and spacing (RFC 5280 §7.1)."""
    return "".join(name.rfc4514_string().casefold().split())

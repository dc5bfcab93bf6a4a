"""Puts ACME's certificates into a configuration, which is how they reach the workers."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from wtproxy.config import Certificate, Config, ConfigError, Loaded, PemError, Problem
from wtproxy.config.devcert import make_certificate
from wtproxy.config.pem import Role
from wtproxy.config.references import Redactor
from wtproxy.ops.acme.storage import Storage, StorageError

#: RFC 8737 §3. Its value is a DER OCTET STRING of 32 bytes.
_ACME_IDENTIFIER, _OCTET_STRING = x509.ObjectIdentifier("1.3.6.1.5.5.7.1.31"), b"\x04\x20"


def with_stored(loaded: Loaded, source: Path) -> Loaded:
    """Add the stored certificate, so that the very first client gets it. Raises `ConfigError`."""
    config, warnings, stored = loaded.config, loaded.warnings, None
    if not config.acme:
        return loaded

    def problem(message: str) -> Problem:
        return Problem(source, None, "acme.storage", Redactor(config.replaced)(message))

    try:
        stored = Storage(config.acme).certificate()
    except StorageError as error:
        raise ConfigError([problem(str(error))]) from None
    except PemError as error:
        warnings += (problem(f"a new certificate will be ordered, as {error}"),)
    return Loaded(with_certificates(config, stored), warnings)


def with_certificates(
    config: Config, issued: Certificate | None, challenges: Iterable[Certificate] = ()
) -> Config:
    """Without `issued`, the one that `config` has stays."""
    if not config.acme:
        return config
    served = [each for each in config.certificates if each.role is Role.GIVEN]
    if issued := issued or issued_in(config):
        served.append(issued)
    if not served:
        served.append(replace(make_certificate(config.acme.domains), role=Role.PLACEHOLDER))
    return replace(config, certificates=(*served, *challenges))


def issued_in(config: Config) -> Certificate | None:
    return next((each for each in config.certificates if each.role is Role.ISSUED), None)


def challenge_certificate(domain: str, key_authorization: str) -> Certificate:
    """The answer to a TLS-ALPN-01 challenge (RFC 8737 §3)."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=ACME challenge")
    proof = _OCTET_STRING + hashlib.sha256(key_authorization.encode()).digest()
    leaf = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=1))
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(domain)]), critical=False)
        .add_extension(x509.UnrecognizedExtension(_ACME_IDENTIFIER, proof), critical=True)
        .sign(key, hashes.SHA256())
    )
    return Certificate((leaf,), key, role=Role.CHALLENGE)

"""The keys that verify JSON Web Tokens. Each key says which algorithms it is good for."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jwt
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa

from wtproxy.config.files import FileError, decode, read_bytes

#: A token that names no key is tried with each, so their number bounds what it costs.
MOST_KEYS = 100
_PEM = re.compile(r"-----BEGIN ([A-Z ]+)-----.+?-----END \1-----", re.DOTALL)
_RSA = "RS256", "RS384", "RS512", "PS256", "PS384", "PS512"
_SMALLEST_RSA = 2048
_BY_CURVE = {"secp256r1": "ES256", "secp384r1": "ES384", "secp521r1": "ES512"}
#: A secret must be as long as the hash (RFC 7518 §3.2).
_HMAC_SIZES = {"HS256": 32, "HS384": 48, "HS512": 64}


@dataclass(frozen=True, slots=True)
class TokenKey:
    kid: str | None
    algorithms: tuple[str, ...]
    #: A public key in DER, or a secret.
    material: bytes = field(repr=False)

    @property
    def is_secret(self) -> bool:
        return self.algorithms[0] in _HMAC_SIZES


def parse_secret(text: str) -> TokenKey:
    """Raises ValueError, with a message that does not quote it."""
    if "-----BEGIN" in text or text.startswith(("ssh-", "{")):
        raise ValueError("looks like a public key, which is no secret; name its file in keys")
    if key := _make_key(text.encode()):
        return key
    raise ValueError("is shorter than 32 bytes; use such as the output of: openssl rand -hex 32")


def load_keys(path: Path) -> tuple[TokenKey, ...]:
    """From a JWKS, one JWK, or PEM public keys and certificates. Raises ValueError."""
    try:
        text = decode(read_bytes(path, 1))
        if text.lstrip().startswith("{"):
            return parse_key_set(text, is_public=False)
        return _usable([_read_pem(block[1], block[0].encode()) for block in _PEM.finditer(text)])
    except ValueError as error:
        raise FileError(f"{path} {error}") from None


def parse_key_set(text: str | bytes, *, is_public: bool) -> tuple[TokenKey, ...]:
    """A secret in a set that anyone can read is ignored. Raises ValueError."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        raise ValueError("is not JSON; check that it is a JWKS") from None
    entries = document.get("keys", [document]) if isinstance(document, dict) else None
    if not isinstance(entries, list) or len(entries) > MOST_KEYS:
        raise ValueError(f'is not a JWKS; it needs "keys", a list of at most {MOST_KEYS}')
    keys = [_read_jwk(entry) for entry in entries if isinstance(entry, dict)]
    return _usable([key for key in keys if key and not (is_public and key.is_secret)])


def _usable(keys: list[Any]) -> tuple[TokenKey, ...]:
    if not any(keys):
        raise ValueError(
            "has no key that can verify tokens; use the public part of RSA of 2048 bits or more, "
            "P-256, P-384, P-521, Ed25519 or Ed448"
        )
    return tuple(filter(None, keys))


def _read_jwk(entry: dict[str, Any]) -> TokenKey | None:
    """A set may also hold keys for encryption, and of types that we do not know (RFC 7517 §5)."""
    # PyJWT's errors quote the key, and its exceptions for a malformed one are of many types.
    with suppress(Exception):
        if entry.get("use", "sig") == "sig" and "verify" in entry.get("key_ops", ["verify"]):
            key = jwt.PyJWK(entry, "EdDSA" if entry["kty"] == "OKP" else None).key
            public = key.public_key() if hasattr(key, "public_key") else key
            return _make_key(public, entry.get("kid"), entry.get("alg"))
    return None


def _read_pem(label: str, pem: bytes) -> TokenKey | None:
    with suppress(ValueError, UnsupportedAlgorithm):
        if label == "CERTIFICATE":
            return _make_key(x509.load_pem_x509_certificate(pem).public_key())
        return _make_key(serialization.load_pem_public_key(pem))
    return None


def _make_key(key: Any, kid: str | None = None, only: str | None = None) -> TokenKey | None:
    algorithms: list[str] = []
    if isinstance(key, bytes):
        algorithms = [name for name, size in _HMAC_SIZES.items() if len(key) >= size]
    elif isinstance(key, rsa.RSAPublicKey) and key.key_size >= _SMALLEST_RSA:
        algorithms = list(_RSA)
    elif isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name in _BY_CURVE:
        algorithms = [_BY_CURVE[key.curve.name]]
    elif isinstance(key, ed25519.Ed25519PublicKey | ed448.Ed448PublicKey):
        algorithms, only = ["EdDSA"], None
    if not (algorithms := [name for name in algorithms if only in (None, name)]):
        return None
    if not isinstance(key, bytes):
        key = key.public_bytes(
            serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
        )
    return TokenKey(kid, tuple(algorithms), key)

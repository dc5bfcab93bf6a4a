"""Certificates and keys from PEM files, checked so that both TLS stacks can serve them."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import PublicKeyAlgorithmOID

from wtproxy.config.files import FileError, decode, read_bytes
from wtproxy.config.wording import one_line
from wtproxy.quic.signatures import SCHEMES, PrivateKey, key_type

_LARGEST_FILE_MIB = 4
#: It has no possessive quantifier, as Python 3.11.2, which Debian 12 has, gets those wrong.
_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----([^-]*(?:-(?!----)[^-]*)*)(-----END \1-----)?")
#: OpenSSL refuses smaller keys and these digests at the security level that we set.
_FEWEST_RSA_BITS = 2048
_WEAK_DIGESTS = (hashes.MD5, hashes.SHA1)
_USE_ANOTHER_KEY = "use ECDSA P-256 or P-384, RSA of 2048 bits or more, Ed25519 or Ed448"
#: cryptography's parsing errors have no common class.
_DAMAGED = (
    ValueError,
    UnsupportedAlgorithm,
    x509.DuplicateExtension,
    x509.InvalidVersion,
    x509.UnsupportedGeneralNameType,
)

# cryptography warns of flaws that TLS stacks accept, such as the serial number 0 of some roots.
# Files are read before the log is set up, so the warning would be a stray line on stderr.
warnings.filterwarnings("ignore", module=re.escape(__name__))


class PemError(ValueError):
    """A file cannot be used. The message names it, the cause and the remedy."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(one_line(f"{path} {cause}"))


class Role(Enum):
    """Why a certificate is served. ACME adds all but the first kind."""

    GIVEN = auto()
    ISSUED = auto()
    #: Self-signed, for as long as there is no other.
    PLACEHOLDER = auto()
    #: Only for the authority's TLS-ALPN-01 validation.
    CHALLENGE = auto()


@dataclass(frozen=True, slots=True)
class Certificate:
    """A server's identity."""

    #: The leaf, then its issuers.
    chain: tuple[x509.Certificate, ...]
    #: Key objects compare by identity, and the leaf determines the key anyway.
    key: PrivateKey = field(repr=False, compare=False)
    #: Where the chain and the key came from, so that a renewal can be noticed.
    files: tuple[Path, Path] | None = field(default=None, compare=False)
    role: Role = Role.GIVEN

    def __hash__(self) -> int:
        return hash(self.chain)

    def __reduce__(self) -> tuple[object, ...]:
        """Workers are sent the configuration, and cryptography's objects cannot be pickled."""
        return _from_pem, (self.chain_pem, self.key_pem, self.files, self.role)

    @property
    def names(self) -> tuple[str, ...]:
        """The DNS names that the leaf is for, in lower case."""
        return _dns_names(self.chain[0])

    @property
    def chain_pem(self) -> bytes:
        return _to_pem(self.chain)

    @property
    def key_pem(self) -> bytes:
        return key_to_pem(self.key)

    @property
    def sha256(self) -> bytes:
        """The leaf's digest, as a browser's `serverCertificateHashes` takes it."""
        return self.chain[0].fingerprint(hashes.SHA256())

    def validity_problem(self, now: datetime) -> str | None:
        """Why clients would refuse the leaf at `now`, if they would."""
        start, end = self.chain[0].not_valid_before_utc, self.chain[0].not_valid_after_utc
        now = now.astimezone(UTC)
        if now < start:
            return f"the certificate is not valid until {start:%Y-%m-%d %H:%M} UTC; check the clock"
        if now > end:
            return f"the certificate expired on {end:%Y-%m-%d %H:%M} UTC; renew it"
        return None


def key_to_pem(key: PrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _from_pem(chain: bytes, key: bytes, files: tuple[Path, Path] | None, role: Role) -> Certificate:
    private_key = serialization.load_pem_private_key(key, password=None)
    assert isinstance(private_key, PrivateKey)
    return Certificate(tuple(x509.load_pem_x509_certificates(chain)), private_key, files, role)


class ChainFile(NamedTuple):
    path: Path
    chain: tuple[x509.Certificate, ...]


class KeyFile(NamedTuple):
    path: Path
    key: PrivateKey


def load_certificate(cert: Path, key: Path) -> Certificate:
    """A chain and its key, which may share one file."""
    return pair(load_chain(cert), load_key(key))


def load_authorities(path: Path) -> str:
    """The certificates in a file, as clean PEM."""
    return _to_pem(_certificates(path, if_key="name the CA's certificate")).decode("ascii")


def load_chain(path: Path) -> ChainFile:
    chain = _certificates(path, if_key="are cert and key swapped?")
    try:
        _dns_names(chain[0])  # extensions are parsed on first use
        weakness = next(filter(None, map(_weakness, chain)), None)
    except _DAMAGED:
        raise PemError(path, "holds a certificate that cannot be parsed; reissue it") from None
    if weakness:
        raise PemError(path, weakness)
    if chain[0].public_key_algorithm_oid == PublicKeyAlgorithmOID.RSASSA_PSS:
        raise PemError(path, f"is for an RSA-PSS key, which cannot be served; {_USE_ANOTHER_KEY}")
    return ChainFile(path, chain)


def load_key(path: Path) -> KeyFile:
    blocks = _blocks(path, converter="pkey")
    block = next((block for block in blocks if block.label.endswith("PRIVATE KEY")), None)
    if block is None:
        swapped = blocks[0].label == "CERTIFICATE"
        remedy = "are cert and key swapped?" if swapped else "name the certificate's key"
        raise PemError(path, f"holds no private key, only BEGIN {blocks[0].label}; {remedy}")
    if "ENCRYPTED" in block.label or "Proc-Type:" in block.body:
        raise PemError(path, "is encrypted; decrypt it with `openssl pkey -in FILE -out NEW`")
    try:
        key = serialization.load_pem_private_key(block.pem, password=None)
    except UnsupportedAlgorithm:
        key = None
    except ValueError:
        raise PemError(
            path, "holds a damaged key, or one that is not for TLS; copy it again"
        ) from None
    if not isinstance(key, PrivateKey) or key_type(key) not in SCHEMES:
        raise PemError(path, f"holds a type of key that cannot be served; {_USE_ANOTHER_KEY}")
    return KeyFile(path, key)


def pair(cert: ChainFile, key: KeyFile) -> Certificate:
    matches = [member.public_key() == key.key.public_key() for member in cert.chain]
    if matches[0]:
        return Certificate(cert.chain, key.key, (cert.path, key.path))
    if any(matches):
        raise PemError(cert.path, "is out of order; put the server's own certificate first")
    raise PemError(key.path, f"does not match {cert.path}; name the key that it was issued for")


class _Block(NamedTuple):
    label: str
    body: str

    @property
    def pem(self) -> bytes:
        body = "".join(self.body.split())
        return f"-----BEGIN {self.label}-----\n{body}\n-----END {self.label}-----\n".encode()


def _blocks(path: Path, converter: str) -> list[_Block]:
    """At least one block. `converter` is the openssl command for what the file should hold."""
    try:
        data = read_bytes(path, _LARGEST_FILE_MIB)
    except FileError as error:
        raise PemError(path, str(error)) from None
    blocks = []
    for label, body, end in _BLOCK.findall(decode(data)):
        if not end:
            raise PemError(path, f"is cut short after BEGIN {label}; copy it again")
        blocks.append(_Block(label, body))
    if blocks:
        return blocks
    if data.startswith(b"\x30") and not data.isascii():  # an ASN.1 SEQUENCE
        command = f"openssl {converter} -inform DER -in FILE -out NEW"
        raise PemError(path, f"looks like DER, not PEM; convert it with `{command}`")
    raise PemError(path, "holds no PEM; name a file with a -----BEGIN line")


def _certificates(path: Path, if_key: str) -> tuple[x509.Certificate, ...]:
    blocks = _blocks(path, converter="x509")
    wanted = [block for block in blocks if block.label in ("CERTIFICATE", "X509 CERTIFICATE")]
    if not wanted:
        label = blocks[-1].label
        remedy = if_key if label.endswith("PRIVATE KEY") else "name a file with a CERTIFICATE block"
        raise PemError(path, f"holds no certificate, only BEGIN {label}; {remedy}")
    try:
        return tuple(x509.load_pem_x509_certificate(block.pem) for block in wanted)
    except _DAMAGED:
        raise PemError(path, "holds a damaged certificate; copy it again") from None


def _weakness(certificate: x509.Certificate) -> str | None:
    key, digest = certificate.public_key(), certificate.signature_hash_algorithm
    if isinstance(key, rsa.RSAPublicKey) and key.key_size < _FEWEST_RSA_BITS:
        return f"has an RSA key of only {key.key_size} bits; {_USE_ANOTHER_KEY}"
    # Nobody relies on the signature of a root.
    if isinstance(digest, _WEAK_DIGESTS) and certificate.issuer != certificate.subject:
        return f"is signed with {digest.name}, which OpenSSL refuses; reissue it with SHA-256"
    return None


def _dns_names(certificate: x509.Certificate) -> tuple[str, ...]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    except x509.ExtensionNotFound:
        return ()
    return tuple(name.lower() for name in names.value.get_values_for_type(x509.DNSName))


def _to_pem(certificates: Iterable[x509.Certificate]) -> bytes:
    return b"".join(each.public_bytes(serialization.Encoding.PEM) for each in certificates)

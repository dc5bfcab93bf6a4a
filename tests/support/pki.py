"""A root and an intermediate, which issue certificates as a public authority does."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding

from wtproxy.config import Certificate

KEYS = {
    "ecdsa": lambda: ec.generate_private_key(ec.SECP256R1()),
    "p384": lambda: ec.generate_private_key(ec.SECP384R1()),
    "p521": lambda: ec.generate_private_key(ec.SECP521R1()),
    "rsa": lambda: rsa.generate_private_key(65537, 2048),
}


class Authority:
    def __init__(self):
        root_key, self._key = KEYS["ecdsa"](), KEYS["ecdsa"]()
        is_ca = x509.BasicConstraints(ca=True, path_length=None)
        self.root = _sign("root", root_key, "root", root_key, is_ca).public_bytes(Encoding.PEM)
        self._intermediate = _sign("intermediate", self._key, "root", root_key, is_ca)

    def issue(self, name, kind="ecdsa", days=30):
        key, names = KEYS[kind](), x509.SubjectAlternativeName([x509.DNSName(name)])
        leaf = _sign(name, key, "intermediate", self._key, names, days)
        return Certificate((leaf, self._intermediate), key)


def save(certificate, directory, stem):
    """Write its two files, and return the keys that name them in a configuration."""
    (directory / f"{stem}.pem").write_bytes(certificate.chain_pem)
    (directory / f"{stem}.key").write_bytes(certificate.key_pem)
    return {"cert": f"{stem}.pem", "key": f"{stem}.key"}


def _sign(subject, key, issuer, issuer_key, extension, days=365):
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder()
        .subject_name(x509.Name.from_rfc4514_string(f"CN={subject}"))
        .issuer_name(x509.Name.from_rfc4514_string(f"CN={issuer}"))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(days=7))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(extension, critical=isinstance(extension, x509.BasicConstraints))
        .sign(issuer_key, hashes.SHA256())
    )

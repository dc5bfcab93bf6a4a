"""A client's verdict on a server's certificate."""

from types import SimpleNamespace

import pytest
from cryptography.x509.oid import ExtendedKeyUsageOID

from tests.interop.certificates import write_certificates
from tests.quic.lab import CLIENT, SERVER, Lab, Ours
from tests.support import sim_quic
from wtproxy.config.devcert import make_certificate
from wtproxy.config.pem import load_certificate
from wtproxy.core.failure import Cause
from wtproxy.quic import trust
from wtproxy.quic.handshake import client_configuration

STRANGER = make_certificate(["stranger.example"])


def verdict(lab, client):
    lab.our_server()
    lab.until(lambda: client.ready or client.failure)
    return client.failure and client.failure.cause


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("localhost", None),
        ("127.0.0.1", None),
        ("wrong.example", Cause.CERTIFICATE),
        ("127.0.0.2", Cause.CERTIFICATE),
    ],
)
def test_the_name_must_match(lab, name, cause):
    assert verdict(lab, lab.our_client(name)) is cause


@pytest.mark.parametrize("other", [STRANGER, make_certificate()], ids=["stranger", "namesake"])
def test_a_certificate_that_is_not_trusted_fails(lab, other):
    assert verdict(lab, lab.our_client(ca=other.chain_pem.decode())) is Cause.CERTIFICATE


@pytest.mark.parametrize("trusted", [True, False])
def test_the_system_roots_are_read_once(tmp_path, monkeypatch, trusted):
    files = write_certificates(tmp_path)
    roots = tmp_path / "roots.pem"
    roots.write_bytes(b"# a comment\n" + STRANGER.chain_pem + trusted * files.ca.read_bytes())
    monkeypatch.setenv("SSL_CERT_FILE", str(roots))
    for _ in range(2):
        lab = Lab(load_certificate(files.cert, files.key))
        configuration = client_configuration(lab.context, "localhost", None)
        client = Ours(sim_quic.connect(lab, lab.context, configuration, CLIENT, SERVER))
        assert verdict(lab, client) is (None if trusted else Cause.CERTIFICATE)
        roots.write_bytes(b"")


def test_a_handshake_is_shown_only_the_issuers_that_matter(tmp_path):
    files = write_certificates(tmp_path)
    ca, leaf = files.ca.read_bytes(), load_certificate(files.cert, files.key)
    unreadable = b"-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"
    assert trust.narrow(STRANGER.chain_pem + unreadable + ca, leaf.chain) == ca


def test_a_certificate_meant_only_for_clients_fails(monkeypatch):
    usages = SimpleNamespace(SERVER_AUTH=ExtendedKeyUsageOID.CLIENT_AUTH)
    monkeypatch.setattr("wtproxy.config.devcert.ExtendedKeyUsageOID", usages)
    lab = Lab(make_certificate())
    assert verdict(lab, lab.our_client()) is Cause.CERTIFICATE

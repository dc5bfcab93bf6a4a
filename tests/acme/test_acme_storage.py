"""The stored format, and what is not taken from it."""

import json
from dataclasses import replace

import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from tests.acme.pebble import store
from tests.support import pki
from wtproxy.config import PemError
from wtproxy.config.acme import Acme
from wtproxy.config.devcert import make_certificate
from wtproxy.config.pem import key_to_pem
from wtproxy.ops.acme import schedule
from wtproxy.ops.acme.failure import OrderFailed
from wtproxy.ops.acme.storage import Storage, StorageError

DOMAINS = "www.example.test", "chat.example.test"
#: Format 1, for these domains and the directory below. Never change it: add the next beside it.
FORMAT_1 = {
    "acme.json": '{"format": 1}\n',
    "acme.lock": "",
    "localhost-929abca72d651ca6/account.key": "ACCOUNT",
    "localhost-929abca72d651ca6/chat.example.test-b8c29249ab65df7c.pem": "PAIR",
}


@pytest.fixture
def settings(tmp_path):
    return Acme(DOMAINS, True, storage=tmp_path, directory="https://localhost:14000/dir")


def format_1(account, certificate):
    pair = certificate.key_pem + certificate.chain_pem
    keys = {"ACCOUNT": key_to_pem(account).decode(), "PAIR": pair.decode()}
    return {name: keys.get(text, text) for name, text in FORMAT_1.items()}


def test_format_1_opens(settings, tmp_path):
    account, certificate = ec.generate_private_key(ec.SECP256R1()), make_certificate(DOMAINS)
    for name, text in format_1(account, certificate).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    for domains in DOMAINS, DOMAINS[::-1]:
        storage = Storage(replace(settings, domains=domains))
        assert storage.certificate().chain == certificate.chain
        assert storage.account_key().public_key() == account.public_key()


def test_format_1_is_written(settings, tmp_path):
    certificate = store(settings, make_certificate(DOMAINS))
    files = {
        str(p.relative_to(tmp_path)): p.read_text() for p in tmp_path.rglob("*") if p.is_file()
    }
    assert files == format_1(Storage(settings).account_key(), certificate)


@pytest.mark.parametrize(
    "change",
    [
        {"directory": "https://localhost:14000/staging"},
        {"domains": DOMAINS[1:]},
        {"domains": (*DOMAINS, "x.example.test")},
    ],
)
def test_other_settings_neither_reuse_nor_replace_a_certificate(settings, change):
    certificate, other = store(settings, make_certificate(DOMAINS)), replace(settings, **change)
    assert Storage(other).certificate() is None
    store(other, make_certificate(other.domains))
    assert Storage(settings).certificate().chain == certificate.chain


def test_a_file_with_other_names_is_not_used(settings):
    store(settings, make_certificate(["localhost"]))
    with pytest.raises(PemError, match="is for other domains"):
        Storage(settings).certificate()


@pytest.mark.parametrize(
    ("text", "error"), [(json.dumps({"format": 2}), "has format 2"), ("[]", "is damaged")]
)
def test_an_unknown_format_is_refused(settings, tmp_path, text, error):
    (tmp_path / "acme.json").write_text(text)
    with pytest.raises(StorageError, match=error):
        Storage(settings).certificate()


@pytest.mark.parametrize(
    ("env", "expected"),
    [
        ({"STATE_DIRECTORY": "{0}/a:{0}/b", "XDG_STATE_HOME": "{0}/xdg"}, "a"),
        ({"XDG_STATE_HOME": "{0}/xdg"}, "xdg/wtproxy"),
        ({"XDG_STATE_HOME": "relative"}, ".local/state/wtproxy"),
    ],
)
def test_the_default_directory(settings, tmp_path, monkeypatch, env, expected):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    for name, value in {"HOME": "{0}", **env}.items():
        monkeypatch.setenv(name, value.format(tmp_path))
    Storage(replace(settings, storage=None)).lock().close()
    assert list(tmp_path.rglob("acme.lock")) == [tmp_path / expected / "acme.lock"]


def test_renewals_are_spread_over_days_54_to_60_of_90():
    authority = pki.Authority()
    issued = [authority.issue("a.test", days=83) for _ in range(30)]
    days = [
        (schedule.renewal_time(each) - each.chain[0].not_valid_before_utc.timestamp()) / 86400
        for each in issued
    ]
    assert 54 <= min(days) < 57 < max(days) <= 60


def test_retries_double_up_to_an_hour():
    for failures, least in (0, 60), (1, 120), (5, 1920), (6, 3600), (5000, 3600):
        assert least <= schedule.retry_wait(OrderFailed("", ""), failures) <= 1.25 * least

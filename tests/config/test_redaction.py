"""The ways in which a `${…}` value could come out changed, or only in part."""

import json
import logging
from unittest.mock import AsyncMock

import pytest

from wtproxy.config import Config, Loaded, Log
from wtproxy.config.references import Redactor
from wtproxy.ops.logs import LogHandler
from wtproxy.ops.reloading import Reloader

A = "'${env:A}'"


@pytest.mark.parametrize(
    ("value", "keys"),
    [
        # urlsplit's own error quotes the host, and has no advice after it.
        ("https://[hushhush]/", {"routes": f"[{{upstream: chat, auth: {{jwt: {{keys: {A}}}}}}}]"}),
        ("https://[hushhush]/", {"tracing": f"{{endpoint: {A}}}"}),
        # The advice is to define a function of this name.
        ("json:hushhush", {"routes": f"[{{upstream: chat, policy: {A}}}]"}),
        ("hushhush" * 20, {"routes": "[{upstream: 'x-${env:A}'}]"}),
        ("hush", {"routes": "[{upstream: 'x-${env:A}'}]"}),
        (
            "hushhush",
            {"routes": f"[{{upstream: {A}}}]", "upstreams": "{hushhush1: {servers: [a:1]}}"},
        ),
        ("https://Hushhush.example:443/", {"routes": f"[{{upstream: chat, origins: [{A}, {A}]}}]"}),
        ("hushhush.example.:01", {"upstreams": f"{{chat: {{servers: [{A}, {A}]}}}}"}),
        ("[0:0::0abc:1234]:1", {"listeners": f"[{{address: {A}}}, {{address: {A}}}]"}),
    ],
)
def test_an_error_has_no_part_of_it(errors, monkeypatch, value, keys):
    monkeypatch.setenv("A", value)
    [error] = errors(**keys)
    assert "${env:A}" in error
    assert "hush" not in error.lower()
    assert "abc:1234" not in error


@pytest.mark.parametrize(
    ("value", "text", "shown"),
    [
        ("db.internal:4433", "db.internal has no address", "$ has no address"),
        ("10.11.12.13:4433", "10.11.12.13 or 110.11.12.13", "$ or 110.11.12.13"),
        ("127.0.0.1:4433", "127.0.0.1:44330 to 127.0.0.1:4433", "127.0.0.1:44330 to $"),
        ("https://id.internal/k3y-path?a=b", "https://id.internal:443/k3y-path", "https://$:443$"),
        ("/the secret/", "/the%20secret%2F /the secret", "$%2F $"),
        ("./hush//cert.pem", "/etc/hush/cert.pem", "/etc/$"),
        ("hushhush", "v1hushhush2", "v1$2"),
        ("back\\slash", repr("back\\slash"), "'$'"),
        ("İstanbul-key", "İstanbul-key", "$"),
        ("hush" * 30, "hush" * 20 + "...", "$..."),
    ],
)
def test_the_forms_that_a_value_takes(value, text, shown):
    assert Redactor({value: "$"})(text) == shown


async def test_the_log_still_hides_what_a_reload_has_replaced(capfd):
    old, new = (
        Config((), (), (), {}, log=Log(format="json"), replaced={server: "${file:server}"})
        for server in ("old.internal:1", "new.internal:1")
    )
    handler = LogHandler()
    await Reloader(old, lambda: Loaded(new, ()), AsyncMock(), handler).reload()
    fields = {"server": "old.internal:1"}
    handler.emit(logging.makeLogRecord({"msg": "session", "levelname": "INFO", "fields": fields}))
    handler.flush()
    assert json.loads(capfd.readouterr().err)["server"] == "${file:server}"

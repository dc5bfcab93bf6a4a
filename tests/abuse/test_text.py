"""A peer's text stays text. The demo page's part of this is in tests/apps."""

import json

import pytest

from tests.support import raw
from tests.support.raw import h2, h3
from tests.support.real import eventually
from wtproxy.apps.echo import EchoService

FORGED = '\r\n2030-01-01T00:00:00Z info forged x="\x00\x1b[2J\x85\u2028'


@pytest.mark.parametrize("character", "\r\n\0")
@pytest.mark.parametrize("where", [":path", ":authority", "x-field", "name"])
async def test_a_line_break_or_nul_in_a_request_gets_it_refused(
    local, gateway, shared, where, character
):
    text = f"/smuggled{character}x: y"
    fields = dict(raw.connect(path="/smuggled")) | (
        {text: "x"} if where == "name" else {where: text}
    )
    async with local.raw_h2(gateway.port) as client:
        await client.flush(client.headers_frame(1, fields.items()))
        assert await client.wait_for_reset(1) == h2.PROTOCOL_ERROR
        assert await client.ask(3) == 200
    async with local.raw_h3(gateway.port) as client:
        assert (
            await client.wait_for_reset(client.open_bare(h3.headers_frame(fields.items())))
            == h3.MESSAGE_ERROR
        )
    assert "smuggled" not in shared[1].output
    assert all(line.isprintable() for line in gateway.lines)


@pytest.mark.parametrize("form", ["text", "json"])
async def test_what_is_allowed_passes_unchanged_and_forges_nothing(local, custom, logged, form):
    requests = []

    class Recording(EchoService):
        def on_session(self, session):
            requests.append(session.request)
            super().on_session(session)

    path, field = '/%0d%0a%00"\\\x85\u2028', (b"x-field", b"\x01\x1b[2J\x7f\xff")
    async with custom(local.serve(Recording)[0], log={"format": form}) as gateway:
        probe = await local.session(
            gateway.port, "h3", path, fields=[field], authority="forged.test"
        )
        assert path in [session["path"] for session in gateway.sessions()]
        probe.session.close(1, FORGED)

        line = await eventually(lambda: gateway.wait_for(r".*forged x=.*")[0])
        if form == "json":
            assert (json.loads(line)["path"], json.loads(line)["reason"]) == (path, FORGED)
        else:
            assert gateway.event("session", path=path)["reason"] == FORGED
        assert all(line.isprintable() and line.isascii() for line in gateway.lines)
        assert "forged" not in gateway.get("/metrics")[1]
        assert (requests[-1].path, requests[-1].fields[0]) == (path.encode(), field)
        assert await eventually(lambda: any(f.get("reason") == FORGED for _, f in logged))

"""A policy that was written for a release still runs."""

import runpy

import pytest

from tests.compatibility.records import RELEASES
from wtproxy.policy import Refuse, Request

FILES = [path for release in RELEASES for path in release.glob("policies.py")]


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.parent.name)
async def test_it_admits_edits_and_refuses(path):
    admit = runpy.run_path(path)["admit"]
    await admit(request := Request("/rooms?room=1", claims={"sub": "u1"}))
    assert (request.user, request.upstream) == ("u1", "web")
    assert request.headers["x-seen"].split()[:4] == ["session", "CONNECT", "localhost", "/rooms"]
    with pytest.raises(Refuse) as refusal:
        await admit(Request("/rooms?room=closed"))
    assert (refusal.value.status, refusal.value.headers["x-reason"]) == (403, "closed")

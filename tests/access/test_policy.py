"""`policy`, and the public module."""

import pytest
import trio

from tests.access.guarded import SECRET, token
from wtproxy import policy
from wtproxy.policy import Refuse, Request


@pytest.fixture
def write(tmp_path):
    def write(body):
        head = "import types\nfrom wtproxy.policy import Refuse\n\nasync def admit(request):\n"
        (tmp_path / "rules.py").write_text(head + "".join(f"    {x}\n" for x in body.split("\n")))
        return "rules.py:admit"

    return write


def test_it_sees_the_request_and_may_change_fields_user_and_upstream(guard, kind, write, logged):
    name = write(
        "r = request\n"
        "seen = r.kind, r.host, r.path, r.query['room'], r.client, r.carriage, r.claims['sub']\n"
        "r.headers['X-Seen'] = ' '.join((*seen, r.user, r.upstream, r.headers['X-Old']))\n"
        "r.headers['x-tier'] = 'gold'\n"
        "del r.headers['x-old']\n"
        "r.user, r.upstream = 'u2', 'other'"
    )
    gateway = guard(kind, auth={"jwt": {"secret": SECRET}}, policy=name)
    gateway.begin(f"/rooms/1?room=a+b&token={token()}", x__old="old", x_tier="forged")
    other = gateway.other
    seen = other.apps[0].session.request if gateway.is_session else other.requests[0].request
    ours = (b"x-forwarded-", b"x-request-id")
    what, carriage = kind[0], kind[1].partition("/")[0]
    assert {k: v for k, v in seen.fields if k[:1] == b"x" and not k.startswith(ours)} == {
        b"x-seen": f"{what} localhost /rooms/1 a b 127.0.0.1 {carriage} u1 u1 app old".encode(),
        b"x-tier": b"gold",
    }
    gateway.sim.gateway.close("the test is over")
    gateway.sim.settle()
    assert dict(logged)[what]["user"] == "u2"


def test_it_may_refuse(guard, kind, write):
    gateway = guard(kind, policy=write("raise Refuse(429, {'Retry-After': '60'})"))
    answer = gateway.ask()
    gateway.assert_refused(answer, 429, ("policy", "denied"))
    assert answer.fields[b"retry-after"] == b"60"


def test_one_that_raises_or_never_returns_is_500_and_harms_nothing_else(guard, kind, write):
    name = write(
        "if 'raise' in request.query: 1 / 0\n"
        "if 'hang' in request.query: await types.coroutine(lambda: (yield))()"
    )
    gateway = guard(kind, policy=name)
    line = gateway.assert_refused(gateway.ask("/rooms?raise"), 500, ("policy", "error"))
    assert line["error"] == "the policy raised ZeroDivisionError at rules.py:5: division by zero"
    line = gateway.assert_refused(gateway.ask("/rooms?hang"), 500, ("policy", "timeout"))
    assert (line["outcome"], line["duration"]) == ("policy_error", pytest.approx(5, abs=0.01))
    assert gateway.ask().status == 200


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("request.headers['x'] = 'a\\r\\nb: c'", "control character"),
        ("request.headers[':path'] = '/'", "not the name"),
        ("request.headers['Content-Length'] = '0'", "not the name"),
        ("request.headers['x'] = 5", "must be a str"),
        ("request.headers = {}", "in place"),
        ("request.user = 5", "a str or None"),
        ("request.usr = 'u1'", "AttributeError"),
        ("request.upstream = 'nowhere'", "unknown upstream"),
        ("raise Refuse(200)", "from 300 to 599"),
        ("return False", "returned"),
    ],
)
def test_a_mistake_in_it_admits_nobody_and_is_named(guard, write, body, words):
    gateway = guard(policy=write(body))
    assert words in gateway.assert_refused(gateway.ask(), 500, ("policy", "error"))["error"]


def test_it_can_be_tested_with_no_network():
    async def admit(request):
        if request.query.get("room") == "closed":
            raise Refuse(403)
        request.headers["x-tier"] = request.claims["tier"]

    trio.run(admit, request := Request("/rooms?room=1&room=closed", claims={"tier": "gold"}))
    assert (request.path, dict(request.headers)) == ("/rooms", {"x-tier": "gold"})
    with pytest.raises(Refuse):
        trio.run(admit, Request("/rooms?room=closed"))


def test_lines_of_one_name_read_as_one_and_stay_apart():
    lines = [("cookie", "a=1"), ("accept", "x"), ("cookie", "b=2"), ("accept", "y")]
    headers = policy.Headers(lines)
    assert (dict(headers), headers.lines()) == ({"cookie": "a=1; b=2", "accept": "x, y"}, lines)

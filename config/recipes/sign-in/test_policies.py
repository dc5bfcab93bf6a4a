import pytest
import trio
from policies import admit

from wtproxy.policy import Refuse, Request


def test_a_room_that_the_token_lists_is_open():
    trio.run(admit, request := Request("/rooms/lobby", claims={"rooms": ["lobby"]}))
    assert request.headers["x-room"] == "lobby"


@pytest.mark.parametrize("path", ["/rooms/club", "/rooms/lobby/x", "/rooms"])
def test_any_other_is_refused(path):
    with pytest.raises(Refuse) as refusal:
        trio.run(admit, Request(path, claims={"rooms": ["lobby"]}))
    assert refusal.value.status == 403

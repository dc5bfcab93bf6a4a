"""Windows, allowances, growth and the other small bounds."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wtproxy.core.context import Context
from wtproxy.core.counters import Drop
from wtproxy.core.credit import SendCredit, Window
from wtproxy.core.datagram_queue import DatagramQueue
from wtproxy.core.limits import Limits
from wtproxy.core.scheduler import Scheduler
from wtproxy.core.token_bucket import TokenBucket
from wtproxy.session.window_tuning import GrowthBudget, WindowTuner
from wtproxy.wire.errors import Violation


@settings(derandomize=True, deadline=None, database=None)
@given(st.integers(1, 100), st.lists(st.tuples(st.booleans(), st.integers(0, 100)), max_size=60))
def test_a_window_bounds_what_is_held_and_never_leaves_a_peer_waiting_needlessly(size, steps):
    window = Window("limit", size)
    for uses, amount in steps:
        before = window.limit
        if uses:
            window.use(min(amount, window.limit - window.used))
        else:
            window.release(min(amount, window.used - window.released))
        assert window.grant() == window.limit - before >= 0
        assert window.limit - window.released <= size
        assert window.limit > window.used or window.used - window.released == size


def test_a_window_is_kept_to_the_byte_and_is_not_raised_for_a_trifle():
    window = Window("test limit", 100)
    window.use(24)
    window.release(24)
    assert window.grant() == 0
    window.use(76)
    with pytest.raises(Violation, match="exceeded the test limit of 100"):
        window.use(1)


def test_a_large_window_holds_back_less_than_256_kib():
    window = Window("limit", 2**23)
    window.use(2**18)
    window.release(2**18 - 1)
    assert window.grant() == 0
    window.release(1)
    assert window.grant() == 2**18


def test_being_blocked_is_reported_once_for_each_limit():
    allowance = SendCredit(0)
    assert [allowance.newly_blocked(), allowance.newly_blocked()] == [True, False]
    allowance.limit = 5
    assert not allowance.newly_blocked()
    allowance.used = 5
    assert [allowance.newly_blocked(), allowance.newly_blocked()] == [True, False]


class TestGrowth:
    now = 0.0

    @pytest.fixture
    def reserve(self):
        limits = Limits(stream_window=100, session_window=1000, buffered=10_000)
        return GrowthBudget(Context(Scheduler(lambda: self.now), limits))

    def test_a_busy_window_doubles_until_half_the_sessions_is_taken(self, reserve):
        growth = WindowTuner(reserve)
        gains = [growth.on_consumed(100, 100 * count) for count in range(1, 60)]
        assert ([gain for gain in gains if gain], reserve.left) == ([100, 200, 200], 0)

        growth.end()
        assert (reserve.left, growth.on_consumed(10_000, 15_900)) == (500, 0)

    def test_a_slow_stream_does_not_grow(self, reserve):
        growth, self.now = WindowTuner(reserve), 1.5
        assert growth.on_consumed(200, 200) == 0

    def test_nor_one_whose_bytes_pile_up(self, reserve):
        assert WindowTuner(reserve).on_consumed(200, 250) == 0

    def test_nor_any_while_memory_is_short(self, reserve):
        reserve.context.counters.buffered = 5000
        assert WindowTuner(reserve).on_consumed(200, 200) == 0


def test_a_queue_of_empty_datagrams_is_bounded_too():
    context = Context(Scheduler(lambda: 0.0), Limits(datagram_queue=640))
    queue = DatagramQueue(context, context.account())
    assert [queue.push(b"") for _ in range(12)] == 10 * [True] + 2 * [False]
    assert (queue.push(bytes(5000)), list(queue.items)) == (False, [bytes(5000)])
    assert context.counters.dropped_datagrams == {Drop.QUEUE_FULL: 12}


def test_a_budget_refills_at_its_rate_up_to_its_size():
    budget = TokenBucket(size=3, rate=2, now=0)
    spent = [sum(budget.spend(now) for _ in range(9)) for now in (0, 1, 100)]
    assert spent == [3, 2, 3]

"""How long input waits, and when that is overload."""

import pytest

from wtproxy.core.lag import Lag


def run(lag, start, turns, duration, input_delay=0.0):
    for turn in range(1, turns + 1):
        lag.on_turn(duration, input_delay, start + turn * duration)
    return start + turns * duration


def test_one_long_stall_is_no_overload():
    lag = Lag()
    assert not lag.is_overloaded(run(lag, 10, 1, 3.0))


@pytest.mark.parametrize(("duration", "input_delay"), [(0.2, 0), (0.01, 0.2)])
def test_long_turns_or_old_input_are_overload_after_a_second(duration, input_delay):
    lag, turns = Lag(), round(0.8 / duration)
    now = run(lag, 10, turns, duration, input_delay)
    assert not lag.is_overloaded(now)
    now = run(lag, now, 6 * turns, duration, input_delay)
    assert lag.is_overloaded(now)
    assert lag.average(now) == pytest.approx(0.2, rel=0.01)


def test_overload_ends_with_one_quick_turn_or_with_silence():
    lag = Lag()
    now = run(lag, 10, 10, 0.2)
    assert lag.is_overloaded(now)
    assert not lag.is_overloaded(now + 1.1)
    assert lag.average(now + 10) < 0.001
    assert not lag.is_overloaded(run(lag, now, 1, 0.01))

"""Whether there is room for more work, and whether a page may ask for it."""

from wtproxy.config import Address, Route
from wtproxy.gateway.answers import Outcome, Refusal
from wtproxy.net.census import source_of
from wtproxy.session.budget import Budget
from wtproxy.session.context import Context
from wtproxy.wire.fields import Fields, values

#: The part of `limits.buffered` past which new work is refused, to leave open sessions the rest.
HIGH_WATER = 0.75


def check_room(context: Context, open_now: int) -> None:
    limits, tally = context.limits, context.tally
    if open_now >= limits.sessions:
        tally.limited["sessions"] += 1
        raise Refusal(Outcome.OVERLOADED, "limits.sessions is reached")
    if tally.buffered > HIGH_WATER * limits.buffered:
        tally.limited["buffered"] += 1
        raise Refusal(Outcome.OVERLOADED, "limits.buffered is nearly reached")


def check_lag(context: Context) -> None:
    """Each session more would make all that are open slower still."""
    if context.scheduler.lag.is_overloaded(context.scheduler.now()):
        context.tally.limited["loop_lag"] += 1
        raise Refusal(Outcome.OVERLOADED, "the worker cannot keep up with its traffic")


def check_origin(route: Route, fields: Fields) -> None:
    """A request with no `Origin` is not from a browser, and is admitted."""
    for origin in values(fields, b"origin"):
        if route.origins and (text := origin.decode("latin-1")) not in route.origins:
            raise Refusal(Outcome.FORBIDDEN, f"the route's origins do not list {text[:200]}")


class SessionRate:
    """A budget refills within a second, so only those of the last two seconds are kept."""

    def __init__(self) -> None:
        self._recent: dict[str, Budget] = {}
        self._older: dict[str, Budget] = {}
        self._turned_at = 0.0

    def check(self, context: Context, address: Address) -> None:
        now, rate, source = context.scheduler.now(), context.limits.session_rate, source_of(address)
        if now - self._turned_at >= 1:
            self._recent, self._older, self._turned_at = {}, self._recent, now
        budget = self._recent.get(source) or self._older.get(source) or Budget(rate, rate, now)
        self._recent[source] = budget
        if not budget.spend(now):
            context.tally.limited["session_rate"] += 1
            raise Refusal(Outcome.RATE_LIMITED, "limits.session_rate is reached")

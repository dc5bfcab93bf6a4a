"""Whether there is room for more work, and whether a page may ask for it."""

from wtproxy.config import Address, Route
from wtproxy.core.context import Context
from wtproxy.core.token_bucket import TokenBucket
from wtproxy.gateway.outcomes import Outcome, Refusal
from wtproxy.net.connection_limiter import source_of
from wtproxy.wire.fields import Fields, values

#: The part of `limits.buffered` past which new work is refused, to leave open sessions the rest.
HIGH_WATER = 0.75


def check_room(context: Context, open_now: int) -> None:
    limits, counters = context.limits, context.counters
    if open_now >= limits.sessions:
        counters.limited["sessions"] += 1
        raise Refusal(Outcome.OVERLOADED, "limits.sessions is reached")
    if counters.buffered > HIGH_WATER * limits.buffered:
        counters.limited["buffered"] += 1
        raise Refusal(Outcome.OVERLOADED, "limits.buffered is nearly reached")


def check_lag(context: Context) -> None:
    """Each session more would make all that are open slower still."""
    if context.scheduler.lag.is_overloaded(context.scheduler.now()):
        context.counters.limited["loop_lag"] += 1
        raise Refusal(Outcome.OVERLOADED, "the worker cannot keep up with its traffic")


def check_origin(route: Route, fields: Fields) -> None:
    """A request with no `Origin` is not from a browser, and is admitted."""
    for origin in values(fields, b"origin"):
        if route.origins and (text := origin.decode("latin-1")) not in route.origins:
            raise Refusal(Outcome.FORBIDDEN, f"the route's origins do not list {text[:200]}")


class SessionRate:
    """A budget refills within a second, so only those of the last two seconds are kept."""

    def __init__(self) -> None:
        self._recent: dict[str, TokenBucket] = {}
        self._older: dict[str, TokenBucket] = {}
        self._turned_at = 0.0

    def check(self, context: Context, address: Address) -> None:
        now, rate, source = context.scheduler.now(), context.limits.session_rate, source_of(address)
        if now - self._turned_at >= 1:
            self._recent, self._older, self._turned_at = {}, self._recent, now
        budget = self._recent.get(source) or self._older.get(source) or TokenBucket(rate, rate, now)
        self._recent[source] = budget
        if not budget.spend(now):
            context.counters.limited["session_rate"] += 1
            raise Refusal(Outcome.RATE_LIMITED, "limits.session_rate is reached")

"""Refuses new work for which there is no room, and takes a place for the rest."""

from dataclasses import dataclass, field

from wtproxy.config import Address
from wtproxy.core.context import Context
from wtproxy.core.lease import Usage
from wtproxy.core.token_bucket import TokenBucket
from wtproxy.gateway.outcomes import Outcome, Refusal
from wtproxy.gateway.transaction import Transaction
from wtproxy.net.connection_limiter import source_of

#: The part of `limits.buffered` past which new work is refused, to leave open sessions the rest.
HIGH_WATER = 0.75


class SessionRate:
    """A bucket refills within a second, so only those of the last two seconds are kept."""

    def __init__(self) -> None:
        self._recent: dict[str, TokenBucket] = {}
        self._older: dict[str, TokenBucket] = {}
        self._rotated_at = 0.0

    def allows(self, context: Context, address: Address) -> bool:
        now, rate, source = context.scheduler.now(), context.limits.session_rate, source_of(address)
        if now - self._rotated_at >= 1:
            self._recent, self._older, self._rotated_at = {}, self._recent, now
        bucket = self._recent.get(source) or self._older.get(source) or TokenBucket(rate, rate, now)
        self._recent[source] = bucket
        return bucket.spend(now)


@dataclass(frozen=True, slots=True)
class Occupancy:
    """What counts against the limits. It outlasts a reload."""

    sessions: Usage = field(default_factory=Usage)
    requests: Usage = field(default_factory=Usage)
    session_rate: SessionRate = field(default_factory=SessionRate)


@dataclass(frozen=True, slots=True)
class Admit:
    occupancy: Occupancy

    def __call__(self, transaction: Transaction) -> None:
        context, client, occupancy = transaction.context, transaction.client, self.occupancy
        usage = occupancy.sessions if transaction.is_session else occupancy.requests
        if usage.count >= context.limits.sessions:
            raise _over(context, "sessions", "limits.sessions is reached")
        if context.counters.buffered > HIGH_WATER * context.limits.buffered:
            raise _over(context, "buffered", "limits.buffered is nearly reached")
        if transaction.is_session:
            if context.scheduler.lag.is_overloaded(context.scheduler.now()):
                raise _over(context, "loop_lag", "the worker cannot keep up with its traffic")
            if not (client.shared or occupancy.session_rate.allows(context, client.address)):
                detail = "limits.session_rate is reached"
                raise _over(context, "session_rate", detail, Outcome.RATE_LIMITED)
        transaction.hold(usage.take())


def _over(
    context: Context, limit: str, detail: str, outcome: Outcome = Outcome.OVERLOADED
) -> Refusal:
    context.counters.limited[limit] += 1
    return Refusal(outcome, detail)

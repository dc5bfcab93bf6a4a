"""Counts a transaction that has ended, and writes its log line."""

from dataclasses import dataclass

from wtproxy import log
from wtproxy.core.failure import Cause
from wtproxy.gateway.outcomes import Ending, Outcome, Side
from wtproxy.gateway.stats import Stats
from wtproxy.gateway.transaction import Transaction
from wtproxy.gateway.view import View

_TRUNCATED = Ending(
    Outcome.ABORTED, Side.CLIENT, Cause.RESET, "it did not take the end of the response"
)


def settle_ending(transaction: Transaction) -> None:
    """Only once its last bytes have left is it known whether a response arrived whole."""
    if transaction.ending.outcome is Outcome.CLOSED and transaction.proxied.is_truncated:
        transaction.ending = _TRUNCATED


@dataclass(frozen=True, slots=True)
class Record:
    stats: Stats
    view: View

    def __call__(self, transaction: Transaction) -> None:
        settle_ending(transaction)
        ending, route = transaction.ending, transaction.route
        name = route.name if route else "none"
        transaction.proxied.count(self.stats, name)
        if transaction.refusal and transaction.refusal.auth:
            self.stats.auth_refusals[name, *transaction.refusal.auth] += 1
        # An upstream's or a policy's fault is a warning. What a client can cause by itself is not.
        worked = ending.outcome in (Outcome.CLOSED, Outcome.REFUSED)
        is_fault = ending.outcome is Outcome.POLICY_ERROR or ending.by is Side.UPSTREAM
        write = log.warning if is_fault and not worked else log.info
        event = "session" if transaction.is_session else "request"
        write(event, **self.view.describe(transaction), **vars(ending))

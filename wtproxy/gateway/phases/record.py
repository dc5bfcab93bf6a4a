"""Counts a transaction that has ended, and writes its log line."""

from dataclasses import dataclass

from wtproxy import log
from wtproxy.config import Log
from wtproxy.core.failure import Cause
from wtproxy.gateway.outcomes import Ending, Outcome, Side
from wtproxy.gateway.stats import Stats
from wtproxy.gateway.transaction import Transaction

#: Of a path or a host in a log line.
_LONGEST_TEXT = 512
_TRUNCATED = Ending(
    Outcome.ABORTED, Side.CLIENT, Cause.RESET, "it did not take the end of the response"
)


@dataclass(frozen=True, slots=True)
class Record:
    stats: Stats
    settings: Log

    def __call__(self, transaction: Transaction) -> None:
        if transaction.ending.outcome is Outcome.CLOSED and transaction.proxied.is_truncated:
            transaction.ending = _TRUNCATED
        ending, route = transaction.ending, transaction.route
        transaction.proxied.count(self.stats, route.name if route else "none")
        # An upstream's fault is a warning. What a client can cause by itself is not.
        worked = ending.outcome in (Outcome.CLOSED, Outcome.REFUSED)
        write = log.warning if ending.by is Side.UPSTREAM and not worked else log.info
        event = "session" if transaction.is_session else "request"
        write(event, **describe(transaction, self.settings), **vars(ending))


def describe(transaction: Transaction, settings: Log) -> dict[str, object]:
    """The fields of its log line that are known before its end. None stands for the unknown."""
    request, route, server = transaction.original, transaction.route, transaction.server
    path = request.path if settings.queries else request.path.partition(b"?")[0]
    return {
        "id": transaction.id,
        "client": str(transaction.client.address),
        "host": request.authority[:_LONGEST_TEXT].decode(),
        "path": path[:_LONGEST_TEXT].decode(errors="backslashreplace"),
        "route": route and route.name,
        "server": server and str(server),
        "status": transaction.status,
        "duration": round(transaction.context.scheduler.now() - transaction.began, 3),
        **transaction.proxied.describe(),
    }

"""Passes on streams, datagrams or bodies, until one side ends the transaction."""

from dataclasses import dataclass

from wtproxy.gateway.stats import Stats
from wtproxy.gateway.transaction import Transaction


@dataclass(frozen=True, slots=True)
class Relay:
    stats: Stats

    def __call__(self, transaction: Transaction) -> None:
        if transaction.is_session:
            self.stats.setup.observe(transaction.context.scheduler.now() - transaction.began)
        transaction.pause(timed=False)
        transaction.proxied.relay()

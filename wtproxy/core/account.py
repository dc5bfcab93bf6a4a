"""Counts the bytes that are held for peers, so that `limits.buffered` covers all of them."""

from wtproxy.core.counters import Counters


class Account:
    """What one request stream, with its session if it has one, or one connection holds.

    Every layer that keeps a peer's bytes, received or still to be sent, adds them to their holder's
    account. `Counters.buffered` is the sum of all accounts.
    """

    __slots__ = ("_counters", "held")

    def __init__(self, counters: Counters) -> None:
        self.held = 0
        self._counters = counters

    def add(self, change: int) -> None:
        self.held += change
        self._counters.buffered += change


class BufferSize:
    """Keeps one buffer's size in an account, for a holder that knows sizes and not changes."""

    __slots__ = ("_account", "_size")

    def __init__(self, account: Account) -> None:
        self._account = account
        self._size = 0

    def set(self, size: int) -> None:
        if size != self._size:
            self._account.add(size - self._size)
            self._size = size

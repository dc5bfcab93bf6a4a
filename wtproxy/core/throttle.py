"""A rate limit on what one session sends."""

from wtproxy.core.context import Context
from wtproxy.core.scheduler import Callback
from wtproxy.core.token_bucket import TokenBucket

#: Bytes go in steps of at least this many seconds' worth, so that a held-up session wakes seldom.
_STEP = 0.02


class Throttle:
    """A second's worth may go at once. `wake` is called when there is room again."""

    def __init__(
        self, context: Context, bytes_rate: int | None, datagram_rate: int | None, wake: Callback
    ) -> None:
        self._clock = context.scheduler.now
        self._at = now = self._clock()
        self._rate = bytes_rate
        self._left = float(bytes_rate or 0)
        self._datagrams = TokenBucket(datagram_rate, datagram_rate, now) if datagram_rate else None
        self._timer, self._wake = context.timer(), wake

    def limit(self, room: int) -> int:
        """Return how much of `room` may be used now."""
        if not self._rate:
            return room
        now = self._clock()
        self._left = min(self._rate, self._left + (now - self._at) * self._rate)
        self._at = now
        if self._left >= self._rate * _STEP:
            return min(room, int(self._left))
        if not self._timer.running:
            self._timer.start(1.5 * _STEP - self._left / self._rate, self._wake)
        return 0

    def spend(self, count: int) -> None:
        self._left -= count

    def allows_datagram(self) -> bool:
        return self._datagrams is None or self._datagrams.spend(self._clock())

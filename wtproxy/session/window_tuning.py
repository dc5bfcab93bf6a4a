"""Stream windows that grow with use, so that a long round trip does not cap a busy stream."""

from wtproxy.core.context import Context

#: A window doubles when it was filled and emptied twice within this many seconds.
_BUSY = 1.0


class GrowthBudget:
    """What a session's streams may grow by. The rest of its window stays for their siblings."""

    __slots__ = ("context", "left")

    def __init__(self, context: Context) -> None:
        self.context = context
        self.left = context.limits.session_window // 2


class WindowTuner:
    """One stream's share of the reserve."""

    __slots__ = ("_consumed", "_mark", "_marked_at", "_reserve", "_taken")

    def __init__(self, reserve: GrowthBudget) -> None:
        self._reserve = reserve
        self._consumed = self._taken = 0
        self._mark = 2 * reserve.context.limits.stream_window
        self._marked_at = reserve.context.scheduler.now()

    def on_consumed(self, count: int, received: int) -> int:
        """Return by how much to widen the window."""
        self._consumed += count
        if self._consumed < self._mark:
            return 0
        reserve, context = self._reserve, self._reserve.context
        size, now = context.limits.stream_window + self._taken, context.scheduler.now()
        # If bytes pile up here the next hop is the limit, and a larger window would only hold more.
        grows = (
            now - self._marked_at <= _BUSY
            and received - self._consumed < size // 2
            and context.counters.buffered < context.limits.buffered // 2
        )
        gain = min(size, reserve.left) if grows else 0
        reserve.left -= gain
        self._taken += gain
        self._mark, self._marked_at = self._consumed + 2 * (size + gain), now
        return gain

    def end(self) -> None:
        self._reserve.left += self._taken
        self._taken, self._mark = 0, 2**63

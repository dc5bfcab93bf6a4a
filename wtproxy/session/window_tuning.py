"""Stream windows that grow with use, so that a long round trip does not cap a busy stream."""

from wtproxy.core.context import Context

#: A window doubles when it was filled and emptied twice within this many seconds.
_BUSY_PERIOD = 1.0


class GrowthBudget:
    """How much a session's stream windows may grow in all, leaving room for its other streams."""

    __slots__ = ("context", "left")

    def __init__(self, context: Context) -> None:
        self.context = context
        self.left = context.limits.session_window // 2


class WindowTuner:
    """Decides when one stream's receive window grows, within its session's `GrowthBudget`."""

    __slots__ = ("_budget", "_checked_at", "_consumed", "_growth", "_next_check")

    def __init__(self, budget: GrowthBudget) -> None:
        self._budget = budget
        self._consumed = self._growth = 0
        #: The count of consumed bytes at which to decide next.
        self._next_check = 2 * budget.context.limits.stream_window
        self._checked_at = budget.context.scheduler.now()

    def on_consumed(self, count: int, received: int) -> int:
        """Return by how much to widen the window."""
        self._consumed += count
        if self._consumed < self._next_check:
            return 0
        budget, context = self._budget, self._budget.context
        size, now = context.limits.stream_window + self._growth, context.scheduler.now()
        # If bytes pile up here the next hop is the limit, and a larger window would only hold more.
        grows = (
            now - self._checked_at <= _BUSY_PERIOD
            and received - self._consumed < size // 2
            and context.counters.buffered < context.limits.buffered // 2
        )
        gain = min(size, budget.left) if grows else 0
        budget.left -= gain
        self._growth += gain
        self._next_check, self._checked_at = self._consumed + 2 * (size + gain), now
        return gain

    def end(self) -> None:
        self._budget.left += self._growth
        self._growth, self._next_check = 0, 2**63

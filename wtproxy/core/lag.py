"""How long input waits for a process to get to it."""

import math

#: A process is overloaded once its lag has been above `HIGH` in every turn for `_PATIENCE` seconds.
HIGH = 0.1
_PATIENCE = 1.0
#: The seconds over which the lag is averaged.
_MEMORY = 1.0
#: A shorter lag counts as none, which keeps the usual turn cheap.
_NEGLIGIBLE = 0.001


class Lag:
    __slots__ = ("_at", "_average", "_high_since")

    def __init__(self) -> None:
        self._average = self._at = 0.0
        self._high_since = math.inf

    def on_turn(self, duration: float, input_delay: float, now: float) -> None:
        """A turn of the loop has ended, and left input that has waited `input_delay` unread."""
        lag = duration if duration > input_delay else input_delay
        if lag < HIGH:
            self._high_since = math.inf
        elif now < self._high_since:
            self._high_since = now
        if lag > _NEGLIGIBLE:
            self._average = self.average(now) - lag * math.expm1(-duration / _MEMORY)
            self._at = now

    def average(self, now: float) -> float:
        """In seconds. Time that the process spent idle counts as no lag."""
        return self._average * math.exp((self._at - now) / _MEMORY)

    def is_overloaded(self, now: float) -> bool:
        """One long stall is not enough: the process must fail to catch up after it."""
        return self._at - self._high_since >= _PATIENCE and now - self._at < _PATIENCE

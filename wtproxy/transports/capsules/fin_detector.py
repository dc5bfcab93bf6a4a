"""Finds out which WT_STREAM type is FIN, for a peer whose SETTINGS do not show it."""

from wtproxy.core.context import Context
from wtproxy.core.scheduler import Callback
from wtproxy.transports.capsules.stream import CapsuleStream


class FinDetector:
    """HTTP/2 draft 15 swapped the two types, so each is FIN to some peers and data to others.

    Nothing may follow a FIN, so a second capsule on a stream proves that the first had the data
    type. Until then no capsule is taken for a FIN. `on_timeout` is called when a stream has
    waited for `timeouts.linger`.
    """

    def __init__(self, context: Context, on_timeout: Callback) -> None:
        #: The data type that we send before the proof; None while we may send nothing.
        self.presumed_type: int | None = None
        #: Our FINs that wait for `presumed_type`.
        self.unsent_fins: list[Callback] = []
        self._has_seen_capsule = False
        self._timeout = context.timeouts.linger
        self._timer = context.timer()
        self._on_timeout = on_timeout

    @property
    def is_waiting(self) -> bool:
        return self._timer.running

    def on_new_stream(self) -> None:
        if self.presumed_type is None:
            self._wait()

    def on_first_capsule(self, stream: CapsuleStream, kind: int) -> None:
        """An empty capsule that opens the peer's first stream is presumed to have the data type."""
        stream.first_type = kind
        if not (self._has_seen_capsule or stream.local or stream.received):
            self.presumed_type = kind
            self._timer.cancel()
        elif kind != self.presumed_type:
            self._wait()
        self._has_seen_capsule = True

    def cancel(self) -> None:
        self._timer.cancel()

    def _wait(self) -> None:
        if not self._timer.running:
            self._timer.start(self._timeout, self._on_timeout)

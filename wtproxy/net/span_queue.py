"""Holds the spans that have ended, and exports them from a thread.

The SDK's own batching would do the same, but it does not say how many spans it drops.
"""

import atexit
import importlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

from wtproxy import log
from wtproxy.core.span import Span

_MOST_QUEUED, _BATCH = 4096, 512
#: In seconds: how long a batch has to fill, the wait at the exit, and the time between warnings.
_DELAY, _EXIT_WAIT, _WARNING_INTERVAL = 1.0, 1.5, 60.0


class SpanQueue:
    """One worker's. It has at most one thread, which ends when it finds nothing to send."""

    now = staticmethod(time.time_ns)

    def __init__(self) -> None:
        self.dropped = 0
        self._url = ""
        self._is_on = False
        #: Held only for moments, and never during an export.
        self._lock = threading.Lock()
        #: A batch stays at its head while it is being sent.
        self._spans: deque[Span] = deque()
        self._thread: threading.Thread | None = None
        self._hurry = threading.Event()
        self._is_flushing = False
        self._warned_at = -math.inf

    def configure(self, url: str | None) -> None:
        """What is queued goes to the new URL, or to the last one if there is none."""
        with self._lock:
            self._url, self._is_on = url or self._url, url is not None
            if url:
                self._start()  # so that the SDK is imported before it is needed

    def put(self, span: Span) -> None:
        with self._lock:
            if not self._is_on:  # it began before a reload turned tracing off
                self.dropped += 1
                return
            if len(self._spans) < _MOST_QUEUED:
                self._spans.append(span)
                self._start()
                if len(self._spans) >= _BATCH:
                    self._hurry.set()
                return
        self._drop(1, "the collector is not keeping up")

    def flush(self, timeout: float = _EXIT_WAIT) -> None:
        """Block until all is sent, or for `timeout`. It is called at the exit."""
        if (thread := self._thread) and self._spans:
            self._is_flushing = True
            self._hurry.set()
            thread.join(timeout)
            self._is_flushing = False
            if left := len(self._spans):
                error = "the collector did not answer before the exit"
                log.warning("traces_failed", error=error, dropped=self.dropped + left)

    def _start(self) -> None:
        if self._thread is None:
            thread = threading.Thread(target=self._run, name="span export", daemon=True)
            with suppress(RuntimeError):  # at the limit on threads, the next span tries again
                thread.start()
                self._thread = thread
                atexit.register(self.flush)

    def _run(self) -> None:
        post = _import_post()
        while batch := self._next_batch():
            try:
                error = post(self._url, batch)
            except Exception:
                log.bug("traces")
                error = "internal error"
            if error:
                self._drop(len(batch), error)
            with self._lock:
                for _ in batch:
                    self._spans.popleft()

    def _next_batch(self) -> list[Span]:
        if len(self._spans) < _BATCH and not self._is_flushing:
            self._hurry.wait(_DELAY)
        with self._lock:
            self._hurry.clear()
            if not self._spans:
                self._thread = None
                atexit.unregister(self.flush)
            return list(self._spans)[:_BATCH]

    def _drop(self, count: int, error: str) -> None:
        with self._lock:
            self.dropped += count
            if time.monotonic() - self._warned_at < _WARNING_INTERVAL:
                return
            self._warned_at = time.monotonic()
        log.warning("traces_failed", error=error, dropped=self.dropped)


def _import_post() -> Callable[[str, Sequence[Span]], str | None]:
    """The import takes long enough to hold up traffic, so it is not done on the loop."""
    try:
        return importlib.import_module("wtproxy.net.otlp").post  # type: ignore[no-any-return]
    except Exception as error:
        why = f"OpenTelemetry cannot be loaded: {error}"
        return lambda *_: why

"""Writes log events to stderr, one line each, as text or JSON."""

import json
import logging
import re
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from wtproxy.config import Log
from wtproxy.core.token_bucket import TokenBucket
from wtproxy.log import logger
from wtproxy.ops.log_writer import LogWriter

_BARE = re.compile(r"[!#-<>-\[\]-~]+")
#: Seconds' worth of `Log.rate` that may come at once.
_BURST = 10


class LogHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.settings = Log()
        self.dropped: Counter[str] = Counter()
        self._budgets: dict[str, TokenBucket] = {}
        self._unreported: Counter[str] = Counter()
        self._writer: LogWriter | None = None
        # With stderr closed at the start, its number goes to the next socket.
        with suppress(AttributeError, OSError):
            self._writer = LogWriter(sys.stderr.fileno())

    def configure(self, settings: Log) -> None:
        self.settings = settings
        self._budgets.clear()
        logger.setLevel(settings.level.upper())

    def emit(self, record: logging.LogRecord) -> None:
        event, now, rate = record.getMessage(), time.monotonic(), self.settings.rate
        if event not in self._budgets:
            self._budgets[event] = TokenBucket(_BURST * rate, rate, now)
        if (
            self._budgets[event].spend(now)
            and self._writer
            and self._writer.put(self._line(record))
        ):
            del self._unreported[event]
        else:
            self.dropped[event] += 1
            self._unreported[event] += 1

    def flush(self) -> None:
        """`logging` calls this at the exit."""
        if self._writer:
            self._writer.flush()

    def _line(self, record: logging.LogRecord) -> bytes:
        event = record.getMessage()
        fields = {k: v for k, v in getattr(record, "fields", {}).items() if v is not None}
        if record.exc_info:
            fields["traceback"] = "".join(traceback.format_exception(*record.exc_info))
        if count := self._unreported[event]:
            fields["lines_dropped"] = count
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        head = {
            "time": when.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "event": event,
        }
        return self._format(head, fields).encode() + b"\n"

    def _format(self, head: dict[str, str], fields: dict[str, object]) -> str:
        if self.settings.format == "json":
            return json.dumps(head | fields, default=str)
        return " ".join([*head.values(), *(f"{k}={quote(str(v))}" for k, v in fields.items())])


def quote(text: str) -> str:
    """Anything but plain ASCII becomes a JSON string, so a peer's text cannot forge a line."""
    return text if _BARE.fullmatch(text) else json.dumps(text)


def install(settings: Log) -> LogHandler:
    writer = LogHandler()
    writer.configure(settings)
    logger.handlers, logger.propagate = [writer], False
    # aioquic warns of each peer's faults. Those that matter reach our own lines.
    logging.getLogger("quic").setLevel(logging.CRITICAL)
    sys.unraisablehook = partial(_unless_server_name, sys.unraisablehook)
    return writer


def _unless_server_name(
    report: Callable[["sys.UnraisableHookArgs"], object], what: "sys.UnraisableHookArgs"
) -> None:
    """`ssl` prints an SNI that is not ASCII, so any client could write past `log.rate`."""
    if not (what.exc_type is UnicodeDecodeError and isinstance(what.object, bytes)):
        report(what)

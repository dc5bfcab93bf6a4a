"""The fields `traceparent` and `tracestate` (W3C Trace Context)."""

import re
from typing import NamedTuple, Self

from wtproxy.wire.fields import Field, Fields, values, without

_PARENT, _STATE = b"traceparent", b"tracestate"
#: A later version may add parts at the end (§3.2.4).
_FORMAT = re.compile(rb"(?!ff)([0-9a-f]{2})-([0-9a-f]{32})-([0-9a-f]{16})-([0-9a-f]{2})(-.*)?")
#: As much of `tracestate` as should be passed on (§3.3.1.5).
_LONGEST_STATE = 512
_SAMPLED = 1


class TraceContext(NamedTuple):
    trace_id: int
    span_id: int
    is_sampled: bool
    state: bytes = b""

    @classmethod
    def read(cls, fields: Fields) -> Self | None:
        """None if `traceparent` is missing, repeated or malformed."""
        lines = values(fields, _PARENT)
        match = _FORMAT.fullmatch(lines[0]) if len(lines) == 1 else None
        if match is None:
            return None
        version, trace_id, span_id, flags = (int(each, 16) for each in match.groups()[:4])
        if not (trace_id and span_id) or (version == 0 and match[5]):
            return None
        state = b",".join(filter(None, values(fields, _STATE)))
        if len(state) > _LONGEST_STATE:
            state = state[: _LONGEST_STATE + 1].rpartition(b",")[0].rstrip()
        return cls(trace_id, span_id, bool(flags & _SAMPLED), state)

    def write(self, fields: Fields) -> tuple[Field, ...]:
        """Return the fields with this context in the place of any other."""
        parent = _PARENT, b"00-%032x-%016x-%02x" % (self.trace_id, self.span_id, self.is_sampled)
        state = [(_STATE, self.state)] if self.state else []
        return (*without(fields, {_PARENT, _STATE}), parent, *state)

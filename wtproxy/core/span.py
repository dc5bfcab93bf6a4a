"""A span of a distributed trace, as plain data."""

from dataclasses import dataclass, field
from enum import Enum, auto


class SpanKind(Enum):
    """The names are OpenTelemetry's."""

    INTERNAL = auto()
    SERVER = auto()
    CLIENT = auto()


@dataclass(slots=True)
class Span:
    name: str
    kind: SpanKind
    trace_id: int
    span_id: int
    parent_id: int | None
    #: In nanoseconds since 1970.
    start: int
    end: int = 0
    #: The field `tracestate`.
    state: str = ""
    is_error: bool = False
    attributes: dict[str, str | int | float] = field(default_factory=dict)

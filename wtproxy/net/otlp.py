"""Posts spans to a collector with the OpenTelemetry SDK. Only the export thread imports this."""

import logging
import os
import threading
from collections.abc import Sequence

from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.sdk.trace.export import SpanExportResult
from opentelemetry.sdk.util.instrumentation import InstrumentationScope

from wtproxy import __version__
from wtproxy.core.span import Span, SpanKind

_SCOPE = InstrumentationScope("wtproxy", __version__)
_SAMPLED = trace.TraceFlags(trace.TraceFlags.SAMPLED)


class _FirstComplaint(logging.Handler):
    """Takes the SDK's log, which is the only place where it says why an export failed."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.of_thread = threading.local()

    def emit(self, record: logging.LogRecord) -> None:
        errors = [each for each in record.args or () if isinstance(each, BaseException)]
        text = _root_cause(errors[0]) if errors else record.getMessage()[:200]
        vars(self.of_thread).setdefault("text", text)

    def take(self) -> str | None:
        return vars(self.of_thread).pop("text", None)  # type: ignore[no-any-return]


_complaints = _FirstComplaint()
logging.getLogger("opentelemetry").handlers = [_complaints]
logging.getLogger("opentelemetry").propagate = False


def _describe_process() -> Resource:
    """`OTEL_SERVICE_NAME` and `OTEL_RESOURCE_ATTRIBUTES` add to it."""
    resource = Resource.create({"service.version": __version__, "process.pid": os.getpid()})
    if str(resource.attributes["service.name"]).startswith("unknown_service"):
        return resource.merge(Resource({"service.name": "wtproxy"}))
    return resource


_RESOURCE = _describe_process()


def post(url: str, spans: Sequence[Span]) -> str | None:
    """Block until the collector has them or the SDK gives up. Return what went wrong."""
    readable = [_readable(each) for each in spans]
    exporter = None
    try:
        exporter = OTLPSpanExporter(url)
        _complaints.take()
        if exporter.export(readable) is SpanExportResult.SUCCESS:
            return None
        return _complaints.take() or "the collector did not take them"
    except Exception as error:  # some releases of the SDK let a connection's error through
        return _root_cause(error)
    finally:
        if exporter:
            exporter.shutdown()  # type: ignore[no-untyped-call]


def _root_cause(error: BaseException) -> str:
    """The outer exceptions quote the URL, which may hold a secret."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    return getattr(error, "strerror", None) or type(error).__name__


def _readable(span: Span) -> ReadableSpan:
    state = trace.TraceState.from_header([span.state])
    parent = None
    if span.parent_id:
        parent = trace.SpanContext(span.trace_id, span.parent_id, span.kind is SpanKind.SERVER)
    return ReadableSpan(
        span.name,
        trace.SpanContext(span.trace_id, span.span_id, False, _SAMPLED, state),
        parent,
        _RESOURCE,
        span.attributes,
        kind=trace.SpanKind[span.kind.name],
        status=trace.Status(trace.StatusCode.ERROR if span.is_error else trace.StatusCode.UNSET),
        start_time=span.start,
        end_time=span.end,
        instrumentation_scope=_SCOPE,
    )

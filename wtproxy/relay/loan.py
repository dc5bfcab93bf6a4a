"""Session credit lent against the bytes of streams that cannot be opened onward yet."""

from wtproxy.relay.plumbing import Plumbing
from wtproxy.session.session import Session


class Loan:
    """Keeps one direction of a relay out of a deadlock that a direct connection does not have.

    The source may open more streams than the sink allows. Their bytes wait here, and would in time
    fill the source's session window. The open streams could then never finish and make way.

    At most a stream's window is lent for each. Nothing is lent for a reader that has
    stopped, nor once the process holds half of `limits.buffered`.
    """

    __slots__ = ("_plumbing", "_sink", "_source")

    def __init__(self, source: Session, sink: Session, plumbing: Plumbing) -> None:
        self._source = source
        self._sink = sink
        self._plumbing = plumbing

    def on_change(self) -> None:
        if self._sink.unopened or self._source.loan:
            self._source.context.scheduler.soon(self._review)

    def _review(self) -> None:
        context = self._source.context
        half = context.limits.session_window // 2
        pipes = self._plumbing.into(self._sink)
        waiting = sum(pipe.held for pipe in pipes if pipe.sink.id is None)
        most = self._sink.unopened * context.limits.stream_window
        wanted = max(0, min(waiting, most) - half)
        if wanted < self._source.loan or (
            wanted > self._source.loan
            and context.tally.buffered < context.limits.buffered // 2
            and sum(pipe.held for pipe in pipes) - waiting < half
            and any(pipe.sink.capacity for pipe in pipes)
        ):
            self._source.lend(wanted)

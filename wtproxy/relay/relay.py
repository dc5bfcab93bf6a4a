"""Forwards streams, datagrams and capsules between two open sessions."""

from collections.abc import Callable
from functools import partial

from wtproxy.core.counters import Drop
from wtproxy.relay.extra_credit import ExtraCredit
from wtproxy.relay.stream_map import StreamMap
from wtproxy.relay.traffic import Traffic
from wtproxy.session import events
from wtproxy.session.session import Session
from wtproxy.session.stream import Stream

Ending = events.Closed | events.Aborted


class Relay:
    """`on_end` is called once, with the session that ended the relay and its last event."""

    def __init__(
        self, client: Session, upstream: Session, on_end: Callable[[Session, Ending], None]
    ) -> None:
        self.up = Traffic()
        self.down = Traffic()
        self._sessions = client, upstream
        self._on_end = on_end
        self._stream_map = StreamMap()
        self._extra_credit = (
            ExtraCredit(client, upstream, self._stream_map),
            ExtraCredit(upstream, client, self._stream_map),
        )
        #: A close that waits for the bytes ahead of it: its source, its sink, and the event.
        self._closing: tuple[Session, Session, events.Closed] | None = None
        self._timer = client.context.timer()
        client.handler = partial(self._on_event, client, upstream, self.up, self.down)
        upstream.handler = partial(self._on_event, upstream, client, self.down, self.up)
        client.datagram_handler = partial(_send_datagram, upstream, self.up)
        upstream.datagram_handler = partial(_send_datagram, client, self.down)

    def waiting_for(self, session: Session) -> int:
        """The bytes that it would not take yet."""
        return self._stream_map.held(session)

    def close(self, code: int, message: str) -> None:
        """End both hops cleanly, without calling `on_end`. What waits in the relay is dropped."""
        self._timer.cancel()
        self._closing = None
        for session in self._sessions:
            session.close(code, message)
        self._stream_map.clear(Drop.NO_SESSION)

    def abort(self) -> None:
        """End both hops abruptly, without calling `on_end`."""
        self._timer.cancel()
        self._closing = None
        for session in self._sessions:
            session.abort()
        self._stream_map.clear(Drop.NO_SESSION)

    def _on_event(
        self,
        source: Session,
        sink: Session,
        forward: Traffic,
        reverse: Traffic,
        event: events.Event,
    ) -> None:
        if isinstance(event, events.StreamEvent):
            if isinstance(event, events.StreamOpened):
                self._open_onward(event.stream, sink, forward, reverse)
            else:
                self._stream_map.on_event(event)
            if self._closing:
                source.context.scheduler.soon(self._close_if_drained)
            if source.unopened or sink.unopened or source.extra_credit or sink.extra_credit:
                for credit in self._extra_credit:
                    credit.on_change()
            return
        match event:
            case events.Datagram():
                _send_datagram(sink, forward, event.payload)
            case events.UnknownCapsule():
                sink.send_capsule(event.kind, event.body)
            case events.Draining():
                sink.drain()
            case events.Closed() | events.Aborted():
                self._on_session_end(source, sink, event)

    def _open_onward(
        self, stream: Stream, sink: Session, forward: Traffic, reverse: Traffic
    ) -> None:
        onward = sink.open_stream(unidirectional=stream.unidirectional)
        self._stream_map.join(stream, onward, forward)
        if not sink.live:
            stream.release()
        if stream.unidirectional:
            forward.unidirectional_streams += 1
        else:
            forward.bidirectional_streams += 1
            self._stream_map.join(onward, stream, reverse)

    def _on_session_end(self, source: Session, sink: Session, ending: Ending) -> None:
        if self._closing:  # both have ended, and the first did so cleanly
            self._close(Drop.NO_SESSION)
        elif isinstance(ending, events.Aborted):
            self.abort()
            self._on_end(source, ending)
        else:
            self._closing = source, sink, ending
            self._stream_map.abandon(source, Drop.NO_SESSION)
            self._timer.start_stall_timer(
                source.context.timeouts.linger,
                partial(self._stream_map.held, sink),
                partial(self._close, Drop.DEADLINE),
            )
            self._close_if_drained()

    def _close_if_drained(self) -> None:
        if self._closing and not self._stream_map.held(self._closing[1]):
            self._close(Drop.NO_SESSION)

    def _close(self, reason: Drop) -> None:
        """`reason` is why bytes that still wait for the open session never reach it."""
        assert self._closing is not None
        (source, sink, close), self._closing = self._closing, None
        self._timer.cancel()
        sink.close(close.code, close.message)
        self._stream_map.abandon(sink, reason)
        self._stream_map.clear(Drop.NO_SESSION)
        self._on_end(source, close)


def _send_datagram(session: Session, traffic: Traffic, payload: bytes) -> None:
    traffic.datagrams += session.send_datagram(payload)

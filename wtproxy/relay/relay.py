"""Two open sessions joined, so that each end sees the other."""

from collections.abc import Callable
from functools import partial

from wtproxy.relay.flow import Flow
from wtproxy.relay.loan import Loan
from wtproxy.relay.plumbing import Plumbing
from wtproxy.session import events
from wtproxy.session.session import Session
from wtproxy.session.stream import Stream
from wtproxy.session.tally import Drop

Ending = events.Closed | events.Aborted


class Relay:
    """`on_end` is told once which session ended the relay, and how."""

    def __init__(
        self, client: Session, upstream: Session, on_end: Callable[[Session, Ending], None]
    ) -> None:
        self.up = Flow()
        self.down = Flow()
        self._sessions = client, upstream
        self._on_end = on_end
        self._plumbing = Plumbing()
        self._loans = Loan(client, upstream, self._plumbing), Loan(upstream, client, self._plumbing)
        #: A close that waits for the bytes ahead of it: who sent it, who is to get it, and it.
        self._closing: tuple[Session, Session, events.Closed] | None = None
        self._timer = client.context.timer()
        client.handler = partial(self._on_event, client, upstream, self.up, self.down)
        upstream.handler = partial(self._on_event, upstream, client, self.down, self.up)
        client.datagram_handler = partial(_send_datagram, upstream, self.up)
        upstream.datagram_handler = partial(_send_datagram, client, self.down)

    @property
    def held(self) -> int:
        return self._plumbing.held()

    def abort(self) -> None:
        """End both hops abruptly, without calling `on_end`."""
        self._timer.cancel()
        self._closing = None
        for session in self._sessions:
            session.abort()
        self._plumbing.clear(Drop.NO_SESSION)

    def _on_event(
        self, near: Session, far: Session, forth: Flow, back: Flow, event: events.Event
    ) -> None:
        if isinstance(event, events.StreamEvent):
            if isinstance(event, events.StreamOpened):
                self._open_onward(event.stream, far, forth, back)
            else:
                self._plumbing.on_event(event)
            if self._closing:
                near.context.scheduler.soon(self._close_if_drained)
            if near.unopened or far.unopened or near.loan or far.loan:
                for loan in self._loans:
                    loan.on_change()
            return
        match event:
            case events.Datagram():
                _send_datagram(far, forth, event.payload)
            case events.UnknownCapsule():
                far.send_capsule(event.kind, event.body)
            case events.Draining():
                far.drain()
            case events.Closed() | events.Aborted():
                self._on_session_end(near, far, event)

    def _open_onward(self, stream: Stream, far: Session, forth: Flow, back: Flow) -> None:
        onward = far.open_stream(unidirectional=stream.unidirectional)
        self._plumbing.join(stream, onward, forth)
        if not far.live:
            stream.release()
        if stream.unidirectional:
            forth.unidirectional_streams += 1
        else:
            forth.bidirectional_streams += 1
            self._plumbing.join(onward, stream, back)

    def _on_session_end(self, near: Session, far: Session, ending: Ending) -> None:
        if self._closing:  # both have ended, and the first did so cleanly
            self._close(Drop.NO_SESSION)
        elif isinstance(ending, events.Aborted):
            self.abort()
            self._on_end(near, ending)
        else:
            self._closing = near, far, ending
            self._plumbing.abandon(near, Drop.NO_SESSION)
            self._timer.start_patient(
                near.context.timeouts.linger,
                partial(self._plumbing.held, far),
                partial(self._close, Drop.DEADLINE),
            )
            self._close_if_drained()

    def _close_if_drained(self) -> None:
        if self._closing and not self._plumbing.held(self._closing[1]):
            self._close(Drop.NO_SESSION)

    def _close(self, reason: Drop) -> None:
        """`reason` is why bytes that still wait for the open session never reach it."""
        assert self._closing is not None
        (near, far, close), self._closing = self._closing, None
        self._timer.cancel()
        far.close(close.code, close.message)
        self._plumbing.abandon(far, reason)
        self._plumbing.clear(Drop.NO_SESSION)
        self._on_end(near, close)


def _send_datagram(session: Session, flow: Flow, payload: bytes) -> None:
    flow.datagrams += session.send_datagram(payload)

"""An application that does as a test says, and remembers what it saw."""

from functools import partial

from wtproxy.session import events
from wtproxy.session.states import StreamState

FIN = "fin"


class AppStream:
    """Writes wait for room, and a FIN or reset waits for the writes that it covers."""

    def __init__(self, stream, reading):
        self.stream = stream
        self.data = bytearray()
        #: How the peer ended its writing: `FIN`, or the code of its reset.
        self.end = None
        self.reliable_size = None
        #: The code with which the peer stopped reading.
        self.stopped = None
        self.closed = False
        self.unsent = bytearray()
        self._reading = reading
        self._unconsumed = 0
        self._ending = None

    def write(self, data):
        self.unsent += data
        self.flush()
        return self

    def finish(self):
        self._ending = self.stream.finish
        self.flush()
        return self

    def reset(self, code, reliable_size=0):
        del self.unsent[max(0, reliable_size - self.stream.written) :]
        self._ending = partial(self.stream.reset, code, reliable_size)
        self.flush()
        return self

    def stop(self, code):
        self.stream.stop(code)
        self.resume()

    def pause(self):
        """Give no more credit. What the peer's credit already allows still arrives."""
        self._reading = False

    def resume(self):
        self._reading = True
        self.on_data(b"")

    def flush(self):
        if self.stream.sending is not StreamState.OPEN:
            return
        if self.unsent:
            del self.unsent[: self.stream.write(self.unsent)]
        if self._ending and not self.unsent:
            self._ending()

    def on_data(self, data):
        self.data += data
        self._unconsumed += len(data)
        if self._reading and self._unconsumed:
            count, self._unconsumed = self._unconsumed, 0
            self.stream.consume(count)


class App:
    def __init__(self, session):
        self.session, session.handler = session, self._on_event
        self.events = []
        self.response = None
        #: The streams that the peer opened.
        self.accepted = []
        self.datagrams = []
        self.capsules = []
        self.draining = False
        #: `Closed` or `Aborted`.
        self.ending = None
        #: Whether new streams are read, and whether their places are given back when they close.
        self.reading = self.releasing = True
        #: Called with each stream that the peer opens.
        self.on_stream = lambda stream: None
        self._streams = {}

    def open(self, data=b"", *, unidirectional=False):
        return self._add(self.session.open_stream(unidirectional=unidirectional)).write(data)

    def _add(self, stream):
        self._streams[stream] = AppStream(stream, self.reading)
        return self._streams[stream]

    def _on_event(self, event):
        assert self.ending is None, f"{event} followed the session's last event"
        if isinstance(event, events.StreamOpened):
            self.accepted.append(self._add(event.stream))
            if self.releasing:
                event.stream.release()
            self.on_stream(self.accepted[-1])
        elif hasattr(event, "stream"):
            self._on_stream_event(self._streams[event.stream], event)
        if not isinstance(event, events.StreamData | events.StreamWritable):
            self.events.append(event)
        match event:
            case events.Answered(response):
                self.response = response
            case events.Datagram(payload):
                self.datagrams.append(payload)
            case events.UnknownCapsule(kind, body):
                self.capsules.append((kind, body))
            case events.Draining():
                assert not self.draining, "a second drain"
                self.draining = True
            case events.Closed() | events.Aborted():
                self.ending = event

    def _on_stream_event(self, mine, event):
        assert not mine.closed, f"{event} followed the stream's last event"
        if isinstance(event, events.StreamData | events.StreamFinished | events.StreamReset):
            assert mine.end is None, f"{event} followed the end of its direction"
        match event:
            case events.StreamData(_, data):
                mine.on_data(data)
            case events.StreamFinished():
                mine.end = FIN
            case events.StreamReset(_, code, reliable_size):
                mine.end, mine.reliable_size = code, reliable_size
            case events.StreamStopped(_, code):
                assert mine.stopped is None, "a second stop"
                mine.stopped = code
                mine.unsent.clear()
            case events.StreamWritable():
                mine.flush()
            case events.StreamClosed():
                mine.closed = True

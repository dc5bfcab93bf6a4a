"""One end of a simulated TCP connection."""

import itertools
import math
from collections import deque
from functools import partial

from wtproxy.core.account import BufferSize
from wtproxy.core.failure import Cause, Failure

#: What one direction of a TCP connection holds before its writer must wait.
TCP_BUFFER = 256 * 1024
#: What a TCP link with a rate sends at once.
TCP_SEGMENT = 1400


class TcpEnd:
    """One socket. `connection.socket` leads here, for a test that would `reset` it."""

    def __init__(self, network, conditions, connection, on_close):
        self.connection, connection.socket = connection, self
        self._network = network
        self._conditions = conditions
        self._on_close = on_close
        #: What has arrived and is unread; an empty piece is the end.
        self._inbox = deque()
        self._in_flight = 0
        self._clear_at = 0.0
        self._writable = self._readable = True
        #: What the kernel would hold for a link with a rate.
        self.unsent = bytearray()
        #: A script has none, and writes all that it has.
        self._budget = getattr(connection, "send_budget", None)
        self._awaiting_room = False
        self._held = BufferSize(getattr(connection, "account", None))

    def start(self, peer):
        self._peer = peer
        self.connection.on_output = self._wake
        self.connection.on_connected()
        self._wake()

    def reset(self):
        """Lose the connection at both ends."""
        if self._readable:
            self._shut()
            self.connection.lost(Failure(Cause.TERMINATED, "connection reset"))
            self._send(self._peer.reset)

    def _wake(self):
        self._network.scheduler.last(self._work)

    def _work(self):
        connection = self.connection
        if self._conditions.frozen:
            self._network.scheduler.enqueue(self._network.now + 0.5, _Call(self._wake))
            return
        while self._inbox and (connection.wants_input or connection.failure):
            self._read(self._inbox.popleft())
        if connection.failure and connection.abrupt:
            self.reset()
        if self._awaiting_room and len(self.unsent) < self._budget.size:
            self._ask_budget()
        while self._writable and self._in_flight < TCP_BUFFER and not self._awaiting_room:
            if data := connection.take_output():
                self._write(data)
                if connection.failure or not self._budget:
                    continue
            elif connection.failure and not self.unsent:
                self._shut()
            break
        self._held.set(getattr(connection, "held", 0) if self._writable else 0)

    def _ask_budget(self):
        self._awaiting_room = self._budget.must_wait(len(self.unsent), self._network.now)

    def _read(self, data):
        self._peer._in_flight -= len(data)
        self._peer._wake()
        if data and self._readable:
            self.connection.receive(data)
        elif self._readable:
            self.connection.receive_eof()
            self._shut()

    def _write(self, data):
        self._in_flight += len(data)
        if self.unsent:
            self.unsent += data
        elif self._conditions.tcp_rate:
            self.unsent += data
            self._start_segment()
        else:
            self._transmit(data)
        if self._budget:
            self._budget.written += len(data)
            if self._budget.written >= self._budget.size:
                self._ask_budget()

    def _start_segment(self):
        size = min(len(self.unsent), TCP_SEGMENT)
        delay = size / (self._conditions.tcp_rate or math.inf)
        self._network.later(delay, partial(self._end_segment, size))

    def _end_segment(self, size):
        self._transmit(bytes(self.unsent[:size]))
        del self.unsent[:size]
        if self.unsent:
            self._start_segment()
        self._wake()

    def _transmit(self, data):
        choose = self._network.random.randrange
        cuts = {choose(len(data)) for _ in range(self._conditions.cuts)}
        for start, end in itertools.pairwise(sorted({0, *cuts, len(data)})):
            self._send(partial(self._peer._arrive, data[start:end]))

    def _send(self, action):
        now = self._network.now
        self._clear_at = max(now + self._conditions.latency, self._clear_at + 1e-6)
        self._network.later(self._clear_at - now, action)

    def _arrive(self, data):
        self._inbox.append(data)
        self._work()

    def _shut(self):
        if self._writable:
            self._writable = self._readable = False
            self._held.set(0)
            self._on_close()
            if not self.connection.abrupt and self.connection.failure:
                self._send(partial(self._peer._arrive, b""))


class _Call:
    """Stands in the scheduler's heap without counting as one of the product's timers."""

    running = False

    def __init__(self, action):
        self.reached = action

    def is_set_for(self, when):
        return True

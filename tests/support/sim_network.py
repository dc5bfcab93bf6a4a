"""A network in memory, on a fake clock. All of its chance comes from one seed."""

import heapq
import itertools
import math
import random
from collections import defaultdict, deque
from dataclasses import dataclass, replace
from functools import partial

from wtproxy.core.failure import Cause, Failure
from wtproxy.core.scheduler import Scheduler

#: What one direction of a TCP connection holds before its writer must wait.
TCP_BUFFER = 256 * 1024
#: The largest UDP payload on a 1,500-byte path over IPv6.
MTU = 1452
#: What a TCP link with a rate sends at once.
TCP_SEGMENT = 1400


@dataclass
class Weather:
    """What the network does to traffic to and from one address. It may change at any time."""

    latency: float = 0.001
    #: Up to this much more for each packet, which reorders them.
    jitter: float = 0.0
    loss: float = 0.0
    duplication: float = 0.0
    #: Each TCP write arrives in up to this many pieces more, cut anywhere.
    cuts: int = 0
    #: Whether TCP bytes stand still.
    frozen: bool = False
    #: Bytes a second for each direction of each TCP connection. None is no limit.
    tcp_rate: float | None = None


STORM = Weather(latency=0.002, jitter=0.004, loss=0.05, duplication=0.05, cuts=3)


class SimNetwork:
    def __init__(self, seed=0, weather=None):
        self.now = 0.0
        self.random = random.Random(seed)
        self.scheduler = Scheduler(lambda: self.now)
        #: By a server's address.
        self.weather = defaultdict(lambda: replace(weather or Weather()))
        #: By address: what takes (packet, source).
        self.udp = {}
        #: By address: what takes (source, ALPN) and returns (a `TcpConnection`, what closes it).
        self.tcp = {}
        self._flights = []
        self._order = itertools.count()
        self._last_arrival = 0.0

    def later(self, delay, action):
        heapq.heappush(self._flights, (self.now + delay, next(self._order), action))

    def run(self, seconds):
        end = self.now + seconds
        while self._step(end):
            pass
        self.now = end

    def until(self, condition, patience=60):
        """Run until `condition` gives a true result, and return that."""
        end = self.now + patience
        while not (result := condition()):
            assert self._step(end), f"it did not happen within {patience} simulated seconds"
        return result

    def settle(self, quiet=0.3):
        """Run until nothing has arrived anywhere for `quiet` seconds."""
        self._last_arrival, end = self.now, self.now + 600
        while self._step(self._last_arrival + quiet) or (self._flights and self._step(end)):
            assert self.now < end, "the traffic never ceased"

    @property
    def timers(self):
        """The callbacks of the timers that are running."""
        timers = itertools.chain(*self.scheduler._timers.values())
        return [timer._callback for timer in timers if timer.running]

    def _step(self, end):
        flights = self._flights
        when = min(flights[0][0] if flights else math.inf, self.scheduler.deadline)
        if when > end:
            return False
        self.now = max(self.now, when)
        while flights and flights[0][0] <= self.now:
            self._last_arrival = self.now
            heapq.heappop(flights)[2]()
        self.scheduler.run()
        return True

    def send_packet(self, packet, source, destination, server):
        """`server` is whichever of the two addresses has the weather."""
        weather, chance = self.weather[server], self.random.random
        if len(packet) <= MTU and chance() >= weather.loss:
            for _ in range(1 + (chance() < weather.duplication)):
                delay = weather.latency + weather.jitter * chance()
                self.later(delay, partial(self._deliver_packet, packet, source, destination))

    def _deliver_packet(self, packet, source, destination):
        if receive := self.udp.get(destination):
            receive(packet, source)

    def open_tcp(self, connection, source, destination, alpn):
        """`connection` is a `TcpConnection`, or a script that looks like one. There is no TLS."""
        weather = self.weather[destination]

        def arrive():
            if destination not in self.tcp:
                connection.lost(Failure(Cause.REFUSED, "connection refused"))
            elif not weather.frozen and not connection.failure:
                server, on_close = self.tcp[destination](source, alpn)
                near = TcpEnd(self, weather, connection, lambda: None)
                far = TcpEnd(self, weather, server, on_close)
                near.start(far)
                far.start(near)

        self.later(2 * weather.latency, arrive)


class TcpEnd:
    """One socket. `connection.socket` leads here, for a test that would `reset` it."""

    def __init__(self, network, weather, connection, on_close):
        self.connection, connection.socket = connection, self
        self._network = network
        self._weather = weather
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
        if self._weather.frozen:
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
        elif self._weather.tcp_rate:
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
        delay = size / (self._weather.tcp_rate or math.inf)
        self._network.later(delay, partial(self._end_segment, size))

    def _end_segment(self, size):
        self._transmit(bytes(self.unsent[:size]))
        del self.unsent[:size]
        if self.unsent:
            self._start_segment()
        self._wake()

    def _transmit(self, data):
        choose = self._network.random.randrange
        cuts = {choose(len(data)) for _ in range(self._weather.cuts)}
        for start, end in itertools.pairwise(sorted({0, *cuts, len(data)})):
            self._send(partial(self._peer._arrive, data[start:end]))

    def _send(self, action):
        now = self._network.now
        self._clear_at = max(now + self._weather.latency, self._clear_at + 1e-6)
        self._network.later(self._clear_at - now, action)

    def _arrive(self, data):
        self._inbox.append(data)
        self._work()

    def _shut(self):
        if self._writable:
            self._writable = self._readable = False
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

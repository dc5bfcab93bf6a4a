"""A network in memory, on a fake clock. All of its chance comes from one seed."""

import heapq
import itertools
import math
import random
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

from tests.support.memory.tcp import TcpEnd
from wtproxy.core.failure import Cause, Failure
from wtproxy.core.scheduler import Scheduler

#: The largest UDP payload on a 1,500-byte path over IPv6.
MTU = 1452


@dataclass
class LinkConditions:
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


BAD_LINK = LinkConditions(latency=0.002, jitter=0.004, loss=0.05, duplication=0.05, cuts=3)


class SimNetwork:
    def __init__(self, seed=0, conditions=None):
        self.now = 0.0
        self.random = random.Random(seed)
        self.scheduler = Scheduler(lambda: self.now)
        #: By a server's address.
        self.conditions = defaultdict(lambda: replace(conditions or LinkConditions()))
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

    def until(self, condition, timeout=60):
        """Run until `condition` gives a true result, and return that."""
        end = self.now + timeout
        while not (result := condition()):
            assert self._step(end), f"it did not happen within {timeout} simulated seconds"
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
        """`server` is whichever of the two addresses is the key of `conditions`."""
        conditions, chance = self.conditions[server], self.random.random
        if len(packet) <= MTU and chance() >= conditions.loss:
            for _ in range(1 + (chance() < conditions.duplication)):
                delay = conditions.latency + conditions.jitter * chance()
                self.later(delay, partial(self._deliver_packet, packet, source, destination))

    def _deliver_packet(self, packet, source, destination):
        if receive := self.udp.get(destination):
            receive(packet, source)

    def open_tcp(self, connection, source, destination, alpn):
        """`connection` is a `TcpConnection`, or a script that looks like one. There is no TLS."""
        conditions = self.conditions[destination]

        def arrive():
            if destination not in self.tcp:
                connection.lost(Failure(Cause.REFUSED, "connection refused"))
            elif not conditions.frozen and not connection.failure:
                server, on_close = self.tcp[destination](source, alpn)
                near = TcpEnd(self, conditions, connection, lambda: None)
                far = TcpEnd(self, conditions, server, on_close)
                near.start(far)
                far.start(near)

        self.later(2 * conditions.latency, arrive)

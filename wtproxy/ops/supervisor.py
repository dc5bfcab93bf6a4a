"""Several workers on one port. The supervisor owns their sockets, and carries no traffic."""

import os
import socket
import sys
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Self

import trio

from wtproxy.config import Config
from wtproxy.config.quantities import MOST_WORKERS
from wtproxy.gateway.gateway import new_instance
from wtproxy.gateway.places import LocalPlaces
from wtproxy.net import steering
from wtproxy.net.drops import receive_drops
from wtproxy.net.loop import Loop
from wtproxy.net.sockets import Bound
from wtproxy.ops import metrics
from wtproxy.ops.channel import Command, WorkerSetup
from wtproxy.ops.metrics import Snapshot
from wtproxy.ops.places_link import PlacesServer
from wtproxy.ops.queries import Query, T
from wtproxy.ops.worker_slot import WorkerSlot
from wtproxy.quic.ids import ConnectionIds

#: How long a scrape waits for a busy worker before it goes on with older figures.
_SCRAPE_TIMEOUT = 2.0
#: Between snapshots that nobody asked for: what a dying worker's counters can miss.
_REFRESH_INTERVAL = 5.0
#: Past the drain deadline, for a worker to say goodbye to its peers and exit.
_GRACE = 2.0


class StartError(Exception):
    pass


def worker_count(config: Config) -> int:
    if sys.platform != "linux" and config.workers not in (None, 1):
        raise StartError("more than one worker needs Linux; set workers: 1")
    cpus = len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1
    return config.workers or min(cpus, MOST_WORKERS)


class Supervisor:
    """The `Workers` of a gateway that has several."""

    def __init__(self, loop: Loop, config: Config, sockets: list[Bound], count: int) -> None:
        self.drained: set[tuple[str, str]] = set()
        self._places = LocalPlaces()
        self._loop = loop
        self._config = config
        self._instance = new_instance()
        self._ids = ConnectionIds(workers=count)
        self._drain_deadline = trio.CancelScope()
        shares = [steering.share(bound, count) for bound in sockets]
        self._slots = [
            WorkerSlot(n, [each[n] for each in shares], self._start) for n in range(count)
        ]

    @classmethod
    async def start(cls, loop: Loop, config: Config, sockets: list[Bound], count: int) -> Self:
        """Return once every worker serves. `sockets` are replaced by others at their addresses."""
        self = cls(loop, config, sockets, count)
        for slot in self._slots:
            loop.spawn(slot.supervise)
            loop.spawn(partial(_keep_fresh, slot))
        for slot in self._slots:
            await slot.tried.wait()
            if not slot.is_running:
                raise StartError(f"worker {slot.number} did not start; the log says why")
        return self

    async def configure(self, config: Config) -> None:
        old = self._config
        if problems := await self._offer(config):
            await self._offer(old)
            raise OSError(problems[0])

    async def drain(self) -> None:
        for slot in self._slots:
            slot.permanent = False
        self._end_within(self._config.timeouts.drain)
        self._loop.spawn(lambda: self._each(self._begin_drain))
        with self._drain_deadline:
            await self._each(lambda slot: slot.stopped.wait())
        for slot in self._slots:
            slot.kill()

    def stop(self) -> None:
        self._end_within(0)
        self._loop.spawn(lambda: self._each(lambda slot: slot.call(Command.STOP)))

    async def snapshot(self) -> Snapshot:
        await self._each(WorkerSlot.refresh, _SCRAPE_TIMEOUT)
        restarts = sum(slot.restarts for slot in self._slots)
        snapshot = metrics.merge(slot.snapshot for slot in self._slots)
        # These sockets outlive a worker, so adding up the workers would count some drops twice.
        drops = receive_drops(each.udp for slot in self._slots for each in slot.sockets)
        snapshot.setdefault("wtproxy_udp_receive_drops_total", {})["client",] = drops
        return {
            "wtproxy_workers": {(): 0},
            **snapshot,
            "wtproxy_worker_restarts_total": {(): restarts},
        }

    async def ask(self, query: Query[T]) -> dict[int | None, T]:
        answers: dict[int, T] = {}

        async def ask_one(slot: WorkerSlot) -> None:
            for answer in await slot.call(Command.ASK, query) or ():
                answers[slot.number] = answer

        await self._each(ask_one, _SCRAPE_TIMEOUT)
        return {number: answers[number] for number in sorted(answers)}

    def _end_within(self, seconds: float) -> None:
        deadline = trio.current_time() + seconds + _GRACE
        self._drain_deadline.deadline = min(self._drain_deadline.deadline, deadline)

    async def _offer(self, config: Config) -> list[str]:
        """Return why some workers could not take it."""
        self._config, problems = config, []

        async def offer(slot: WorkerSlot) -> None:
            if problem := await slot.call(Command.CONFIGURE, config):
                problems.append(f"worker {slot.number}: {problem}")

        await self._each(offer)
        return problems

    def _start(self, slot: WorkerSlot, cleanup: ExitStack) -> WorkerSetup:
        ours, theirs = socket.socketpair()
        cleanup.enter_context(theirs)
        cleanup.callback(PlacesServer(self._loop, ours, self._places).close)
        sockets = [
            (
                each.address,
                each.tcp.fileno() if each.tcp else None,
                each.udp.fileno() if each.udp else None,
            )
            for each in slot.sockets
        ]
        ids, drained = replace(self._ids, worker=slot.number), frozenset(self.drained)
        return WorkerSetup(self._config, sockets, self._instance, ids, drained, theirs.fileno())

    async def _begin_drain(self, slot: WorkerSlot) -> None:
        await slot.call(Command.DRAIN)
        for bound in slot.sockets:
            if bound.tcp:
                bound.tcp.close()

    async def _each(
        self, action: Callable[[WorkerSlot], Awaitable[object]], seconds: float = float("inf")
    ) -> None:
        """What is not done within `seconds` goes on unawaited."""

        async def act(slot: WorkerSlot, done: trio.Event) -> None:
            await action(slot)
            done.set()

        events = {slot: trio.Event() for slot in self._slots}
        for slot, done in events.items():
            self._loop.spawn(partial(act, slot, done))
        with trio.move_on_after(seconds):
            for done in events.values():
                await done.wait()


async def _keep_fresh(slot: WorkerSlot) -> None:
    while True:
        await trio.sleep(_REFRESH_INTERVAL)
        await slot.refresh()

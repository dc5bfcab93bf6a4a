"""Runs the scheduler on trio."""

import gc
import selectors
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import trio

from wtproxy import log
from wtproxy.session.scheduler import Callback, Scheduler


class Loop:
    """`with loop:` marks a batch of input: what it sets off is done once, at its end."""

    def __init__(self, nursery: trio.Nursery, selector: selectors.DefaultSelector) -> None:
        self.scheduler = Scheduler(trio.current_time, self._wake)
        #: For each TCP connection, the bytes that its peer has yet to acknowledge.
        self.undelivered: set[Callable[[], int]] = set()
        self._nursery = nursery
        self._selector = selector
        self._sleep = trio.CancelScope()
        self._in_batch = False

    def __enter__(self) -> None:
        self._in_batch = True

    def __exit__(self, *_: object) -> None:
        self.scheduler.run()
        self._in_batch = False
        self._wake()

    def spawn(self, task: Callable[[], Awaitable[None]]) -> None:
        """Start a task that may fail without taking the process with it."""

        async def guarded() -> None:
            try:
                await task()
            except Exception:
                log.bug("task")

        self._nursery.start_soon(guarded)

    async def watch(self, sock: socket.socket, on_readable: Callback) -> None:
        """Until cancelled, call `on_readable` in a batch whenever there is something to read.

        Cheaper than a task that waits, and all sockets that are ready share the batch.
        """
        self._selector.register(sock, selectors.EVENT_READ, on_readable)
        try:
            await trio.sleep_forever()
        finally:
            self._selector.unregister(sock)

    async def read_sockets(self) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._selector)
            with self:
                for key, _ in self._selector.select(0):
                    try:
                        key.data()
                    except Exception:
                        log.bug("socket")

    async def keep_time(self) -> None:
        while True:
            with trio.CancelScope(deadline=self.scheduler.deadline) as self._sleep:
                await trio.sleep_forever()
            self.scheduler.run()

    def _wake(self) -> None:
        # Waking early is harmless, and much cheaper than moving trio's deadline for every batch.
        if not self._in_batch and (deadline := self.scheduler.deadline) < self._sleep.deadline:
            self._sleep.deadline = deadline


def tune_collector() -> None:
    """For a process that is about to serve: collect less often, and never what is loaded by now."""
    gc.freeze()
    gc.set_threshold(5000, 5, 5)


@asynccontextmanager
async def open_loop() -> AsyncIterator[Loop]:
    """On leaving, whatever is due is sent, and then every socket is closed."""
    selector = selectors.DefaultSelector()
    try:
        async with trio.open_nursery() as nursery:
            loop = Loop(nursery, selector)
            nursery.start_soon(loop.read_sockets)
            nursery.start_soon(loop.keep_time)
            try:
                yield loop
            finally:
                loop.scheduler.run()
                nursery.cancel_scope.cancel()
    except BaseExceptionGroup as group:
        # Our tasks catch their own exceptions, so a lone one is the caller's.
        if len(group.exceptions) == 1:
            raise group.exceptions[0] from None
        raise
    finally:
        selector.close()

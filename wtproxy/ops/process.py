"""`wtproxy run` from its first socket to its exit."""

import resource
import signal
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from functools import partial

import trio

from wtproxy import __version__, log
from wtproxy.config import Address, Config, Loaded
from wtproxy.net.loop import Loop, open_loop
from wtproxy.net.sockets import bind, bind_tcp
from wtproxy.ops import admin_server, logs, redirect, systemd
from wtproxy.ops.admin import Admin
from wtproxy.ops.metrics import Snapshot
from wtproxy.ops.reloading import Reloader
from wtproxy.ops.supervisor import Supervisor, worker_count
from wtproxy.ops.worker import Worker
from wtproxy.ops.workers import Workers

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
#: `wtproxy.__main__` blocks these, and workers that start before `ready` inherit that.
_DEFERRED_SIGNALS = (signal.SIGHUP, signal.SIGUSR2)


async def run(loaded: Loaded, load: Callable[[], Loaded]) -> None:
    """Serve until told to stop. Raises `BindError` or `StartError`."""
    config = loaded.config
    writer = logs.install(config.log, config.replaced)
    for warning in loaded.warnings:
        log.warning("config", problem=warning)
    raise_descriptor_limit()
    with trio.open_signal_receiver(*STOP_SIGNALS, *_DEFERRED_SIGNALS) as signals:
        async with open_loop() as loop:
            owners = *config.listeners, config.admin, config.redirect
            addresses = [each.address for each in owners if each]
            sockets = [bind(listener, addresses) for listener in config.listeners]
            admin_socket = config.admin and bind_tcp(config.admin.address, addresses)
            redirect_socket = config.redirect and bind_tcp(config.redirect.address, addresses)
            workers: Workers
            if (count := worker_count(config)) == 1:
                workers = Worker(loop, config, sockets, writer)
            else:
                workers = await Supervisor.start(loop, config, sockets, count)
            reloader = Reloader(config, load, workers, writer)
            process = Process(loop, workers, reloader)
            if redirect_socket:
                loop.spawn(partial(redirect.serve, loop, redirect_socket, reloader))
            if admin_socket:
                loop.spawn(partial(admin_server.serve, loop, admin_socket, Admin(process).answer))
            log.always(
                "ready",
                listen=",".join(str(bound.address) for bound in sockets),
                admin=admin_socket and Address(*admin_socket.getsockname()[:2]),
                redirect=redirect_socket and Address(*redirect_socket.getsockname()[:2]),
                workers=count,
                version=__version__,
            )
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _DEFERRED_SIGNALS)
            await process.serve(signals)


def raise_descriptor_limit() -> None:
    """The usual soft limit of 1,024 would be reached at a few hundred sessions."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


class Process:
    """What the admin endpoint observes."""

    def __init__(self, loop: Loop, workers: Workers, reloader: Reloader) -> None:
        self.ready = True
        self._loop = loop
        self.workers = workers
        self._reloader = reloader
        self._delay = trio.CancelScope()

    async def serve(self, signals: AsyncIterator[int]) -> None:
        self._loop.spawn(self._reloader.watch_certificates)
        systemd.notify("READY=1")
        while (number := await anext(signals)) not in STOP_SIGNALS:
            if number == signal.SIGHUP:
                self._loop.spawn(self._reloader.reload)
        self.ready = False
        systemd.notify("STOPPING=1")
        timeouts = self.config.timeouts
        log.always("draining", delay=timeouts.drain_delay or None, deadline=timeouts.drain)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._stop_on_second_signal, signals)
            with self._delay:  # clients keep coming until the balancer has noticed
                await trio.sleep(timeouts.drain_delay)
            await self.workers.drain()
            nursery.cancel_scope.cancel()
        log.always("stopped")

    async def snapshot(self) -> Snapshot:
        own: Snapshot = {
            "wtproxy_ready": {(): self.ready},
            "wtproxy_build_info": {(__version__,): 1},
        }
        return await self.workers.snapshot() | self._reloader.snapshot() | own

    @property
    def config(self) -> Config:
        return self._reloader.config

    async def _stop_on_second_signal(self, signals: AsyncIterator[int]) -> None:
        async for number in signals:
            if number in STOP_SIGNALS:
                self._delay.cancel()
                self.workers.stop()

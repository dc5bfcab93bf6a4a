"""Backends in a thread of the test's process, where they outlast one test's event loop."""

import threading
from concurrent.futures import Future
from types import SimpleNamespace

import trio

from tests.support.real.local import open_local_peers
from tests.support.real.processes import TIMEOUT
from wtproxy.apps.echo import EchoService
from wtproxy.core.context import Context


class RecordingBackend:
    """An echo backend that keeps the requests of its sessions. With `mute` it answers none."""

    def __init__(self, mute=False):
        self.requests, self.port, self._mute = [], None, mute

    def __call__(self, client):
        echo = EchoService(client)

        def on_session(session):
            self.requests.append(session.request)
            session.handler = lambda event: None
            if not self._mute:
                echo.on_session(session)

        return SimpleNamespace(on_session=on_session, on_request=echo.on_request)

    def request(self, path):
        (request,) = (each for each in self.requests if each.path == path.encode())
        return request


class BackendThread:
    def __init__(self, certificate):
        started = Future()
        self._thread = threading.Thread(
            target=trio.run, args=(_run, certificate, started), daemon=True
        )
        self._thread.start()
        self._local, self._token, self._done = started.result(TIMEOUT)

    def serve(self, service, **options):
        """Return the port. `options` are those of `LocalPeers.serve`."""
        port = Future()

        def serve():
            try:
                context = Context(self._local.loop.scheduler)
                port.set_result(self._local.serve(service, context=context, **options)[0])
            except Exception as error:
                port.set_exception(error)

        self._token.run_sync_soon(serve)
        return port.result(TIMEOUT)

    def stop(self):
        self._token.run_sync_soon(self._done.set)
        self._thread.join()


async def _run(certificate, started):
    async with open_local_peers(certificate) as local:
        done = trio.Event()
        started.set_result((local, trio.lowlevel.current_trio_token(), done))
        await done.wait()

"""A site and backends that outlast one test, so that a module's tests can share a gateway."""

import queue
import socket
import threading
import time
from types import SimpleNamespace

import pytest
import trio

from tests.support.processes import TIMEOUT, log_fields
from tests.support.site import Site
from wtproxy.apps.echo import EchoService
from wtproxy.config import Address, Listener
from wtproxy.core.context import Context
from wtproxy.net.acceptor import Acceptor
from wtproxy.net.listening import ListenerSockets
from wtproxy.net.loop import open_loop
from wtproxy.net.sockets import bind
from wtproxy.wire.dialects import H3_DIALECTS


class Witness:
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


class Stage(Site):
    """Its backends run in a thread."""

    def __init__(self, directory, certificate):
        super().__init__(directory, certificate)
        self._certificate = certificate
        started = queue.Queue()
        thread = threading.Thread(target=trio.run, args=(_serve, started), daemon=True)
        thread.start()
        self._loop, self._token, done = started.get()
        self.callback(thread.join)
        self.callback(self._token.run_sync_soon, done.set)

    def witness(self, *, mute=False, certificate=None, h3_dialects=H3_DIALECTS, **listener):
        witness = Witness(mute)
        context, certificates = Context(self._loop.scheduler), [certificate or self._certificate]
        acceptor = Acceptor(context, certificates, witness, h3_dialects)
        bound = bind(Listener(listener.pop("address", Address("127.0.0.1", 0)), **listener))
        self._token.run_sync_soon(ListenerSockets, self._loop, acceptor, bound)
        witness.port = bound.address.port
        return witness

    def silent_port(self):
        """The kernel takes TCP connections and UDP packets there, and nobody reads them."""
        bound = bind(Listener(Address("127.0.0.1", 0)))
        self.callback(bound.close)
        return bound.address.port

    def absent_port(self):
        """The kernel refuses TCP and UDP there, and gives the port to nobody else."""
        bound = bind(Listener(Address("127.0.0.1", 0)))
        bound.tcp.close()
        self.enter_context(bound.udp).connect(address := ("127.0.0.1", bound.address.port))
        self.enter_context(socket.socket()).bind(address)
        return address[1]


@pytest.fixture(scope="module")
def stage(tmp_path_factory, own_certificate):
    with Stage(tmp_path_factory.mktemp("stage"), own_certificate) as stage:
        yield stage


async def _serve(started):
    async with open_loop() as loop:
        done = trio.Event()
        started.put((loop, trio.lowlevel.current_trio_token(), done))
        await done.wait()


def events(process, name, **wanted):
    """The fields of every line so far of this event that has the `wanted` ones."""
    lines = filter(None, (log_fields(line, name) for line in list(process.lines)))
    return [fields for fields in lines if wanted.items() <= fields.items()]


def listener_ports(gateway):
    return [int(each.rpartition(":")[2]) for each in gateway.event("ready")["listen"].split(",")]


def free_port():
    """For a program that cannot be given port 0. It is free on both TCP and UDP."""
    bound = bind(Listener(Address("127.0.0.1", 0)))
    bound.close()
    return bound.address.port


def wait_until(condition, process):
    """Return the first true result of `condition`, which waits on something that `process` does."""
    deadline = time.monotonic() + TIMEOUT
    while not (result := condition()):
        assert time.monotonic() < deadline, f"it did not happen\n{process.transcript()}"
        time.sleep(0.02)
    return result

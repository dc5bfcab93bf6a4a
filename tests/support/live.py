"""Clients and backends in the test's own process, on real sockets."""

from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial

import trio

from wtproxy.apps.checks import ProbeSession
from wtproxy.apps.echo import EchoService
from wtproxy.config import Address, Listener, UpstreamProtocol, UpstreamTls
from wtproxy.core.context import Context
from wtproxy.core.failure import Failure
from wtproxy.gateway import dial
from wtproxy.net.acceptor import Acceptor
from wtproxy.net.dialler import Dialler
from wtproxy.net.listening import ListenerSockets
from wtproxy.net.loop import open_loop
from wtproxy.net.sockets import bind
from wtproxy.wire.messages import Request

PATIENCE = 30


class DialFailed(Exception):
    def __init__(self, failure):
        super().__init__(failure)
        self.failure = failure


class Live:
    """Its servers present `certificate`, and its clients trust it."""

    def __init__(self, loop, certificate):
        self.loop = loop
        self.certificate = certificate
        self.context = Context(loop.scheduler)
        self.network = Dialler(loop)
        self.tls = UpstreamTls(certificate.chain_pem.decode(), "localhost")

    def serve(self, service=EchoService, *, context=None, host="127.0.0.1", port=0, **listener):
        """Start a backend. `service` is called with each client. Return its port and acceptor."""
        acceptor = Acceptor(context or self.context, [self.certificate], service)
        bound = bind(Listener(Address(host, port), **listener))
        ListenerSockets(self.loop, acceptor, bound)
        return bound.address.port, acceptor

    async def connect(self, port, way, *, host="127.0.0.1", context=None, **target):
        """Return a ready connection. `target` overrides fields of `DialTarget`."""
        context = context or self.context
        where = replace(dial.DialTarget(Address(host, port), self.tls), **target)
        send, receive = trio.open_memory_channel(1)
        start = partial(dial.connect, self.network, context, where)
        dial.Dial(
            start, context, [UpstreamProtocol(way)], lambda _, result: send.send_nowait(result)
        )
        if isinstance(result := await receive.receive(), Failure):
            raise DialFailed(result)
        return result

    async def ask(self, connection, path="/", *, authority="localhost", fields=(), offer=()):
        """Ask for a session. Return its conversation and the response."""
        request = Request(authority.encode(), path.encode(), tuple(fields), tuple(offer))
        talk = ProbeSession(connection.open_session(request))
        with trio.fail_after(PATIENCE):
            return talk, (await talk.next()).response

    async def session(self, port, way, path="/", *, context=None, **request):
        """Return the conversation of an accepted session, on a connection of its own."""
        talk, response = await self.ask(
            await self.connect(port, way, context=context), path, **request
        )
        assert response.accepts, response
        return talk


@asynccontextmanager
async def open_live(certificate):
    async with open_loop() as loop:
        yield Live(loop, certificate)


async def eventually(condition, patience=PATIENCE):
    """Return the first true result of `condition`, which runs in a thread and so may block."""
    with trio.fail_after(patience):
        while not (result := await trio.to_thread.run_sync(condition)):  # noqa: ASYNC110
            await trio.sleep(0.02)
    return result

"""A gateway before several backends, in the simulated world."""

from dataclasses import replace

from tests.support.sim import Backend, World
from wtproxy.config import Upstream, UpstreamProtocol


class Farm:
    """`keys` are the upstream's."""

    def __init__(self, count=2, protocol="h2", limits=None, **keys):
        self.world = world = World()
        self.backends = [world.backend(limits=limits) for _ in range(count)]
        servers = keys.pop("servers", tuple(backend.address for backend in self.backends))
        way = None if protocol == "auto" else UpstreamProtocol(protocol)
        self.gateway = world.gateway(Upstream(servers, way, tls=world.tls, **keys))

    @property
    def servers(self):
        return list(self.gateway.upstreams["app"].servers)

    @property
    def shares(self):
        return [len(backend.apps) for backend in self.backends]

    def ask(self, path="/", fields=(), *, wait=True):
        """Return the client's app, with the time that its answer took as `delay`."""
        connection = self.world.connect(self.gateway.address, "h2")
        began = self.world.now
        app = self.world.ask(connection, path.encode(), fields, wait=wait)
        app.delay = self.world.now - began
        return app

    def served_by(self, path="/", fields=()):
        before = self.shares
        assert self.ask(path, fields).response.status == 200
        (index,) = (n for n, share in enumerate(self.shares) if share != before[n])
        return index

    def stop(self, index):
        """Close a backend's TCP port, and return what opens it again."""
        address, accept = self.backends[index].address, self.world.tcp
        door = accept.pop(address)
        for connection in self.backends[index].acceptor.connections:
            connection.close()
        self.world.settle()
        return lambda: accept.update({address: door})

    def silence(self, index):
        weather = self.world.weather[self.backends[index].address]
        weather.loss, weather.frozen = 1.0, True

    def add(self, address):
        backend = Backend()
        backend.address, backend.acceptor = self.world.serve(lambda _: backend, address=address)
        self.backends.append(backend)

    def reconfigure(self, **keys):
        config = self.gateway.config
        upstream = replace(config.upstreams["app"], **keys)
        self.gateway.configure(replace(config, upstreams={"app": upstream}))


def verdict(app):
    """The status, and the error type of `Proxy-Status` if the answer is the gateway's."""
    status = dict(app.response.fields).get(b"proxy-status", b"").decode()
    return app.response.status, status.removeprefix("wtproxy; error=")


def carries(client, backend, world):
    """Whether the session between these two apps still works."""
    client.open(b"still here").finish()
    world.settle()
    return backend.accepted[-1].data == b"still here"

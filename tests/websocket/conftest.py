import pytest

from tests.support.sim import World
from tests.websocket.raw import ExtendedConnect, Upgrade


class Stage:
    """A gateway before an HTTP/3 backend, for raw clients of one kind."""

    def __init__(self, kind):
        self.kind = kind
        self.world = World()
        self.backend = self.world.backend("h3")
        self.configure()

    def configure(self, **keys):
        """Use a new gateway, with these keys of `Config`."""
        self.gateway = self.world.gateway(self.world.upstream(self.backend.address, "h3"), **keys)

    def ask(self, *arguments, **options):
        return self.kind(self.world, self.gateway.address, *arguments, **options)

    def session(self, *arguments, **options):
        """Return an accepted client, and the backend's end of its session."""
        client = self.ask(*arguments, **options)
        assert client.accepted, client.status
        return client, self.backend.apps[-1]


@pytest.fixture(params=[Upgrade, ExtendedConnect], ids=["upgrade", "rfc8441"])
def stage(request):
    return Stage(request.param)

"""Each test here runs beside two bystander sessions, on a gateway with capped memory and CPU."""

import resource
from contextlib import asynccontextmanager

import pytest
import trio

from tests.support.live import PATIENCE
from tests.support.site import Site, upstream

_ADDRESS_SPACE = 1024 * 2**20
_CPU_SECONDS = 120


def start_capped(site, backend_port, **keys):
    keys = {"upstreams": {"app": upstream(backend_port, protocol="h2")}, **keys}
    # One arena, or each thread of glibc's would reserve 64 MiB of the cap.
    gateway = site.gateway(env={"MALLOC_ARENA_MAX": "1"}, **keys)
    resource.prlimit(gateway.pid, resource.RLIMIT_AS, (_ADDRESS_SPACE, _ADDRESS_SPACE))
    resource.prlimit(gateway.pid, resource.RLIMIT_CPU, (_CPU_SECONDS, _CPU_SECONDS))
    return gateway


@asynccontextmanager
async def bystanders(live, gateway, path="/bystander"):
    """They echo all the while, and once more at the end."""
    talks = [await live.session(gateway.port, carriage, path) for carriage in ("h3", "h2")]
    over = trio.Event()

    async def keep_echoing(talk):
        last = False
        while not last:
            with trio.move_on_after(0.05):
                await over.wait()
            last = over.is_set()
            with trio.fail_after(PATIENCE):
                await talk.echo(2000)
        talk.session.close()

    async with trio.open_nursery() as nursery:
        for talk in talks:
            nursery.start_soon(keep_echoing, talk)
        yield
        over.set()
    assert "Traceback" not in gateway.output


@pytest.fixture(scope="module")
def shared(tmp_path_factory, own_certificate):
    with Site(tmp_path_factory.mktemp("site"), own_certificate) as site:
        backend = site.echo()
        yield start_capped(site, backend.port), backend


@pytest.fixture
async def gateway(live, shared):
    """With default settings, before `wtproxy echo`. The tests of one file share it."""
    async with bystanders(live, shared[0]):
        yield shared[0]


@pytest.fixture
def custom(site, live):
    """`async with custom(**keys) as gateway`, before an echo backend in this process."""

    @asynccontextmanager
    async def custom(backend_port=None, **keys):
        gateway = start_capped(site, backend_port or live.serve()[0], **keys)
        async with bystanders(live, gateway):
            yield gateway

    return custom

"""Each test here runs beside two bystander sessions, on a gateway with capped memory and CPU."""

import resource
from contextlib import asynccontextmanager

import pytest
import trio

from tests.support.real import TIMEOUT, upstream

_ADDRESS_SPACE = 1024 * 2**20
_CPU_SECONDS = 120


def start_capped(deployment, backend_port, **keys):
    keys = {"upstreams": {"app": upstream(backend_port, protocol="h2")}, **keys}
    # One arena, or each thread of glibc's would reserve 64 MiB of the cap.
    gateway = deployment.gateway(env={"MALLOC_ARENA_MAX": "1"}, **keys)
    resource.prlimit(gateway.pid, resource.RLIMIT_AS, (_ADDRESS_SPACE, _ADDRESS_SPACE))
    resource.prlimit(gateway.pid, resource.RLIMIT_CPU, (_CPU_SECONDS, _CPU_SECONDS))
    return gateway


@asynccontextmanager
async def bystanders(local, gateway, path="/bystander"):
    """They echo all the while, and once more at the end."""
    probes = [await local.session(gateway.port, carriage, path) for carriage in ("h3", "h2")]
    over = trio.Event()

    async def keep_echoing(probe):
        last = False
        while not last:
            with trio.move_on_after(0.05):
                await over.wait()
            last = over.is_set()
            with trio.fail_after(TIMEOUT):
                await probe.echo(2000)
        probe.session.close()

    async with trio.open_nursery() as nursery:
        for probe in probes:
            nursery.start_soon(keep_echoing, probe)
        yield
        over.set()
    assert "Traceback" not in gateway.output


@pytest.fixture(scope="module")
def shared(shared_deployment):
    backend = shared_deployment.echo()
    return start_capped(shared_deployment, backend.port), backend


@pytest.fixture
async def gateway(local, shared):
    """With default settings, before `wtproxy echo`. The tests of one file share it."""
    async with bystanders(local, shared[0]):
        yield shared[0]


@pytest.fixture
def custom(deployment, local):
    """`async with custom(**keys) as gateway`, before an echo backend in this process."""

    @asynccontextmanager
    async def custom(backend_port=None, **keys):
        gateway = start_capped(deployment, backend_port or local.serve()[0], **keys)
        async with bystanders(local, gateway):
            yield gateway

    return custom

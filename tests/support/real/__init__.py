"""The harness of real processes and sockets, all on loopback.

    async def test_echo(deployment, local):
        gateway = deployment.gateway(upstreams={"app": upstream(deployment.echo().port)})
        probe = await local.session(gateway.port, "h3")
        await probe.echo(1000)
        assert gateway.metric("wtproxy_sessions_active") == 1

The fixture `deployment` is a `Deployment` for one test, and `shared_deployment` one for a module.
`local` is what `Deployment.local_peers` gives: clients and backends on the test's own event loop.
"""

from tests.support.real.commands import (
    Gateway,
    Wtproxy,
    events,
    listener_ports,
    log_fields,
    run_probe,
    run_wtproxy,
)
from tests.support.real.deployment import Deployment, upstream
from tests.support.real.local import DialFailed, open_local_peers
from tests.support.real.ports import absent_port, free_port, silent_port, tcp_only_port
from tests.support.real.processes import TIMEOUT, Process
from tests.support.real.waiting import eventually, wait_until

__all__ = [
    "TIMEOUT",
    "Deployment",
    "DialFailed",
    "Gateway",
    "Process",
    "Wtproxy",
    "absent_port",
    "events",
    "eventually",
    "free_port",
    "listener_ports",
    "log_fields",
    "open_local_peers",
    "run_probe",
    "run_wtproxy",
    "silent_port",
    "tcp_only_port",
    "upstream",
    "wait_until",
]

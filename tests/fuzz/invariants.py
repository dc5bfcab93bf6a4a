"""What must hold of a gateway after any input."""

import logging
from contextlib import contextmanager

from tests.support.memory import Simulation
from wtproxy.core.limits import Limits
from wtproxy.log import logger

#: So low that a short input can reach them.
_LIMITS = Limits(
    stream_window=4096, session_window=8192, streams=5, sessions_per_connection=2, early_streams=2
)
#: Whether a gateway must also serve a new session afterwards. That takes a third of a run, so the
#: fuzzer leaves it to the replay of its corpus.
opens_new_session = True


def silence_logs():
    logger.addHandler(logging.NullHandler())
    logging.getLogger("quic").setLevel(logging.CRITICAL)


def run_noting_input(target, data):
    try:
        return target.run(data)
    except Exception as error:
        error.add_note(f"the input was {data!r}")
        raise


@contextmanager
def gateway_under_attack(client_hop, backend_hop):
    """Yield a simulation, its gateway and its server. They must end up working and empty."""
    bugs = []

    class Collector(logging.Handler):
        def emit(self, record):
            bugs.extend(record.exc_info[1:2] if record.exc_info else ())

    logger.addHandler(collector := Collector())
    try:
        sim = Simulation()
        backend = sim.start_server(backend_hop)
        upstream = sim.upstream(backend.address, backend_hop)
        gateway = sim.start_gateway(upstream, client_hop, limits=_LIMITS)
        yield sim, gateway, backend
        sim.settle()
        if not bugs:
            _check_recovery(sim, gateway, backend)
    finally:
        logger.removeHandler(collector)
        if bugs:
            raise bugs[0]


def _check_recovery(sim, gateway, backend):
    # A connection that is still being dialled is in no list, until it is ready or times out.
    for wait in gateway.config.timeouts.connect, 0:
        for connection in (*gateway.acceptor.connections, *gateway.upstream_connections):
            connection.close()
        sim.run(wait)
        sim.settle()
    assert not gateway.transactions
    assert gateway.context.counters.buffered == 0
    if opens_new_session:
        link = sim.join(backend, gateway.address, "websocket")
        link.client.open(b"still there?")
        sim.settle()
        assert link.backend.accepted[0].data == b"still there?"

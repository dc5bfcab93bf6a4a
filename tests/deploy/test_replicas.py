"""Two replicas behind the shipped nginx configuration, one of which is drained under traffic."""

import signal
from collections import Counter

import trio
import yaml

from tests.deploy.shipped import adapted
from tests.support.real import DialFailed, events, eventually, free_port, upstream
from tests.support.real.nginx import start_nginx
from wtproxy.session.events import Draining

ROUND = 100_000
#: Where nginx connects from, so that it can be told from the client at 127.0.0.1.
BALANCER = "127.0.0.10"


def start(deployment, backend):
    keys = yaml.safe_load(
        adapted(
            "nginx/replica.yaml",
            {"0.0.0.0:8443": "127.0.0.1:0", "10.0.0.10": BALANCER, "tls/": "", "9901": 0},
        )
    )
    keys["upstreams"] = {"app": upstream(backend.port)}
    replicas = [deployment.gateway(f"{name}.yaml", **keys) for name in "ab"]
    port = free_port()
    changes = {
        "10.0.0.11:8443": f"127.0.0.1:{replicas[0].port}",
        "10.0.0.12:8443": f"127.0.0.1:{replicas[1].port}",
        "listen 443": f"listen 127.0.0.1:{port}",
        "stream {": f"stream {{ proxy_bind {BALANCER};",
        "131072": 1024,
        "65536": 512,
        "worker_processes auto": "worker_processes 2",
    }
    start_nginx(deployment, adapted("nginx/nginx.conf", changes), port)
    return port, *replicas


class User:
    """Echoes without pause, and moves to a new session when asked to leave."""

    def __init__(self, local, port, protocol):
        self._local, self._port, self.protocol = local, port, protocol
        self.rounds = self.moves = 0
        self.stopping = self._asked_to_leave = False

    async def run(self):
        while not self.stopping:
            probe = await self._open()
            while not (self.stopping or self._asked_to_leave):
                await probe.echo(ROUND)
                self.rounds += 1
            await probe.echo(ROUND)  # a whole round on a replica that is draining
            self.rounds += 1
            probe.session.close()
            self.moves += self._asked_to_leave

    async def _open(self):
        self._asked_to_leave = False
        # nginx tries the next replica for TCP. For UDP only the client can.
        for tries_left in reversed(range(5 if self.protocol == "h3" else 1)):
            try:
                probe = await self._local.session(self._port, self.protocol, f"/{self.protocol}")
                break
            except DialFailed as error:
                if not tries_left or "refused" not in str(error):
                    raise
        deliver = probe.session.handler

        def notice(event):
            self._asked_to_leave |= event == Draining()
            deliver(event)

        probe.session.handler = notice
        return probe


async def test_one_replica_is_drained_under_traffic_and_no_byte_is_lost(
    deployment, shared_deployment, local
):
    port, leaving, staying = start(deployment, backend := shared_deployment.backend())
    users = [User(local, port, protocol) for protocol in ["h3"] * 4 + ["h2"] * 4]
    async with trio.open_nursery() as nursery:
        for user in users:
            nursery.start_soon(user.run)
        await eventually(lambda: all(user.rounds for user in users))
        moving = Counter(session["client_carriage"] for session in leaving.sessions())
        assert moving == {"h3": 2, "h2": 2}
        leaving.send_signal(signal.SIGTERM)
        assert await trio.to_thread.run_sync(leaving.wait) == 0
        await eventually(lambda: len(staying.sessions()) == len(users))
        for user in users:
            user.stopping = True

    await eventually(lambda: len(events(staying, "session")) == len(users))
    lines = events(leaving, "session") + events(staying, "session")
    assert Counter(user.protocol for user in users if user.moves) == moving
    assert {(line["outcome"], line["by"]) for line in lines} == {("closed", "client")}
    for direction in "bytes_up", "bytes_down":
        assert sum(int(line[direction]) for line in lines) == ROUND * sum(u.rounds for u in users)
    seen = {(each.path, dict(each.fields)[b"x-forwarded-for"]) for each in backend.requests}
    assert seen == {(b"/h2", b"127.0.0.1"), (b"/h3", BALANCER.encode())}

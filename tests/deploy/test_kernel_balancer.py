"""Two replicas behind the shipped nftables rules, one of which leaves under traffic."""

import signal
from collections import Counter

import pytest
import yaml

from tests.deploy.clients import ROUND, Client, running
from tests.deploy.hosts import CLIENT, ROUTER, Hosts
from tests.deploy.shipped import adapted, passes
from tests.support.real import events, upstream, wait_until


class Staying(Client):
    """Keeps its session until it is asked to leave, and then for three more rounds."""

    async def use(self, probe):
        while not (self.stopping or self.asked_to_leave):
            await self.echo(probe)
        for _ in range(3):
            await self.echo(probe)
        probe.session.close()


class Passing(Client):
    """Makes a new connection for each round."""

    async def use(self, probe):
        await self.echo(probe)
        probe.session.close()


@pytest.fixture
def hosts():
    with Hosts() as hosts:
        yield hosts


def test_addresses_survive_and_a_replica_leaves_with_no_client_refused(hosts, deployment):
    backend = deployment.backend(host=ROUTER)
    keys = yaml.safe_load(adapted("nftables/replica.yaml", {"tls/": ""}))
    keys["upstreams"] = {"app": upstream(servers=[f"{ROUTER}:{backend.port}"])}
    path = deployment.write(**keys)
    leaving, staying = (hosts.start_replica(deployment, "run", path) for _ in range(2))

    def load_rules(changes):
        rules = deployment.directory / "balancer.nft"
        rules.write_text(adapted("nftables/balancer.nft", changes))
        passes(hosts.nft, "-f", rules)

    def each_does(clients, more):
        goals = [(client, client.rounds + more) for client in clients]
        wait_until(lambda: all(client.rounds >= goal for client, goal in goals), staying)

    def is_empty():
        return not staying.sessions()

    users = [Staying(protocol) for protocol in ["h3", "h2"] * 4]
    newcomers = [Passing("h3"), Passing("h2")]
    load_rules({})
    hosts.set_client_ports(20_000, 29_999)
    with running(users, hosts, deployment, is_empty):
        each_does(users, 1)
        moving = Counter(session["client_carriage"] for session in leaving.sessions())
        assert moving == {"h3": 2, "h2": 2}
        with running(newcomers, hosts, deployment, lambda: len(staying.sessions()) == len(users)):
            each_does(newcomers, 2)
            load_rules({f"first = {leaving.address}": f"first = {staying.address}"})
            # To the kernel, a UDP client with an earlier one's address and port is the same flow.
            hosts.set_client_ports(30_000, 39_999)
            each_does(users + newcomers, 3)
            assert [user.sessions for user in users] == [1] * len(users)
            leaving.send_signal(signal.SIGTERM)
            assert leaving.wait() == 0
            each_does(users + newcomers, 3)

    clients = users + newcomers
    opened = sum(client.sessions for client in clients)
    wait_until(
        lambda: len(events(leaving, "session") + events(staying, "session")) == opened, staying
    )
    lines = events(leaving, "session") + events(staying, "session")
    assert Counter(user.protocol for user in users if user.sessions > 1) == moving
    assert {(line["outcome"], line["by"]) for line in lines} == {("closed", "client")}
    for direction in "bytes_up", "bytes_down":
        assert sum(int(line[direction]) for line in lines) == ROUND * sum(c.rounds for c in clients)
    seen = {(each.path, dict(each.fields)[b"x-forwarded-for"]) for each in backend.requests}
    assert seen == {(b"/h2", CLIENT.encode()), (b"/h3", CLIENT.encode())}

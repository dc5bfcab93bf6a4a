"""deploy/kubernetes on Kubernetes' own programs. Only `make cluster` runs this file."""

import json
import os
from pathlib import Path

import pytest

from tests.deploy.clients import Client, running
from tests.deploy.cluster import NAMESPACE, Cluster, Node
from tests.deploy.hosts import CLIENT, PUBLIC, ROUTER, Hosts
from tests.deploy.pods import prerequisites
from tests.deploy.shipped import adapted, passes
from tests.support.real import events, wait_until
from wtproxy.apps.checks import CheckFailed

MANIFESTS, CERTIFICATE = "kubernetes/wtproxy.yaml", "kubernetes/certificate.yaml"
UNKNOWN_FIELD = "field not declared in schema"
CLOSED_BY_DRAIN = "the server closed the session: 4001 restarting"


class Page(Client):
    """Like a page in a browser, it is blind to a drain and reconnects when its session ends."""

    def __init__(self, protocol):
        super().__init__(protocol)
        self.endings = []

    async def use(self, probe):
        try:
            while not self.stopping:
                await self.echo(probe)
        except CheckFailed as error:
            self.endings.append(str(error))


@pytest.fixture
def hosts():
    with Hosts() as hosts:
        yield hosts


@pytest.fixture
def cluster(hosts, deployment):
    return Cluster(deployment)


def refusal(cluster, name, changes):
    result = cluster.try_to_apply(adapted(name, changes))
    assert result.returncode != 0
    return result.stderr


def test_the_api_server_takes_the_manifests_and_refuses_them_when_spoiled(cluster):
    cluster.apply(adapted(MANIFESTS, {}))
    assert UNKNOWN_FIELD in refusal(cluster, MANIFESTS, {"minReadySeconds": "minReady"})
    assert "PodSecurity" in refusal(cluster, MANIFESTS, {"drop: [ALL]": "drop: []"})


def test_the_certificate_fits_the_definition_of_cert_manager(request):
    if not (definitions := os.environ.get("CERT_MANAGER_CRDS")):
        pytest.skip("CERT_MANAGER_CRDS does not name a file of cert-manager's definitions")
    cluster = request.getfixturevalue("cluster")
    cluster.kubectl("create", "-f-", text=Path(definitions).read_text())
    wait_until(lambda: cluster.attempt("get", "certificates").returncode == 0, cluster.api)
    cluster.apply(adapted(CERTIFICATE, {}))
    assert UNKNOWN_FIELD in refusal(cluster, CERTIFICATE, {"dnsNames": "names"})
    assert "Unsupported value" in refusal(cluster, CERTIFICATE, {"ECDSA": "DSA"})


class Service:
    """The manifests with these changes, and shorter timeouts, serving at the public address."""

    def __init__(self, cluster, hosts, deployment, changes):
        self.backend = deployment.backend(host=ROUTER)
        changes = {
            "backend.default.svc.cluster.local:4433": f"{ROUTER}:{self.backend.port}",
            "ca.crt}": "ca.crt, server_name: localhost}",
            "drain_delay: 15s, drain: 60s": "drain_delay: 5s, drain: 6s, idle: 6s",
            **changes,
        }
        cluster.start_controllers()
        cluster.apply(*prerequisites(deployment.certificate), adapted(MANIFESTS, changes))
        cluster.set_status("service/wtproxy", {"loadBalancer": {"ingress": [{"ip": PUBLIC}]}})
        self.cluster, self.node = cluster, Node(cluster, hosts, deployment)

        def both_are_balanced():
            rules = passes(hosts.nft, "list", "ruleset")
            return all(word in rules for word in (PUBLIC, "10.0.0.11", "10.0.0.12"))

        self.until(both_are_balanced)

    def until(self, condition):
        def check():
            self.node.step()
            return condition()

        wait_until(check, self.cluster.api)

    def pods(self):
        return {pod["metadata"]["name"] for pod in self.cluster.items("pods")}

    def roll_out(self, pages):
        """Replace both pods, once each of the pages has a session and until it has a new one."""
        self.until(lambda: all(page.rounds for page in pages))
        old = self.pods()
        self.cluster.kubectl("rollout", "restart", "deployment/wtproxy")
        self.until(lambda: not old <= self.pods())
        self.until(lambda: not old & self.pods())
        self.until(lambda: all(page.sessions > 1 for page in pages))
        return [self.node.replicas[name] for name in old]


def test_a_rollout_drains_every_session_and_refuses_no_client(cluster, hosts, deployment):
    service = Service(cluster, hosts, deployment, {})
    pages = [Page(protocol) for protocol in ["h3", "h2"] * 4]
    with running(pages, hosts, deployment):
        old = service.roll_out(pages)

    assert {ending for page in pages for ending in page.endings} == {CLOSED_BY_DRAIN}
    assert {line["outcome"] for each in old for line in events(each, "session")} == {"closed"}
    seen = {(each.path, dict(each.fields)[b"x-forwarded-for"]) for each in service.backend.requests}
    assert seen == {(b"/h2", CLIENT.encode()), (b"/h3", CLIENT.encode())}


def test_with_readyz_as_the_probe_kube_proxy_cuts_quic_sessions(cluster, hosts, deployment):
    probe = "readinessProbe:\n            httpGet: {path: "
    service = Service(cluster, hosts, deployment, {f"{probe}/healthz": f"{probe}/readyz"})
    quic, tcp = pages = [Page("h3"), Page("h2")]
    with running(pages, hosts, deployment):
        service.roll_out(pages)

    assert quic.endings[0] != CLOSED_BY_DRAIN
    assert set(tcp.endings) == {CLOSED_BY_DRAIN}


def test_only_one_pod_at_a_time_may_be_evicted(cluster, hosts, deployment):
    service = Service(cluster, hosts, deployment, {})
    service.until(lambda: cluster.items("poddisruptionbudgets")[0]["status"]["disruptionsAllowed"])

    def evict(name):
        eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}}
        path = f"/api/v1/namespaces/{NAMESPACE}/pods/{name}/eviction"
        return cluster.attempt("create", f"--raw={path}", "-f-", text=json.dumps(eviction))

    first, second = map(evict, service.pods())
    assert first.returncode == 0, first.stderr
    assert "disruption budget" in second.stderr

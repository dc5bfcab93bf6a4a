"""A running gateway still has a release's admin routes, metrics and log lines."""

import ast
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

import wtproxy
from tests.compatibility.records import RELEASES, each_release, read
from tests.compatibility.traffic import observe

pytestmark = each_release

#: These need a fault that is slow or awkward to cause, so they are looked for in the source.
UNPROVOKED_EVENTS = {
    "accept_failed",
    "acme_failed",
    "acme_issued",
    "admin_action",
    "admin_refused",
    "certificates_renewed",
    "congestion_control_refused",
    "dns_failed",
    "internal_error",
    "qlog_failed",
    "traces_failed",
    "upgrade_failed",
    "upgraded",
    "worker_hung",
}
UNPROVOKED_FIELDS = {"hint"}


@pytest.fixture(scope="module")
def observed(shared_deployment):
    routes = {route for release in RELEASES for route in read(release / "admin-routes.yaml")}
    return observe(shared_deployment, routes)


@pytest.fixture(scope="module")
def words():
    """Every string and keyword argument in the source."""
    trees = (ast.parse(path.read_text()) for path in Path(wtproxy.__file__).parent.rglob("*.py"))
    nodes = [node for tree in trees for node in ast.walk(tree)]
    keywords = {node.arg for node in nodes if isinstance(node, ast.keyword)}
    return keywords | {node.value for node in nodes if isinstance(node, ast.Constant)}


def test_admin_routes_answer(release, observed):
    routes = read(release / "admin-routes.yaml")
    found = {route: observed.answers[route][:2] for route in routes}
    assert found == {route: (200, media_type) for route, media_type in routes.items()}


def test_metrics_have_their_types_and_labels(release, observed):
    found = {}
    for family in text_string_to_metric_families(observed.answers["/metrics"][2]):
        labels = {label for sample in family.samples for label in sample.labels} - {"le"}
        found[family.name + "_total" * (family.type == "counter")] = family.type, labels
    metrics = read(release / "metrics.yaml")
    wanted = {name: (each["type"], set(each["labels"])) for name, each in metrics.items()}
    assert {name: found.get(name) for name in wanted} == wanted


def test_events_are_logged_with_their_fields(release, observed, words):
    missing = {}
    for event, fields in read(release / "log-events.yaml").items():
        if event in UNPROVOKED_EVENTS:
            absent = {event, *fields} - words
        else:
            seen = {field for line in observed.lines if line["event"] == event for field in line}
            absent = {"time", "level", *fields} - seen - (UNPROVOKED_FIELDS & words)
        if absent:
            missing[event] = absent
    assert missing == {}

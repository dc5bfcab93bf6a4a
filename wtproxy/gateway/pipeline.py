"""The phases that every session and every ordinary request passes through, in order."""

from collections.abc import Mapping

from wtproxy.config import Config
from wtproxy.gateway.phases.admit import Admit, Occupancy
from wtproxy.gateway.phases.authorize import authorize
from wtproxy.gateway.phases.connect import connect
from wtproxy.gateway.phases.record import Record
from wtproxy.gateway.phases.relay import Relay
from wtproxy.gateway.phases.respond import respond
from wtproxy.gateway.phases.rewrite import Rewrite
from wtproxy.gateway.phases.route import FindRoute
from wtproxy.gateway.stats import Stats
from wtproxy.gateway.transaction import Pipeline
from wtproxy.gateway.upstream import Upstream


def build_pipeline(
    config: Config,
    upstreams: Mapping[str, Upstream],
    occupancy: Occupancy,
    stats: Stats,
    instance: bytes,
) -> Pipeline:
    """Each configuration gets its own, and a transaction keeps the one that it began with."""
    return Pipeline(
        phases=(
            Admit(occupancy),
            FindRoute(config.routes, upstreams, instance),
            authorize,
            Rewrite(instance),
            connect,
            respond,
            Relay(stats),
        ),
        record=Record(stats, config.log),
    )

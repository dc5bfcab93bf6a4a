"""What the gateway has done, in plain numbers. `wtproxy.ops.metrics` names them."""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field

from wtproxy.core.failure import Cause
from wtproxy.relay.traffic import Traffic
from wtproxy.wire.dialects import Version

SETUP_BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0)


@dataclass(slots=True)
class Histogram:
    #: By the index of the first bound that is not exceeded.
    counts: Counter[int] = field(default_factory=Counter)
    total: float = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(SETUP_BOUNDS, seconds)] += 1
        self.total += seconds


@dataclass(slots=True)
class Stats:
    #: Sessions that have ended, by route, client's carriage, upstream's carriage and outcome.
    sessions: Counter[tuple[str, str, str, str]] = field(default_factory=Counter)
    #: Ordinary requests that have ended, by route, the two HTTP versions and class of status.
    requests: Counter[tuple[str, str, str, str]] = field(default_factory=Counter)
    #: The traffic of the sessions that have ended.
    up: Traffic = field(default_factory=Traffic)
    down: Traffic = field(default_factory=Traffic)
    setup: Histogram = field(default_factory=Histogram)
    upstream_connections: Counter[Version] = field(default_factory=Counter)
    upstream_failures: Counter[tuple[str, Cause]] = field(default_factory=Counter)

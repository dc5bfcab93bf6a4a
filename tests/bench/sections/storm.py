"""Many clients that connect at the same moment, while a few players are already in.

There is no row without a proxy: it would measure the size of the backend's socket buffer.
"""

import time
from dataclasses import dataclass, replace

from tests.bench.measure import LEAD_IN, Stand
from tests.bench.report import Target, median, p50, p99, percent_lost, print_rounds
from tests.bench.subjects import ENVOY, GATEWAYS, TREE

BYSTANDERS = 5
#: Seconds after which clients that are still outside give up.
PATIENCE = 40


@dataclass(frozen=True)
class StormStand(Stand):
    #: A process apart from the bystanders', so that its handshakes do not hold up their reading.
    newcomers: Stand

    def storm(self, clients, patience):
        """Return the bystanders' round, which lasts as long as the storm. `extra` has the rest."""
        self.newcomers.load.call("start", "storm", clients)
        self.load.call("start", "game", BYSTANDERS)
        time.sleep(LEAD_IN)
        entries = []

        def let_in():
            entries.append(
                self.newcomers.measure(lambda: self.newcomers.load.call("wait", patience))
            )

        return replace(self.measure(let_in), extra={"newcomers": entries[0]})


def _build(rig, subject):
    server = subject.start(rig)
    return StormStand(server, rig.deno_load(server), Stand(server, rig.deno_load(server)))


def _admitted(each):
    return each.extra["newcomers"].count


def _storm(bench, keys, clients, rounds):
    found = {subject.key: [] for subject in bench.among(keys)}
    for subject in (bench.rounds or rounds) * bench.among(keys):
        with bench.stand(subject, _build) as stand:
            found[subject.key].append(stand.storm(clients, bench.seconds or PATIENCE))
    columns = {
        "Bystanders' round trip p50, ms": p50,
        "p99": p99,
        "% lost": percent_lost,
        "Got in": _admitted,
        "The last after, s": lambda each: each.extra["newcomers"].percentile(100) / 1e3,
        "Failed tries": lambda each: each.extra["newcomers"].extra["retries"],
    }
    print_rounds(f"{clients:,} clients connect at once", found, columns)
    return found.get(TREE)


def bystander(bench):
    def p99_of_all(each):
        """A datagram that was lost is later than any that arrived."""
        return replace(each, times=each.times + each.lost * [float("inf")]).percentile(99)

    clients = bench.clients or 500
    own = _storm(bench, (*GATEWAYS, ENVOY), clients, rounds=2)
    what = f"A bystander's p99 while {clients:,} clients connect, ms"
    return [Target(what, median(own, p99_of_all), 100)]


def crowd(bench):
    clients = bench.clients or 1500
    own = _storm(bench, [TREE], clients, rounds=1)
    fewest = min(map(_admitted, own)) if own else None
    return [Target(f"Clients that get in, of {clients:,} at once", fewest, clients, at_least=True)]


FIGURES = bystander, crowd

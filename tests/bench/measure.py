"""Puts a load on a path, and takes readings round by round."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

#: Thousands of idle sessions take a while to set up.
PATIENCE = 300


@dataclass(frozen=True)
class Round:
    """One node's part in one round."""

    seconds: float
    #: MiB, datagrams or sessions.
    count: float
    lost: int
    #: Round trips, in milliseconds.
    trips: list[float]
    cpu: float
    memory: int
    memory_before_load: int

    @property
    def rate(self):
        return self.count / self.seconds

    @property
    def cpu_each(self):
        return self.cpu / self.count if self.count else math.inf

    def trip(self, percentile):
        """If none came back, the round's own length is the least that one took."""
        trips = sorted(self.trips) or [1e3 * self.seconds]
        return trips[math.ceil(len(trips) * percentile / 100) - 1]


@dataclass(frozen=True)
class Bench:
    new_rig: Callable
    rounds: int
    seconds: float

    def measure(self, path, work, **options):
        """Return the rounds of each node that the path watches, by its name."""
        options = {
            "work": work,
            "rounds": self.rounds,
            "seconds": self.seconds,
            "warm_up": 1,
            "clients": 1,
            "idle_sessions": 0,
            "idle_streams": 0,
            **options,
        }
        with self.new_rig() as rig:
            entrance, nodes = path(rig)
            at_rest = {name: node.memory() for name, node in nodes.items()}
            load = rig.load(entrance, **options)
            rounds, before = {name: [] for name in nodes}, {}
            for number in range(options["rounds"] + 1):
                done = load.find(partial(_read_round, number), f"round {number}", PATIENCE)
                cpu = {name: node.cpu() for name, node in nodes.items()}
                for name in before:
                    spent, memory = cpu[name] - before[name], nodes[name].memory()
                    rounds[name].append(
                        Round(**done, cpu=spent, memory=memory, memory_before_load=at_rest[name])
                    )
                before = cpu
            rig.check_logs()
        return rounds


def _read_round(number, line):
    if line.startswith(f'{{"number":{number},'):
        return {key: value for key, value in json.loads(line).items() if key != "number"}
    return None

"""Puts a load on each subject, and takes readings round by round."""

import contextlib
import math
import sys
import time
from dataclasses import dataclass

from tests.bench.rig import Rig, Server
from tests.bench.subjects import KEYS, Subject

#: Seconds for which a work runs before a round begins.
LEAD_IN = 0.3


@dataclass(frozen=True)
class Round:
    seconds: float
    #: The datagrams, frames, sessions or MiB that arrived.
    count: float
    lost: int
    #: How long each took, in milliseconds.
    times: list[float]
    #: Figures that only this work has.
    extra: dict
    #: The share of a core that the subject used.
    cores: float

    @property
    def rate(self):
        return self.count / self.seconds

    @property
    def cpu_ms_each(self):
        return 1e3 * self.cores / self.rate if self.count else math.inf

    @property
    def percent_lost(self):
        return 100 * self.lost / (self.count + self.lost) if self.count else 100

    def percentile(self, percent):
        """Of those that arrived."""
        times = sorted(self.times) or [math.inf]
        return times[math.ceil(len(times) * percent / 100) - 1]


@dataclass(frozen=True)
class Stand:
    """A running subject, and the load that is aimed at it."""

    server: Server
    load: object

    def run(self, work, count, seconds, lead_in=LEAD_IN):
        """Run one round of a work of js/load.mjs, with `count` clients."""
        self.load.call("start", work, count)
        time.sleep(lead_in)
        return self.measure(lambda: time.sleep(seconds))

    def measure(self, wait):
        """Take a round of the work that has been started. It lasts until `wait` returns."""
        self.load.call("begin")
        began, cpu = time.monotonic(), self.server.cpu()
        wait()
        cores = (self.server.cpu() - cpu) / (time.monotonic() - began)
        self.load.call("end")
        return Round(**self.load.call("result"), cores=cores)

    def settle(self):
        """Wait until the subject has worked off its backlog, which would slow the next one."""
        for _ in range(100):
            cpu = self.server.cpu()
            time.sleep(0.05)
            if self.server.cpu() - cpu < 0.01:
                return


def on_loopback(rig, subject, carriage="h3", load=Rig.deno_load):
    server = subject.start(rig)
    return Stand(server, load(rig, subject.entrance(rig, server, carriage)))


@dataclass(frozen=True)
class Bench:
    """The choices of the command line. Where one is None, each figure has its own."""

    subjects: list[Subject]
    rounds: int | None = None
    seconds: float | None = None
    clients: int | None = None
    show_pids: bool = False
    plot: bool = False

    def among(self, keys=KEYS):
        return [subject for subject in self.subjects if subject.key in keys]

    @contextlib.contextmanager
    def stand(self, subject, build=on_loopback, **options):
        with Rig() as rig:
            stand = build(rig, subject, **options)
            if self.show_pids:
                print(f"{subject.key} has pid {stand.server.process.pid}", file=sys.stderr)
            yield stand

    @contextlib.contextmanager
    def stands(self, keys=KEYS, **options):
        """All of these subjects at once, by their keys."""
        with contextlib.ExitStack() as running:
            yield {
                subject.key: running.enter_context(self.stand(subject, **options))
                for subject in self.among(keys)
            }

    def in_turns(self, stands, work, count, rounds=5, seconds=1):
        """Return each subject's rounds. They take turns, because a machine's speed drifts."""
        found = {key: [] for key in stands}
        for _ in range(self.rounds or rounds):
            for key, stand in stands.items():
                found[key].append(stand.run(work, count, self.seconds or seconds))
                stand.settle()
        return found

    def compare(self, work, count, keys=KEYS, rounds=5, seconds=1, **options):
        """Start these subjects, warm them up, and measure them in turns."""
        with self.stands(keys, **options) as stands:
            warm_up(stands, work, count)
            return self.in_turns(stands, work, count, rounds, seconds)


def warm_up(stands, work, count):
    for stand in stands.values():
        stand.run(work, count, seconds=0.5)
        stand.settle()

"""What every connection and session is given."""

from dataclasses import dataclass, field

from wtproxy.session.limits import Limits, Timeouts
from wtproxy.session.scheduler import Scheduler, Timer
from wtproxy.session.tally import Tally


@dataclass(frozen=True, slots=True)
class Context:
    scheduler: Scheduler
    limits: Limits = field(default_factory=Limits)
    timeouts: Timeouts = field(default_factory=Timeouts)
    tally: Tally = field(default_factory=Tally)

    def timer(self) -> Timer:
        return Timer(self.scheduler)

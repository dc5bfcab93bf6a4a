"""Figures and targets, as Markdown."""

import statistics
from dataclasses import dataclass


def median(rounds, read):
    return statistics.median(map(read, rounds))


def number(value):
    """Three significant digits, and no exponent."""
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}" if value else "0"


def spread(rounds, read):
    values = [read(each) for each in rounds]
    return f"{number(statistics.median(values))} ({number(min(values))} to {number(max(values))})"


def table(title, header, rows):
    lines = ["| " + " | ".join(row) + " |" for row in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    return "\n".join([f"### {title}", "", *lines, ""])


@dataclass(frozen=True)
class Target:
    what: str
    value: float
    bound: float
    at_least: bool = False

    @property
    def met(self):
        return self.value >= self.bound if self.at_least else self.value <= self.bound

    @property
    def row(self):
        bound = f"{'at least' if self.at_least else 'at most'} {self.bound:.3g}"
        return self.what, bound, number(self.value), "met" if self.met else "**missed**"


def targets_table(targets):
    return table("Targets", ("Figure", "Target", "Measured", ""), [each.row for each in targets])

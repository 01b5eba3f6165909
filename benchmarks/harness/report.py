"""What a part is given, and what it gives back."""

import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

Value = TypeVar("Value")


class Failed(Exception):
    """The work was not done, or was done wrongly, so there is no figure."""


@dataclass(frozen=True)
class Plan:
    """`folder` is empty, and is deleted after the part."""

    folder: Path
    quick: bool
    long: bool = False

    def size(self, full: Value, quick: Value) -> Value:
        return quick if self.quick else full

    @property
    def runs(self) -> int:
        return self.size(3, 1)


@dataclass(frozen=True)
class Row:
    what: str
    measured: str
    target: str = ""
    met: bool | None = None

    def __str__(self) -> str:
        verdict = {True: "met", False: "**missed**", None: ""}[self.met]
        return f"| {self.what} | {self.measured} | {self.target} | {verdict} |"


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def median_row(what: str, runs: Iterable[float], unit: str) -> Row:
    """The median of several runs, with their range."""
    values = sorted(runs)
    spread = f" ({figure(values[0])} to {figure(values[-1])})" if len(values) > 1 else ""
    return Row(what, f"{figure(statistics.median(values))} {unit}{spread}")


def at_most(what: str, runs: Iterable[float], limit: float, unit: str) -> Row:
    values = list(runs)
    met = statistics.median(values) <= limit
    return Row(what, median_row(what, values, unit).measured, f"≤ {limit:g} {unit}", met)


def at_least(what: str, runs: Iterable[float], limit: float, unit: str) -> Row:
    values = list(runs)
    met = statistics.median(values) >= limit
    return Row(what, median_row(what, values, unit).measured, f"≥ {limit:g} {unit}", met)


def ratios(ours: Iterable[float], theirs: Iterable[float]) -> list[float]:
    """Run by run, since neighbours in time met the same machine."""
    return [one / other for one, other in zip(ours, theirs, strict=True)]


def nothing_lost(what: str, samples: int) -> Row:
    return Row(what, f"{samples:,}", "0", samples == 0)

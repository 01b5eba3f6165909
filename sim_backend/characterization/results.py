"""What a bench test finds: figures beside the paper's, and plots."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from numpy.typing import ArrayLike

Basis: TypeAlias = Literal["predicted", "calibrated", "entered", "check"]
Verdict: TypeAlias = Literal["pass", "miss", "contradicted"]


@dataclass(frozen=True, slots=True)
class Target:
    """A published figure, and the measurements from `low` to `high` that reproduce it."""

    value: float
    low: float
    high: float
    tolerance: str

    def admits(self, measured: float) -> bool:
        return math.isfinite(measured) and self.low <= measured <= self.high


def near(value: float, *, percent: float = 10) -> Target:
    slack = abs(value) * percent / 100
    return Target(value, value - slack, value + slack, f"±{percent:g}%")


def near_db(value: float) -> Target:
    """Within 10% as an amplitude. Ten percent of the number of decibels would let far more through."""
    slack = 20 * math.log10(1.1)
    return Target(value, value - slack, value + slack, f"±{slack:.2f} dB")


def at_most(value: float) -> Target:
    return Target(value, -math.inf, value, "at most")


def at_least(value: float) -> Target:
    return Target(value, value, math.inf, "at least")


@dataclass(frozen=True, slots=True)
class Conflict:
    """Why the paper's other figures rule one out, and what the twin must give in its place."""

    reason: str
    instead: Target


@dataclass(frozen=True, slots=True)
class Result:
    """One row of the table. `place` is where the paper gives the figure, and `condition` how it was measured.

    `basis` is "predicted" if no parameter was set from the figure, "calibrated" if one was fitted to it,
    "entered" if the figure is itself a parameter, and "check" if the bound is this project's and not a
    paper's. A row that `repeats` a figure of another row or paper is not counted again.
    """

    name: str
    paper: Target
    measured: float
    unit: str
    basis: Basis
    place: str = ""
    condition: str = ""
    _: KW_ONLY
    note: str = ""
    conflict: Conflict | None = None
    repeats: bool = False

    @property
    def verdict(self) -> Verdict:
        if self.paper.admits(self.measured):
            return "pass"
        return "contradicted" if self.conflict and self.conflict.instead.admits(self.measured) else "miss"

    @property
    def counted(self) -> bool:
        """Whether agreement would count as a figure reproduced."""
        return self.basis in ("predicted", "calibrated") and not self.repeats

    @property
    def where(self) -> str:
        return ": ".join(filter(None, (self.place, self.condition)))

    @property
    def remark(self) -> str:
        return " ".join(filter(None, (self.conflict.reason if self.conflict else "", self.note)))

    def cells(self) -> tuple[str, ...]:
        """Figure, paper, measured, tolerance, basis and verdict, as a table shows them."""
        paper = f"{self.paper.value:.6g} {self.unit}".strip()
        measured = f"{self.measured:.{5 if abs(self.measured) >= 100 else 4}g} {self.unit}".strip()
        return (
            self.name,
            paper,
            measured,
            self.paper.tolerance,
            self.basis + " (repeat)" * self.repeats,
            self.verdict,
        )

    def to_json(self) -> dict[str, Any]:
        numbers = {
            "paper": self.paper.value,
            "measured": self.measured,
            "low": self.paper.low,
            "high": self.paper.high,
        }
        return {
            "name": self.name,
            **{key: float(value) if math.isfinite(value) else None for key, value in numbers.items()},
            "unit": self.unit,
            "tolerance": self.paper.tolerance,
            "basis": self.basis,
            "verdict": self.verdict,
            "note": self.remark,
            "place": self.place,
            "condition": self.condition,
            "counted": self.counted,
        }


def tally(results: Sequence[Result]) -> dict[str, int]:
    """Each row falls under one heading. Only the first two are figures reproduced."""
    counts = dict.fromkeys(
        ("predicted", "calibrated", "contradicted", "missed", "entered", "check", "repeat"), 0
    )
    for result in results:
        if result.verdict == "miss":
            counts["missed"] += 1
        elif result.repeats:
            counts["repeat"] += 1
        else:
            counts["contradicted" if result.verdict == "contradicted" else result.basis] += 1
    return counts


def summary(results: Sequence[Result]) -> str:
    count, tried = tally(results), sum(result.counted for result in results)
    if not tried:
        return f"{count['missed']} of {len(results)} rows missed. None counts as a figure reproduced"
    return (
        f"{count['predicted'] + count['calibrated']} of {tried} figures reproduced "
        f"({count['predicted']} predicted, {count['calibrated']} calibrated), "
        f"{count['contradicted']} contradicted by the paper itself, {count['missed']} missed. Not counted: "
        f"{count['entered']} entered, {count['check']} of our own checks, {count['repeat']} repeated"
    )


COLUMNS = ("Figure", "Paper", "Measured", "Tolerance", "Basis", "Verdict")


class Curve(NamedTuple):
    label: str
    x: ArrayLike
    y: ArrayLike


@dataclass(frozen=True, slots=True)
class Plot:
    """`log` names the logarithmic axes."""

    title: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    log: Literal["", "x", "y", "xy"] = ""


class Table(NamedTuple):
    """Figures side by side, with no verdict."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str


Findings: TypeAlias = Iterator[Result | Plot | Table]


@dataclass(frozen=True, slots=True)
class Suite:
    """An implant's bench tests, each a function of the seed. `given` are figures that nothing measures."""

    title: str
    paper: str
    tests: Mapping[str, Callable[[int], Findings]]
    given: Sequence[str]


@dataclass(frozen=True, slots=True)
class Section:
    title: str
    results: Sequence[Result]
    plots: Sequence[Plot]
    tables: Sequence[Table] = ()


@dataclass(frozen=True, slots=True)
class Report:
    model: str
    seed: int
    suite: Suite
    sections: Sequence[Section]

    @property
    def results(self) -> list[Result]:
        return [result for section in self.sections for result in section.results]

    @property
    def tables(self) -> list[Table]:
        return [table for section in self.sections for table in section.tables]

    @property
    def misses(self) -> list[Result]:
        return [result for result in self.results if result.verdict == "miss"]

    @property
    def summary(self) -> str:
        return summary(self.results)

    def to_json(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "paper": self.suite.paper,
            "passed": not self.misses,
            "counts": tally(self.results),
            "results": [
                {"test": section.title, **result.to_json()}
                for section in self.sections
                for result in section.results
            ],
            "tables": [table._asdict() for table in self.tables],
            "given": list(self.suite.given),
        }

"""From boluses of known size to an electrode's sensitivity, and from current to concentration."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from implantlab.analysis.binning import Series
from implantlab.analysis.traces import AnalysisError, Piece, Trace, traces_of
from implantlab.signals import Channel, Event, Floats

_LEAST_BINS = 3


@dataclass(frozen=True, slots=True)
class Addition:
    """From `time_s` on, the beaker holds `total_um` more than it did at first."""

    time_s: float
    total_um: float


@dataclass(frozen=True, slots=True, eq=False)
class Calibration:
    """The line `current = intercept + slope_per_um * concentration`, in the channel's `unit`.

    `detection_limit_um` is three times the blank's standard deviation, over the slope.
    `clipped_um` are the concentrations that were left out of the line, because their plateaus clip.
    """

    unit: str
    slope_per_um: float
    intercept: float
    r_squared: float
    detection_limit_um: float
    concentrations_um: Floats
    currents: Floats
    clipped_um: Floats = field(default_factory=lambda: np.zeros(0))

    def concentration_um(self, current: Floats) -> Floats:
        return (current - self.intercept) / self.slope_per_um


def additions(events: Iterable[Event]) -> list[Addition]:
    """The boluses among events: actions and markers whose data has `concentration_um`, and flushes."""
    found, total_um = [], 0.0
    for event in sorted(events, key=lambda event: event.time_s):
        size = event.data.get("concentration_um")
        if event.kind not in ("action", "marker"):
            continue
        if isinstance(size, int | float) and not isinstance(size, bool):
            total_um += size
        elif event.label == "flush_beaker":
            total_um = 0.0
        else:
            continue
        found.append(Addition(event.time_s, total_um))
    return found


def calibrate(current: Series, boluses: Iterable[Addition]) -> Calibration:
    """Fit a line to the first channel's plateaus: the later half of the time before and after each bolus."""
    times_s, values = current.times_s, current.values[:, 0]
    stop_s = current.start_s + len(values) * current.step_s
    given = sorted((b for b in boluses if b.time_s < stop_s), key=lambda bolus: bolus.time_s)
    earlier = [bolus for bolus in given if bolus.time_s <= current.start_s]
    steps = [Addition(current.start_s, earlier[-1].total_um if earlier else 0.0), *given[len(earlier) :]]
    flagged = np.zeros(len(values), dtype=bool) if current.clipped is None else current.clipped[:, 0]
    found = []
    for step, end_s in zip(steps, [*(step.time_s for step in steps[1:]), stop_s], strict=True):
        inside = (times_s >= (step.time_s + end_s) / 2) & (times_s <= end_s - current.step_s / 2)
        if len(plateau := values[inside & ~np.isnan(values)]) >= _LEAST_BINS:
            found.append((step.total_um, plateau, bool(flagged[inside].any())))
    rails = _rails([(total_um, plateau) for total_um, plateau, _ in found])
    clipped = [flag or any(_at(plateau, rail).any() for rail in rails) for _, plateau, flag in found]
    plateaus = [each[:2] for each, clips in zip(found, clipped, strict=True) if not clips]
    clipped_um = np.array([each[0] for each, clips in zip(found, clipped, strict=True) if clips])
    x = np.array([total_um for total_um, _ in plateaus])
    y = np.array([plateau.mean() for _, plateau in plateaus])
    if len(set(x.tolist())) < 2 and len(clipped_um):
        raise AnalysisError(
            f"The current clips the converter at {clipped_um.min():g} µM, which leaves fewer than two "
            "concentrations to fit. Choose a wider range, or smaller boluses."
        )
    if len(set(x.tolist())) < 2:
        raise AnalysisError(
            f"A calibration needs steady current at two or more concentrations, and this span has "
            f"{len(set(x.tolist()))}. Leave some seconds before and after each bolus, and give each a "
            "concentration_um."
        )
    slope = float(np.cov(x, y)[0, 1] / x.var(ddof=1))
    if not slope:
        raise AnalysisError("The current does not follow the boluses. Check the range and the electrode.")
    intercept = float(y.mean() - slope * x.mean())
    r_squared = 1 - float(np.var(y - slope * x) / y.var())
    blank = float(plateaus[int(x.argmin())][1].std(ddof=1))
    limit_um = 3 * max(blank, current.resolution / math.sqrt(12)) / abs(slope)
    return Calibration(current.channels[0].unit, slope, intercept, r_squared, limit_um, x, y, clipped_um)


def _at(values: Floats, level: float) -> NDArray[np.bool_]:
    return np.isclose(values, level, rtol=1e-12, atol=0)


def _rails(plateaus: list[tuple[float, Floats]]) -> list[float]:
    """The levels at which a file clips without saying so.

    Such a level is the highest or the lowest, and is held exactly: for half a plateau although no other
    plateau repeats a value that often, or at two concentrations.
    """
    rails = []
    for pick in (np.max, np.min) if plateaus else ():
        level = float(pick([pick(plateau) for _, plateau in plateaus]))
        held = {total_um for total_um, plateau in plateaus if _at(plateau, level).mean() >= 0.5}
        others = [plateau for total_um, plateau in plateaus if total_um not in held]
        noisy = all(len(np.unique(plateau)) > 0.6 * len(plateau) for plateau in others)
        if others and (len(held) > 1 or (held and noisy)):
            rails.append(level)
    return rails


def concentration(pieces: Iterable[Piece], *, slope_per_um: float, intercept: float = 0.0) -> Iterator[Trace]:
    """A current's blocks or traces in µM, by a calibration's line."""
    for piece in pieces:
        for trace in traces_of(piece):
            channels = tuple(Channel(c.name, "µM", c.scale / slope_per_um) for c in trace.stream.channels)
            segment = replace(trace.segment, stream=replace(trace.stream, channels=channels))
            yield Trace(segment, trace.start, (trace.values - intercept) / slope_per_um)

"""Draws a session's envelope with Matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from implantlab.signals import Floats

_MOST_LABELS = 20
_PREFIXES = {-15: "f", -12: "p", -9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M"}


def draw(
    envelope: Mapping[str, Any],
    *,
    names: Sequence[str],
    events: Sequence[Mapping[str, Any]],
    span_s: tuple[float, float],
    holes_s: Sequence[tuple[float, float]],
    title: str,
    ax: Any,
) -> Any:
    """One trace for each channel, the first on top. Users' text is never read as Matplotlib's mathematics."""
    from matplotlib import pyplot

    if ax is None:
        ax = pyplot.subplots(figsize=(10, min(12, 2.5 + 0.3 * len(names))), layout="constrained")[1]
    times_s = np.array(envelope["times_s"], dtype=np.float64)
    low, high = (np.array(envelope[key], dtype=np.float64) for key in ("minimum", "maximum"))
    # Each bin is a stroke from its lowest to its highest value. A NaN lifts the pen across each hole.
    x, y = np.repeat(times_s, 2), np.stack([low, high], axis=-1).reshape(len(names), -1)
    cuts = np.searchsorted(x, [(start + stop) / 2 for start, stop in holes_s])
    x, y = np.insert(x, cuts, np.nan), np.insert(y, cuts, np.nan, axis=1)
    units = [each["unit"] for each in envelope["channels"]]
    if len(names) == 1:
        factor, unit = _prefixed(float(np.fmax.reduce(np.abs(y[0]), initial=0)), units[0])
        ax.plot(x, y[0] / factor, linewidth=0.6, label=names[0])
        ax.set_ylabel(f"{names[0]} ({unit})", parse_math=False)
    else:
        _stack(ax, x, y, names, units)
    lost_s = [(gap["start_s"], gap["duration_s"]) for gap in envelope["gaps"]]
    lost_s += [(start, stop - start) for start, stop in holes_s]
    if lost_s:
        across = ax.get_xaxis_transform()
        ax.broken_barh(lost_s, (0, 1), transform=across, color="tab:red", alpha=0.15, label="gaps")
    _mark(ax, events, span_s)
    ax.set(xlim=span_s, xlabel="time (s)")
    ax.set_title(title, loc="left", parse_math=False)
    if envelope["n_gaps"] > len(envelope["gaps"]):
        ax.set_title(f"{len(envelope['gaps']):,} of {envelope['n_gaps']:,} gaps are shaded", loc="right")
    return ax.figure


def _stack(ax: Any, x: Floats, y: Floats, names: Sequence[str], units: Sequence[str]) -> None:
    """Channels of one unit share a scale, at which the widest just fills its lane."""
    tops, bottoms = np.fmax.reduce(y, axis=1, initial=np.nan), np.fmin.reduce(y, axis=1, initial=np.nan)
    ranges = np.nan_to_num(tops - bottoms)
    lanes = {unit: float(ranges[np.array(units) == unit].max()) or 1.0 for unit in units}
    for row, (name, unit) in enumerate(zip(names, units, strict=True)):
        centred = y[row] - (tops[row] + bottoms[row]) / 2
        ax.plot(x, centred / lanes[unit] - row, linewidth=0.6, color="tab:blue", label=name)
    step = -(-len(names) // 40)
    ax.set_yticks(-np.arange(len(names))[::step], names[::step], parse_math=False)
    scales = [(lane, *_prefixed(lane, unit)) for unit, lane in lanes.items()]
    spacing = ", ".join(f"{lane / factor:.3g} {unit}" for lane, factor, unit in scales)
    ax.set_ylabel(f"{spacing} between traces", parse_math=False)


def _mark(ax: Any, events: Sequence[Mapping[str, Any]], span_s: tuple[float, float]) -> None:
    """Events too close together for a label each share one."""
    groups: list[tuple[float, list[str]]] = []
    for event in events:
        begin_s = event["time_s"]
        ax.axvline(begin_s, color="0.3", linewidth=0.6, linestyle=":")
        if event["duration_s"]:
            ax.axvspan(begin_s, begin_s + event["duration_s"], color="0.5", alpha=0.12)
        begin_s = max(begin_s, span_s[0])
        if not groups or begin_s - groups[-1][0] > 0.02 * (span_s[1] - span_s[0]):
            groups.append((begin_s, []))
        groups[-1][1].append(event["label"][:40])
    style = {
        "rotation": 90,
        "ha": "left",
        "va": "top",
        "fontsize": "small",
        "parse_math": False,
        "clip_on": True,
    }
    for time_s, labels in groups if len(groups) <= _MOST_LABELS else ():
        text = labels[0] + (f" (+{len(labels) - 1})" if len(labels) > 1 else "")
        ax.text(time_s, 0.99, text, transform=ax.get_xaxis_transform(), **style)


def _prefixed(size: float, unit: str) -> tuple[float, str]:
    """The factor and the name of the multiple of a unit that suits values of this size."""
    if unit in ("1", "counts") or not 0 < size < np.inf:
        return 1.0, unit
    exponent = int(np.clip(3 * np.floor(np.log10(size) / 3), min(_PREFIXES), max(_PREFIXES)))
    return 10.0**exponent, _PREFIXES[exponent] + unit

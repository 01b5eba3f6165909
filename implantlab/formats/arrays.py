"""Tells how a bare block of numbers is arranged: as channels, as one wrapped signal, or as voltammetry."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import get_args

import numpy as np

from implantlab.formats import limits
from implantlab.formats.corrections import Layout
from implantlab.formats.errors import FormatError
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.tracks import Source, Track, in_memory, numbered
from implantlab.formats.units import UNSTATED
from implantlab.signals import Channel, Counts, Floats

LAYOUTS = get_args(Layout)
_MEANINGS = {
    "columns": "Each column was taken for a channel.",
    "wrapped": "The numbers run on from row to row, and were read as one signal.",
    "scans_in_columns": "Each column was taken for a scan.",
    "scans_in_rows": "Each row was taken for a scan.",
}
_MOST_VALUES = 1 << 24
_FEWEST_POINTS, _MOST_POINTS, _FEWEST_SCANS = 100, 10_000, 10
_DOUBTFUL_WIDTH = 512
_BACKGROUND_SCANS = 10


def arrange(track: Track, source: Source, recording: FileRecording, *, is_text: bool) -> Track:
    """The signals in a track that has the rows and columns of an array as its file stores them."""
    rows, width = track.n_samples, len(track.channels)
    layout = source.corrections.layout
    if layout is None and width > 1 and rows:
        layout = _recognise(track, recording, is_text=is_text)
    if layout in ("scans_in_columns", "scans_in_rows"):
        values = _whole(track)
        scans = _without_axes(values.T if layout == "scans_in_columns" else values)
        return voltammetry_trace(scans, track.channels[0].unit, source, recording)
    if layout == "wrapped":
        return _unwrapped(track)
    if layout == "rows":
        channels = numbered(rows, unit=track.channels[0].unit)
        return Track(channels, None, track.dtype, in_memory(_whole(track).T), width)
    return track


def arrange_array(
    shape: tuple[int, ...], track_of: Callable[[bool], Track], source: Source, recording: FileRecording
) -> Track:
    """The signals in an array whose longer axis is time, unless it is voltammetry or the user says so.

    `track_of(True)` gives the array transposed, which needs no copy.
    """
    layout = source.corrections.layout
    if len(shape) < 2 or min(shape) < 2:
        return track_of(len(shape) == 2 and shape[0] < shape[1])
    if layout is None and min(shape) >= _FEWEST_SCANS and math.prod(shape) <= _MOST_VALUES:
        turn = shape[0] < shape[1]
        values = _whole(track_of(turn))
        if layout := _scans(values.T if turn else values):
            recording.assume("layout", layout, _MEANINGS[layout], LAYOUTS)
    if layout is None:
        layout = "rows" if shape[0] < shape[1] else "columns"
        message = f"The array of shape {shape} was read as channels by samples."
        recording.assume(
            "layout",
            layout,
            message if layout == "rows" else _MEANINGS[layout],
            LAYOUTS,
            tell=layout == "rows",
        )
    if layout in ("rows", "columns"):
        return track_of(layout == "rows")
    if layout == "wrapped":
        return _unwrapped(track_of(False))
    turn = shape[0] < shape[1]
    values = _whole(track_of(turn))
    scans = values.T if turn == (layout == "scans_in_rows") else values
    return voltammetry_trace(_without_axes(scans), UNSTATED, source, recording)


def voltammetry_trace(
    scans: Counts, unit: str, source: Source, recording: FileRecording, potentials_v: Floats | None = None
) -> Track:
    """The current at one point of the sweep, from `(scans, points)`. Its rate is that of the scans."""
    point, why = source.corrections.scan_point, "as asked"
    if point is None and potentials_v is not None and potentials_v.min() < 0.6 < potentials_v.max():
        rising = potentials_v[: int(np.argmax(potentials_v)) + 1]
        point, why = int(np.argmin(np.abs(rising - 0.6))), "where dopamine and serotonin oxidise"
    elif point is None:
        changes = np.nan_to_num(scans - np.mean(scans[:_BACKGROUND_SCANS], axis=0))
        # A sweep oxidises what it measures on its way up, after the charging current at its foot.
        foot, top = scans.shape[1] // 6, (scans.shape[1] + 1) // 2
        point = foot + int(np.argmax(changes[:, foot:top].max(axis=0)))
        why = "where the current rises most on the way up"
    if point >= scans.shape[1]:
        raise FormatError(f"A sweep has the points 0 to {scans.shape[1] - 1}, and scan_point is {point}.")
    at = "" if potentials_v is None else f" ({potentials_v[point]:+.2f} V)"
    recording.assume(
        "scan_point",
        point,
        f"This is a voltammetry matrix of {len(scans):,} scans by {scans.shape[1]:,} points. The signal is "
        f"point {point}{at} of each scan, {why}, with no background removed. The other points were left out.",
    )
    trace = scans[:, point].copy()
    return Track((Channel(f"point {point}", unit, 1.0),), None, trace.dtype, in_memory(trace), len(trace))


def _recognise(track: Track, recording: FileRecording, *, is_text: bool) -> Layout:
    rows, width = track.n_samples, len(track.channels)
    layout: Layout = "columns"
    if (
        min(rows, width) >= _FEWEST_SCANS
        and rows * width <= _MOST_VALUES
        and (found := _scans(_whole(track)))
    ):
        layout = found
    elif is_text and _is_wrapped(track):
        layout = "wrapped"
    elif is_text and width >= _DOUBTFUL_WIDTH:
        raise FormatError(
            f"The table has {width:,} columns with no names. They may be channels, the samples of "
            f"{rows:,} channels, or a voltammetry matrix. Say which: {', '.join(LAYOUTS)}.",
            missing=("layout",),
        )
    recording.assume("layout", layout, _MEANINGS[layout], LAYOUTS, tell=layout != "columns")
    return layout


def _whole(track: Track) -> Floats:
    limits.at_most(track.n_samples * len(track.channels), _MOST_VALUES, "values to rearrange")
    return track.read(0, track.n_samples).astype(np.float64)


def _scans(values: Floats) -> Layout | None:
    """A sweep is a smooth curve with few turns, and each is much like the one before it."""
    if not np.isfinite(values[1:, 1:]).all():
        return None
    scores: dict[Layout, float] = {}
    options: dict[Layout, Floats] = {"scans_in_columns": values.T, "scans_in_rows": values}
    for layout, scans in options.items():
        scans = scans[1:, 1:]
        if not _FEWEST_POINTS <= scans.shape[1] <= _MOST_POINTS:
            continue
        sweeps = scans - scans.mean(axis=1, keepdims=True)
        size = float(np.mean(sweeps**2))
        along, across = (float(np.mean(np.diff(sweeps, axis=axis) ** 2)) for axis in (1, 0))
        strongest = sweeps[np.argmax(np.ptp(sweeps, axis=1))]
        signs = np.sign(strongest[np.abs(strongest) > 0.2 * np.abs(strongest).max()])
        if size and along < 0.05 * size and across < 0.25 * size and np.count_nonzero(np.diff(signs)) <= 8:
            # Where the background is still in, it hardly changes. Where it is out, the sweep is smoother.
            repeats = np.mean((scans - scans.mean(axis=0)) ** 2) < 0.05 * size
            scores[layout] = -1.0 if repeats else along
    return min(scores, key=lambda layout: scores[layout], default=None)


def _without_axes(scans: Floats) -> Floats:
    """Without a first scan that lists the potentials, or a first point that numbers the scans."""

    def is_axis(values: Floats) -> bool:
        steps = np.abs(np.diff(values))
        usual = np.median(steps) if len(steps) else 0.0
        return bool(usual > 0 and np.mean(np.abs(steps - usual) < 0.1 * usual) > 0.9)

    is_timed = is_axis(scans[1:, 0]) and not is_axis(scans[1:, 1 % scans.shape[1]])
    is_listed = len(scans) > 2 and is_axis(scans[0, 1:]) and not is_axis(scans[1, 1:])
    return scans[int(is_listed) :, int(is_timed) :]


def _is_wrapped(track: Track) -> bool:
    """In one wrapped signal, the step to the next row is like a step within a row, and less than a row's."""
    width = len(track.channels)
    values = track.read(0, min(track.n_samples - 1, limits.step_rows(width)))
    if len(values) < 20 or not np.isfinite(values).all():
        return False
    steps = np.abs(np.diff(values.ravel(), append=values[-1, -1])).reshape(-1, width)[:-1].mean(axis=0)
    down = float(np.abs(np.diff(values, axis=0)).mean())
    spread = 1.15 + 5 / np.sqrt(len(values))
    ends_short = bool(np.isnan(track.read(track.n_samples - 1, track.n_samples)[0, -1]))
    clear = 1 - (1.5 if ends_short else 4) / np.sqrt(values.size) - (0 if ends_short else 0.1)
    return bool(steps.max() < spread * steps.min() and max(steps.mean(), steps[-1] / 1.1) < clear * down)


def _unwrapped(track: Track) -> Track:
    width, read = len(track.channels), track.read
    last = np.flatnonzero(~np.isnan(read(track.n_samples - 1, track.n_samples)[0]))

    def samples(start: int, stop: int) -> Counts:
        return read(start // width, -(-stop // width)).reshape(-1, 1)[start % width :][: stop - start]

    count = (track.n_samples - 1) * width + int(last.max(initial=-1)) + 1
    return Track((replace(track.channels[0], name="0"),), None, track.dtype, samples, count)


def step_of(values: Floats) -> float | None:
    """The step of numbers that rise evenly, as times do; None for any others."""
    steps = np.diff(values)
    if len(steps) < 4 or not (steps > 0).all():
        return None
    usual = float(np.median(steps))
    return usual if np.mean(np.abs(steps - usual) <= 0.26 * usual) > 0.95 else None

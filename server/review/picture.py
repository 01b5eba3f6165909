"""All that the review page draws of one span, in one reply: some channels' traces and one's spectrogram."""

from typing import Any

import numpy as np

from implantlab.recording import Recording
from server.db.models import Detection

MAX_CHANNELS = 8
_MOST_READ = 60_000_000
"""For a spectrogram, of all channels, since they are stored side by side."""
_COLUMNS = 240
_BINS = 64
_LONGEST_WINDOW_S = 1.0
_LEAST_WINDOW = 16


def picture(
    recording: Recording,
    detection: Detection,
    channel: str | None,
    start_s: float,
    stop_s: float,
    points: int,
) -> dict[str, Any]:
    """Of the raw samples. `channel` comes with its neighbours among the detection's channels."""
    stream, setup = detection.stream, recording.channel_setup
    positions = {each.name: at for at, each in enumerate(recording.channels(stream))}
    searched = [name for name in detection.channels if name in positions] or list(positions)
    chosen = channel if channel in searched else searched[0]
    first = max(0, min(searched.index(chosen) - MAX_CHANNELS // 2, len(searched) - MAX_CHANNELS))
    shown = searched[first : first + MAX_CHANNELS]
    span: dict[str, Any] = {"start_s": start_s, "stop_s": stop_s}
    traces = recording.envelope(stream, points=points, channels=[positions[name] for name in shown], **span)
    return {
        "channel": chosen,
        "channels": traces.channels,
        # A name that someone gave may tell the subject.
        "labels": shown if detection.blind else [setup.label(stream, name) for name in shown],
        "times_s": traces.times_s.tolist(),
        "minimum": traces.minimum.T.tolist(),
        "maximum": traces.maximum.T.tolist(),
        "gaps": _gaps(recording, stream, start_s, stop_s, points),
        "spectrogram": _spectrogram(recording, stream, positions[chosen], start_s, stop_s),
    }


def _gaps(
    recording: Recording, stream: str, start_s: float, stop_s: float, most: int
) -> list[dict[str, Any]]:
    grid = recording.select(stream, start_s, stop_s, None)
    return [
        {
            "start_s": gap.segment.time_of(gap.start),
            "duration_s": gap.length / grid.rate_hz,
            "cause": gap.cause,
        }
        for gap in sorted(grid.gaps(), key=lambda gap: -gap.length)[:most]
    ]


def _spectrogram(
    recording: Recording, stream: str, channel: int, start_s: float, stop_s: float
) -> dict[str, Any] | None:
    """None where the span is too long or too short. A window that touches a gap is NaN."""
    grid = recording.select(stream, start_s, stop_s, [channel])
    length = max(_LEAST_WINDOW, round(min((stop_s - start_s) / 20, _LONGEST_WINDOW_S) * grid.rate_hz))
    if grid.n_samples < 2 * length or grid.n_samples * max(8, len(recording.channels(stream))) > _MOST_READ:
        return None
    # Windows overlap by at least half, and several are averaged where a column is longer than that.
    step = max(1, (grid.n_samples - length) // _COLUMNS)
    averaged = -(-2 * step // length)
    hop = -(-step // averaged)
    frames = np.lib.stride_tricks.sliding_window_view(grid.read(0, grid.n_samples)[:, 0], length)[::hop]
    frames = frames[: len(frames) // averaged * averaged]
    taper = np.hanning(length)
    spectra = np.fft.rfft((frames - frames.mean(axis=1, keepdims=True)) * taper)[:, :_BINS]
    density = 2 * np.abs(spectra) ** 2 / (grid.rate_hz * (taper**2).sum())
    density = density.reshape(-1, averaged, density.shape[1]).mean(axis=1)
    return {
        "start_s": grid.start_s + (length + (averaged - 1) * hop) / 2 / grid.rate_hz,
        "step_s": averaged * hop / grid.rate_hz,
        "step_hz": grid.rate_hz / length,
        "density_db": np.round(10 * np.log10(np.maximum(density, 1e-60)), 1).tolist(),
    }

"""What the classifier knows of a candidate. No feature depends on the unit or the gain."""

import numpy as np

from implantlab.recording import Recording
from implantlab.signals import Floats

BANDS_HZ = ((1, 4), (4, 8), (8, 13), (13, 30), (30, 80))
NAMES = (
    "duration",
    "line length",
    "line length over the baseline's",
    "rms over the baseline's",
    *(f"power from {low} to {high} Hz" for low, high in BANDS_HZ),
    "rhythmicity",
    "spectral entropy",
    "kurtosis",
)
SHORTEST_S = 0.25
_LEAST_RATE_HZ = 80
_RATE_HZ = 250
"""A faster signal is averaged down to about this, so that line lengths compare across rigs."""
_LONGEST_S = 60
_BASELINE_S = (30, 5)
"""From how long before a candidate, up to how long before it."""
_PERIODS_S = (0.05, 1.0)
_FLOOR = 1e-6


def features_of(
    recording: Recording, stream: str, channel: int, time_s: float, duration_s: float
) -> list[float] | None:
    """In the order of `NAMES`. None if the candidate is too brief, too slowly sampled or flat."""
    if duration_s < SHORTEST_S:
        return None
    values, rate_hz = _read(recording, stream, channel, time_s, time_s + min(duration_s, _LONGEST_S))
    if rate_hz < _LEAST_RATE_HZ or len(values) < SHORTEST_S * rate_hz / 2 or not values.std():
        return None
    before, _ = _read(recording, stream, channel, time_s - _BASELINE_S[0], time_s - _BASELINE_S[1])
    if len(before) < rate_hz or not before.std():
        before = values
    return describe(values, before, rate_hz, duration_s)


def describe(values: Floats, before: Floats, rate_hz: float, duration_s: float) -> list[float]:
    rms = values.std()
    scaled = (values - values.mean()) / rms
    # Padded to twice its length, so that the autocorrelation does not wrap around.
    power = np.abs(np.fft.rfft(scaled, 2 * len(scaled))) ** 2
    hertz = np.fft.rfftfreq(2 * len(scaled), 1 / rate_hz)
    in_bands = (hertz >= BANDS_HZ[0][0]) & (hertz < BANDS_HZ[-1][1])
    total = power[in_bands].sum() + _FLOOR
    shares = np.bincount(hertz[in_bands].astype(int), power[in_bands]) / total
    correlation = np.fft.irfft(power * in_bands)[: round(min(_PERIODS_S[1] * rate_hz, len(scaled) / 2))]
    # A slow swing correlates with itself at any short lag, so a rhythm's peak must follow a trough.
    rises = correlation - np.minimum.accumulate(correlation)
    ratios = [
        duration_s,
        _line_length(scaled) * rate_hz,
        _line_length(values) / _line_length(before),
        rms / before.std(),
        *(power[(hertz >= low) & (hertz < high)].sum() / total for low, high in BANDS_HZ),
    ]
    features = [
        *np.log(np.maximum(ratios, _FLOOR)),
        rises[round(_PERIODS_S[0] * rate_hz) :].max(initial=0) / (2 * correlation[0] + _FLOOR),
        -(shares * np.log(shares + _FLOOR)).sum(),
        np.log(np.mean(scaled**4)),
    ]
    return [round(float(each), 5) for each in features]


def _line_length(values: Floats) -> float:
    return float(np.abs(np.diff(values)).mean())


def _read(
    recording: Recording, stream: str, channel: int, start_s: float, stop_s: float
) -> tuple[Floats, float]:
    """One channel's samples in a span, less any that are missing, and their rate."""
    if stop_s <= 0:
        return np.empty(0), 0.0
    grid = recording.select(stream, max(0.0, start_s), stop_s, [channel])
    step = max(1, round(grid.rate_hz / _RATE_HZ))
    values = grid.read(0, grid.n_samples // step * step).reshape(-1, step).mean(axis=1)
    return values[np.isfinite(values)], grid.rate_hz / step

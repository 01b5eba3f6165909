"""WINeR-7's analog front end: from the amplifier to pulse widths, and from widths to edges on one wire."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from implantlab.implants.pulses import Ticks
from implantlab.implants.winer7 import (
    BIN_TICKS,
    FRAME_BINS,
    FRAME_TICKS,
    FULL_SCALE_V,
    INPUTS,
    LNA_GAIN,
    LNA_NOISE_V,
    PREAMBLE_BINS,
    RATE_HZ,
    TICK_S,
    WinerPotential,
)
from implantlab.signals import Floats
from sim_backend.circuits.amplifier import AmplifierDesign
from sim_backend.circuits.filters import Lowpass
from sim_backend.links.radios import WINER_BANDWIDTH_HZ
from sim_backend.seeds import die

# From Lee et al. 2016, section IV-A.
_CMRR_DB = 56.4
_PSRR_DB = 65.5
INPUT_F = 8e-12
# Calibrated to 2.9 µV from 1 Hz to 10 kHz at the widest band, with an assumed flicker corner.
_FLICKER_CORNER_HZ = 100.0
_WHITE_V2_PER_HZ = LNA_NOISE_V**2 / (8000 * math.atan(10 / 8) + _FLICKER_CORNER_HZ * math.log(6250))
# Assumed.
_LNA_SWING_V = 1.8
_GAIN_SPREAD = 0.02
_MISMATCH = 1 + _GAIN_SPREAD * die("winer7 gains").permutation(np.linspace(-0.5, 0.5, INPUTS))

# Calibrated to the published SFDR: the share of full scale lost at full scale. The radio's filters stretch
# long pulses a little, which undoes part of the sampler's compression.
_COMPRESSION = {"wired": 2.9e-3, "wireless": 2.42e-3}
# Calibrated to the published INL and DNL, in the 8-bit steps of that test. Only their extremes are known, so
# one kink carries them all. Its place, a little above the middle of the range, is assumed.
_TEST_STEP_V = 3.9e-3 * 7.43 * 2.7 / 10
_KINK_FROM_LSB = 12
_KINK_LSB = (0.0, -0.161, -0.415, -0.024, 0.17, 0.353, 0.17, 0.0)

_NARROWEST = round(1 / WINER_BANDWIDTH_HZ / TICK_S)  # a shorter pulse, or pause, does not get through

# A row is a frame's eight pulses, then the two of the next frame's preamble, so each frame arrives complete.
ROW_PULSES = INPUTS + 2
_ROW_RISES = np.array([*range(PREAMBLE_BINS, FRAME_BINS), FRAME_BINS + 1, FRAME_BINS + 3]) * BIN_TICKS
_PREAMBLE_WIDTHS = np.array([BIN_TICKS, BIN_TICKS // 2])


def lna_design(
    settings: WinerPotential, *, sampled_at_hz: float | None = None, electrode_v2_per_hz: float = 0.0
) -> AmplifierDesign:
    """On a grid of `sampled_at_hz`, the noise is raised by what the sampler folds down from above it."""
    folded = 1.0 if sampled_at_hz is None else _folding(settings, sampled_at_hz)
    return AmplifierDesign(
        gains=tuple((LNA_GAIN * _MISMATCH).tolist()),
        highpass_hz=settings.highpass_hz,
        lowpass_hz=settings.corner_hz,
        white_v2_per_hz=_WHITE_V2_PER_HZ * folded,
        flicker_v2=_WHITE_V2_PER_HZ * _FLICKER_CORNER_HZ,
        swing_v=_LNA_SWING_V,
        cmrr_db=_CMRR_DB,
        psrr_db=_PSRR_DB,
        electrode_v2_per_hz=electrode_v2_per_hz * folded,
    )


def _window_weight(settings: WinerPotential, rate_hz: float) -> float:
    """Three taps (w, 1 - 2w, w) with the same spread in time as the charging window."""
    return (settings.charge_us * 1e-6 * rate_hz) ** 2 / 24


def _folding(settings: WinerPotential, rate_hz: float) -> float:
    """White noise's variance after the analog pole and window, over that after their sampled forms."""
    x = 2 * math.pi * settings.corner_hz * settings.charge_us * 1e-6
    analog = math.pi / 2 * settings.corner_hz * 2 * (x + math.expm1(-x)) / x**2
    pole, weight = Lowpass(1), _window_weight(settings, rate_hz)
    pole.tune(settings.corner_hz, rate_hz)
    response = np.convolve(pole.process(np.eye(1, 256))[0], (weight, 1 - 2 * weight, weight))
    return analog / (rate_hz / 2 * float(np.square(response).sum()))


@cache
def _transfer(mode: str) -> NDArray[np.int32]:
    """Pulse width by ideal pulse width, both in ticks: equations 1 and 2 with the real circuit's bends."""
    level = np.arange(BIN_TICKS + 1) / (BIN_TICKS / 2) - 1
    steps = np.arange(len(_KINK_LSB)) + _KINK_FROM_LSB
    error = np.interp(level * FULL_SCALE_V / _TEST_STEP_V, steps, _KINK_LSB) * _TEST_STEP_V / FULL_SCALE_V
    compression = _COMPRESSION[mode]
    bent = level + compression * (level * 0.25 - level**3) + error
    return np.rint((bent + 1) * (BIN_TICKS / 2)).astype(np.int32)


class ChargeSampler:
    """Integrates each amplifier's output for the charging time, once a frame."""

    def __init__(self) -> None:
        self._history: Floats = np.zeros((INPUTS, 2))

    def tune(self, settings: WinerPotential, *, oversampling: int, mode: str) -> None:
        self._oversampling, self._transfer = oversampling, _transfer(mode)
        self._weight = _window_weight(settings, oversampling * RATE_HZ)
        self._ticks_per_volt = settings.gain / LNA_GAIN / FULL_SCALE_V * BIN_TICKS / 2

    def widths(self, volts: Floats) -> NDArray[np.int32]:
        """`(inputs, frames)` ticks, from `oversampling` values a frame, centred on the last but one."""
        held = np.concatenate((self._history, volts), axis=1)
        self._history = held[:, -2:]
        step = self._oversampling
        ideal = held[:, step - 1 : -2 : step] + held[:, step + 1 :: step]
        ideal *= self._weight / (1 - 2 * self._weight)
        ideal += held[:, step:-1:step]
        ideal *= self._ticks_per_volt * (1 - 2 * self._weight)
        ideal += BIN_TICKS / 2 + 0.5
        return self._transfer.take(ideal.astype(np.intp), mode="clip")


@cache
def _unmoved(frames: int) -> Ticks:
    """`(2, frames, ROW_PULSES)` rises and falls, with no jitter, and channels' pulses of no width."""
    edges: Ticks = np.arange(frames)[:, None] * FRAME_TICKS + np.array([[_ROW_RISES]] * 2)
    edges[1, :, INPUTS:] += _PREAMBLE_WIDTHS
    return edges


def multiplex(
    widths: NDArray[np.int32], first_frame: int, jitter: NDArray[np.float32]
) -> tuple[Ticks, Ticks]:
    """The edges of `(inputs, frames)` widths. `jitter` is `(frames, 2, ROW_PULSES)` ticks."""
    frames = widths.shape[1]
    # NumPy is slow along short rows, so as much as can be is done on flat arrays.
    edges = np.ascontiguousarray(np.rint(jitter).swapaxes(0, 1)).astype(np.int64)
    edges += _unmoved(1 << (frames - 1).bit_length())[:, :frames]
    edges += first_frame * FRAME_TICKS
    edges[1].T[:INPUTS] += widths.astype(np.int64)
    rises, falls = edges.reshape(2, -1)
    sent = falls > rises
    if widths.min() >= _NARROWEST and widths.max() <= BIN_TICKS - _NARROWEST:
        return (rises, falls) if sent.all() else (rises[sent], falls[sent])

    lengths = np.empty((frames, ROW_PULSES), dtype=np.int32)
    lengths[:, :INPUTS], lengths[:, INPUTS:] = widths.T, _PREAMBLE_WIDTHS
    sent &= np.ravel(lengths >= _NARROWEST)
    full = lengths > BIN_TICKS - _NARROWEST
    full[:, INPUTS - 1 :] = False  # an empty bin follows these
    joined = np.append(full.ravel()[:-1] & sent[1:], False)  # this pulse runs into the next
    return rises[sent & ~np.roll(joined, 1)], falls[sent & ~joined]


def first_preamble() -> tuple[Ticks, Ticks]:
    """The pulses that come before frame 0's channels."""
    rises = _ROW_RISES[INPUTS:] - FRAME_TICKS
    return rises, rises + _PREAMBLE_WIDTHS

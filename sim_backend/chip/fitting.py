"""A chip's description, from a recording with its inputs grounded and some with a tone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, median_filter
from scipy.optimize import nnls

from implantlab.analysis import bench
from implantlab.implants.described import noise_bandwidth_hz
from implantlab.signals import Floats
from sim_backend.chip.files import parse_chip, write_toml
from sim_backend.chip.recordings import FitError, Take, read_take

_ASSUMED_GAIN_DB = 40.0
_LEAST_AMPLIFIER_GAIN = 10.0  # a file with less is taken as already referred to the electrode
_MOST_THD = 0.1
_NOTED_THD = 0.02
_LEAST_SNDR_DB = -3.0
_SEEN_WITHIN = 5.0  # a corner this many times beyond the last tone moves it by 2%
_CLOSE_CORNERS = 2.0
_FOLDS = 40
_LOWEST_LINE_HZ = 40.0
_AROUND_A_LINE = 21  # points of the spectrum


class Tone(NamedTuple):
    """`gains` are the recorded amplitude over the applied one, for each channel that has the tone."""

    frequency_hz: float
    gains: Floats
    peak: float


@dataclass(frozen=True)
class Fit:
    """`notes` say what was assumed, and how well the model fits."""

    values: dict[str, Any]
    notes: list[str]

    def toml(self) -> str:
        text = write_toml(self.values, ["Written by implantlab fit.", *self.notes])
        parse_chip(text, "The fitted chip")
        return text


def fit_files(
    grounded: Path,
    tones: Sequence[tuple[Path, float]],
    *,
    name: str,
    nominal_gain_db: float | None = None,
    bits: int | None = None,
    rate_hz: float | None = None,
    unit: str | None = None,
) -> Fit:
    """Each tone is a file, and the peak amplitude in µV that was applied. Raises `FitError`."""
    if len(tones) < 3:
        raise FitError(
            f"Gain and two corners need at least three tones, and there are {len(tones)}. "
            "Give one near each corner, and one between them."
        )
    quiet = read_take(grounded, rate_hz=rate_hz, unit=unit)
    takes = [(read_take(path, rate_hz=rate_hz, unit=unit), peak_uv) for path, peak_uv in tones]
    for take, _ in takes:
        if not math.isclose(take.rate_hz, quiet.rate_hz, rel_tol=1e-3) or take.unit != quiet.unit:
            raise FitError(
                f"{take.name} has {take.rate_hz:g} S/s in {take.unit}, and {quiet.name} has "
                f"{quiet.rate_hz:g} S/s in {quiet.unit}. Record them all with the same settings."
            )
    notes: list[str] = []
    found = sorted((_tone(*each, notes) for each in takes), key=lambda tone: tone.frequency_hz)
    band = _band(found, quiet.rate_hz, notes)
    gain, nominal = _gains(band.gain, quiet.unit, nominal_gain_db, notes)
    if not 0 <= (gain_db := _rounded(20 * math.log10(gain))) <= 100:
        raise FitError(
            f"The files hold {band.gain:.3g} times what was applied, which makes a gain of {gain_db:g} dB. "
            "Check their unit, and that the amplitudes are in µV."
        )
    step, bits = _converter(quiet, [take for take, _ in takes], max(tone.peak for tone in found), bits, notes)
    noise_uv, corner_hz, noise_lsb = _noise(quiet, band, step, notes)
    spread = max((tone.gains for tone in found), key=lambda gains: (len(gains), gains.mean()))
    amplifier = {
        "gain_db": gain_db,
        "nominal_gain_db": 20 * math.log10(nominal),
        "highpass_hz": band.highpass_hz,
        "lowpass_hz": band.lowpass_hz,
        "noise_uv": noise_uv,
        "flicker_corner_hz": corner_hz,
        "mismatch_percent": 100 * float(np.ptp(spread) / spread.mean()),
    }
    range_v = step / band.gain * gain * 2 ** (bits - 1)
    converter = {
        "bits": bits,
        "rate_hz": quiet.rate_hz,
        "range_v": _rounded(range_v),
        "noise_lsb": _rounded(noise_lsb),
    }
    notes.append(
        "Distortion, crosstalk, rejection, current and the link are not fitted, and keep their defaults."
    )
    rounded = {key: _rounded(value) for key, value in amplifier.items()}
    return Fit(
        {"name": name, "channels": len(quiet.channels), "amplifier": rounded, "converter": converter}, notes
    )


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _tone(take: Take, applied_uv: float, notes: list[str]) -> Tone:
    # The first fifth is left to settle.
    settled = [values[len(values) // 5 :] for values in take.channels]
    try:
        strongest = bench.dynamic_performance(max(settled, key=np.std), take.rate_hz)
    except ValueError as error:
        raise FitError(f"{take.name}: {error}") from None
    if strongest.sndr_db < _LEAST_SNDR_DB:
        raise FitError(
            f"{take.name} has no tone that stands above its noise. Check the file, or apply a larger one."
        )
    if strongest.thd > _MOST_THD and strongest.sndr_db > 6:
        raise FitError(
            f"The tone in {take.name} has a THD of {100 * strongest.thd:.0f}%, so it is clipped. "
            "Apply a smaller one."
        )
    if strongest.thd > max(_NOTED_THD, 10 ** (-strongest.sndr_db / 20) / 2):
        notes.append(
            f"The tone in {take.name} has a THD of {100 * strongest.thd:.0f}%, which lowers the gain "
            "and moves the corners. Apply a smaller one."
        )
    peaks = np.array(
        [bench.tone_amplitude(values, take.rate_hz, strongest.frequency_hz) for values in settled]
    )
    return Tone(
        strongest.frequency_hz, peaks[peaks > peaks.max() / 2] / (applied_uv * 1e-6), float(peaks.max())
    )


def _band(tones: Sequence[Tone], rate_hz: float, notes: list[str]) -> bench.Band:
    hz = np.array([tone.frequency_hz for tone in tones])
    if 1 + np.sum(hz[1:] > 1.2 * hz[:-1]) < 3:
        listed = ", ".join(f"{each:.4g}" for each in hz)
        raise FitError(
            f"The tones are at {listed} Hz, but three must lie well apart. Add one near each corner."
        )
    # The twin's converter averages over a sample's time, and that droop is not the amplifier's.
    gains = np.array([tone.gains.mean() for tone in tones]) / np.sinc(hz / rate_hz)
    try:
        band = bench.fit_band(hz * (1 + 1e-9 * np.arange(len(hz))), gains)
    except ValueError as error:
        raise FitError(str(error)) from None
    error_percent = 100 * np.abs(band.gain * np.sqrt(_power_gain(hz, band)) / gains - 1).max()
    notes.append(
        f"The tones are at {', '.join(f'{each:.4g}' for each in hz)} Hz. "
        f"Two poles fit them within {error_percent:.1f}%."
        + " Three tones leave none to check the fit, so add a fourth."
        * (len(hz) == 3)
    )
    if error_percent > 10:
        notes.append(
            "That is poor. Check the amplitudes; the chip's filters may also be steeper than one pole."
        )
    lowest_hz, highest_hz = float(hz[0]) / _SEEN_WITHIN, float(hz[-1]) * _SEEN_WITHIN
    if band.highpass_hz < lowest_hz:
        notes.append(
            f"The high-pass corner is only known to lie below {lowest_hz:.3g} Hz. Add a slower tone."
        )
    if band.lowpass_hz > highest_hz:
        notes.append(
            f"The low-pass corner is only known to lie above {highest_hz:.4g} Hz. Add a faster tone."
        )
    if band.lowpass_hz < _CLOSE_CORNERS * band.highpass_hz:
        notes.append(
            "The corners are so close that tones hardly tell them, or the gain, apart. The twin has the "
            "chip's response, but each of the three may be off by more than 10%."
        )
    highpass_hz = min(max(band.highpass_hz, lowest_hz / 10, 1e-3), band.lowpass_hz / 1.005)
    lowpass_hz = max(min(band.lowpass_hz, 2 * highest_hz), 1.01 * highpass_hz)
    return bench.Band(band.gain, highpass_hz, lowpass_hz)


def _power_gain(hz: Floats, band: bench.Band) -> Floats:
    return 1 / (1 + (band.highpass_hz / hz) ** 2) / (1 + (hz / band.lowpass_hz) ** 2)


def _gains(recorded: float, unit: str, nominal_db: float | None, notes: list[str]) -> tuple[float, float]:
    """The amplifier's gain, and that by which the twin's receiver is to divide."""
    if unit == "V" and nominal_db is None and recorded >= _LEAST_AMPLIFIER_GAIN:
        notes.append(
            "The files are taken as volts at the amplifier's output. The twin gives volts at the electrode."
        )
        return recorded, recorded
    if nominal_db is None:
        notes.append(
            f"The files cannot show the amplifier's own gain, so its nominal gain is taken as "
            f"{_ASSUMED_GAIN_DB:g} dB. Give --nominal-gain-db if it is another."
        )
    elif unit == "V" and recorded >= _LEAST_AMPLIFIER_GAIN:
        notes.append(
            f"The files hold {recorded:.3g} times what was applied, on top of the nominal gain. "
            "If they are volts at the amplifier's output, leave out --nominal-gain-db."
        )
    nominal = math.pow(10, (_ASSUMED_GAIN_DB if nominal_db is None else nominal_db) / 20)
    return nominal * recorded if unit == "V" else nominal, nominal


def _converter(
    quiet: Take, tones: Sequence[Take], peak: float, bits: int | None, notes: list[str]
) -> tuple[float, int]:
    """A step in the files' unit, and the resolution."""
    largest = max(peak, *(float(np.ptp(values)) / 2 for take in tones for values in take.channels))
    gaps = np.concatenate([np.diff(np.unique(values)) for values in quiet.channels])
    if not len(gaps):
        raise FitError(f"{quiet.name} never changes, so it shows no noise. Record at a higher gain.")
    step = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    needed = max(math.ceil(math.log2(1.01 * largest / step)) + 1, 4)
    if needed > 16 or (bits or needed) < needed:
        notes.append(
            f"The samples show no steps of a {bits or 16}-bit converter. "
            "Its range is set to twice the largest tone."
        )
        return 4 * largest / 2 ** (bits or 16), bits or 16
    if bits is None:
        bits = min(needed + 2, 16)
        notes.append(
            f"The converter's step is measured, and its {bits} bits are assumed. "
            "Give --bits for its true range."
        )
    return step, bits


def _noise(quiet: Take, band: bench.Band, step: float, notes: list[str]) -> tuple[float, float, float]:
    """The amplifier's noise in µV and its flicker corner, and the converter's noise in steps."""
    live = [values for values in quiet.channels if np.ptp(values)]
    if flat := len(quiet.channels) - len(live):
        notes.append(f"The noise leaves out the channels of {quiet.name} that never change: {flat} in all.")
    rate_hz, samples = quiet.rate_hz, min(map(len, live))
    if samples < 1024:
        raise FitError(
            f"{quiet.name} has {samples} samples in a row, and noise needs 1,024. Record for longer."
        )
    spectra = [bench.noise_density(values, rate_hz, resolution_hz=8 * rate_hz / samples) for values in live]
    hz, density = spectra[0][0][1:-1], np.mean([spectrum[1][1:-1] for spectrum in spectra], axis=0)
    around = median_filter(density, _AROUND_A_LINE, mode="nearest")
    lines = (density > 4 * around) & (hz > max(_LOWEST_LINE_HZ, hz[_AROUND_A_LINE // 2]))
    if lines.any():
        line_hz = hz[np.argmax(density * lines)]
        notes.append(f"{quiet.name} has a line at {line_hz:.0f} Hz. Such lines are left out of the noise.")
        density = np.where(binary_dilation(lines), around, density)

    # Points are pooled in bands of equal ratio, which the model is then worked out for.
    starts = np.unique(np.geomspace(1, len(hz), 60).astype(int) - 1)[:-1]
    counts = np.diff(starts, append=len(hz))
    measured, centres_hz = np.add.reduceat(density, starts) / counts, np.add.reduceat(hz, starts) / counts
    aliases_hz = np.abs(centres_hz + rate_hz * np.arange(-_FOLDS, _FOLDS + 1)[:, None])
    passed = _power_gain(aliases_hz, band) * np.sinc(aliases_hz / rate_hz) ** 2
    shapes = np.column_stack((passed.sum(axis=0), (passed / aliases_hz).sum(axis=0), np.ones(len(starts))))
    if shapes[-1, 0] > 0.5 * shapes[:, 0].max():
        notes.append(
            "The band is too wide to tell the converter's noise apart, so the amplifier is given all of it."
        )
        shapes[:, 2] = 0
    rounding, model = step**2 / 6 / rate_hz, measured
    for _ in range(4):
        weights = np.sqrt(counts) / model
        parts = nnls(shapes * weights[:, None], (measured - rounding) * weights)[0]
        model = shapes @ parts + rounding
    white, flicker, floor = parts.tolist()
    if np.sum(measured * counts) > 1.2 * np.sum(model * counts) or (measured > 4 * model)[counts > 4].any():
        notes.append(
            f"{quiet.name} has hum or other lines, which the twin does not copy and which raise its noise."
        )
    corner_hz = min(max(flicker / white, 0.1), 1e5) if white else 1e5
    white = max(white, flicker / corner_hz)
    noise_v = math.sqrt(white * noise_bandwidth_hz(band.highpass_hz, band.lowpass_hz, corner_hz)) / band.gain
    return max(1e6 * noise_v, 0.001), corner_hz, math.sqrt(floor * rate_hz / 2) / step

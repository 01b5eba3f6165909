"""Noise with the input grounded."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import welch

from implantlab.analysis.bench._arrays import paired, require_positive, series
from implantlab.physics import BOLTZMANN_J_PER_K, ROOM_K, thermal_voltage_v
from implantlab.signals import Floats


def noise_density(values: ArrayLike, rate_hz: float, *, resolution_hz: float) -> tuple[Floats, Floats]:
    """Frequencies above 0 and the one-sided power density at each, in unit²/Hz, by Welch's method."""
    require_positive(rate_hz=rate_hz, resolution_hz=resolution_hz)
    length = max(round(rate_hz / resolution_hz), 4)
    frequencies_hz, density = welch(series(values, at_least=length), rate_hz, nperseg=length)
    return np.asarray(frequencies_hz[1:], dtype=np.float64), np.asarray(density[1:], dtype=np.float64)


def integrated_noise(frequencies_hz: ArrayLike, density: ArrayLike, low_hz: float, high_hz: float) -> float:
    """The rms between two frequencies, from a power density at rising frequencies."""
    hz, power = paired(frequencies_hz, density, ("frequencies_hz", "density"), at_least=2)
    inside = (low_hz <= hz) & (hz <= high_hz)
    if inside.sum() < 2:
        raise ValueError(
            f"The band {low_hz:g} to {high_hz:g} Hz holds under two of the spectrum's points, "
            f"which run from {hz[0]:g} to {hz[-1]:g} Hz. Widen it, or record for longer."
        )
    return math.sqrt(np.trapezoid(power[inside], hz[inside]))


def band_noise(values: ArrayLike, rate_hz: float, low_hz: float, high_hz: float) -> float:
    """The rms between two frequencies, from one transform of the whole record."""
    require_positive(rate_hz=rate_hz)
    record = series(values, at_least=4)
    return integrated_noise(
        *noise_density(record, rate_hz, resolution_hz=rate_hz / len(record)), low_hz, high_hz
    )


def noise_efficiency_factor(
    noise_v: float, current_a: float, bandwidth_hz: float, *, temperature_k: float = ROOM_K
) -> float:
    """`noise * sqrt(2 I / (pi * U_T * 4 k T * bandwidth))`, from the amplifier's whole supply current."""
    require_positive(
        noise_v=noise_v, current_a=current_a, bandwidth_hz=bandwidth_hz, temperature_k=temperature_k
    )
    energy_j, thermal_v = BOLTZMANN_J_PER_K * temperature_k, thermal_voltage_v(temperature_k)
    return noise_v * math.sqrt(2 * current_a / (math.pi * thermal_v * 4 * energy_j * bandwidth_hz))

"""Two parallel coils: equations 1 to 7 of Mollazadeh et al. 2009."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from implantlab.signals import Floats

_MU_0 = 4e-7 * math.pi
_COPPER_OHM_M = 1.68e-8
# Assumed. It stands for the losses outside the wire: the capacitor, neighbouring turns and tissue.
_SURROUNDINGS_Q = 50.0


@dataclass(frozen=True, slots=True)
class Loop:
    """A coil's turns, taken as lying in one circle."""

    radius_m: float
    turns: int


@dataclass(frozen=True, slots=True)
class Tank:
    """The implant's coil and its parallel capacitor. `detuning` is the resonance over the carrier, less 1."""

    loop: Loop
    wire_m: float
    carrier_hz: float
    detuning: float = 0.0

    @property
    def reactance_ohm(self) -> float:
        """That of a ring as thick as the bundle of turns."""
        radius_m, turns = self.loop.radius_m, self.loop.turns
        bundle_m = self.wire_m / 2 * math.sqrt(turns)
        henries = _MU_0 * turns**2 * radius_m * (math.log(8 * radius_m / bundle_m) - 2)
        return 2 * math.pi * self.carrier_hz * henries

    @property
    def resistance_ohm(self) -> float:
        """The current keeps to a skin of the wire."""
        skin_m = min(math.sqrt(_COPPER_OHM_M / (math.pi * self.carrier_hz * _MU_0)), self.wire_m / 2)
        length_m = 2 * math.pi * self.loop.radius_m * self.loop.turns
        wire_ohm = _COPPER_OHM_M * length_m / (math.pi * skin_m * (self.wire_m - skin_m))
        return wire_ohm + self.reactance_ohm / _SURROUNDINGS_Q

    @property
    def q(self) -> float:
        return self.reactance_ohm / self.resistance_ohm

    @property
    def _series_ohm(self) -> complex:
        return complex(self.resistance_ohm, self.reactance_ohm)

    @property
    def _capacitor_s(self) -> complex:
        return 1j / (self.reactance_ohm * (1 + self.detuning) ** 2)

    @property
    def _unloaded(self) -> complex:
        """Equation 7's Z is the magnitude of this plus `_series_ohm` over the load."""
        return 1 + self._series_ohm * self._capacitor_s

    def across_resistor_v(self, emf_v: float, load_ohm: float) -> float:
        """Equations 6 and 7: the peak voltage across a resistor."""
        return emf_v / abs(self._unloaded + self._series_ohm / load_ohm)

    def peak_v(self, emf_v: float, load_a: float) -> float:
        """The same equations for a load that takes a given peak current. 0 if the field cannot supply it."""
        return _amount(self._unloaded, self._series_ohm * load_a, emf_v)

    def peak_a(self, emf_v: float, load_v: float) -> float:
        """The same equations for a load that holds a given peak voltage."""
        return _amount(self._series_ohm, self._unloaded * load_v, emf_v)

    def loss_w(self, load_v: float, load_a: float) -> float:
        """What the tank itself turns into heat, from the load's peak voltage and current."""
        return abs(load_a + self._capacitor_s * load_v) ** 2 * self.resistance_ohm / 2


def _amount(each: complex, given: complex, magnitude: float) -> float:
    """The x for which `abs(x * each + given)` is `magnitude`, or 0 if `given` alone exceeds it."""
    if abs(given) >= magnitude:
        return 0.0
    ratio = given / each
    return math.sqrt((magnitude / abs(each)) ** 2 - ratio.imag**2) - ratio.real


@lru_cache(maxsize=64)
def mutual_inductance_h(primary: Loop, secondary: Loop, separation_mm: float, offset_mm: float = 0) -> float:
    """Equations 1 to 5, times the turns of both coils."""
    height, offset = separation_mm * 1e-3, offset_mm * 1e-3
    first_m, second_m = primary.radius_m, secondary.radius_m
    angle = (np.arange(360) + 0.5) * (2 * math.pi / 360)
    reach = np.sqrt(second_m**2 + offset**2 + 2 * second_m * offset * np.cos(angle))
    cos_beta = (second_m + offset * np.cos(angle)) / reach
    r = np.sqrt(4 * first_m * reach / ((first_m + reach) ** 2 + height**2))
    first, second = _elliptic_integrals(r)
    g = (2 / r - r) * first - 2 / r * second
    mean = float(np.mean(cos_beta / np.sqrt(first_m * reach) * g))
    return primary.turns * secondary.turns * _MU_0 * first_m * second_m * mean


def _elliptic_integrals(modulus: Floats) -> tuple[Floats, Floats]:
    """K and E by the arithmetic-geometric mean. The server shows this figure and must not wait for SciPy."""
    a, b = np.ones_like(modulus), np.sqrt(1 - modulus**2)
    deficit = modulus**2 / 2
    for step in range(10):
        a, b, c = (a + b) / 2, np.sqrt(a * b), (a - b) / 2
        deficit = deficit + 2**step * c**2
    first = math.pi / 2 / a
    return first, first * (1 - deficit)

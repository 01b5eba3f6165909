"""An electrode in tissue: the tissue's resistance around a disc, in series with its surface's capacitance."""

import math
from typing import Any, Literal, NamedTuple

from implantlab.device import Figure
from implantlab.physics import BOLTZMANN_J_PER_K
from implantlab.settings import Settings, setting

Material = Literal["stainless_steel", "platinum", "titanium_nitride", "iridium_oxide", "pedot"]


class _Surface(NamedTuple):
    capacitance_f_per_m2: float
    reversible_uc_per_cm2: float


# All assumed. Each reversible charge is at the low end of the range that is commonly quoted for saline.
_SURFACES: dict[Material, _Surface] = {
    "stainless_steel": _Surface(0.2, 40),
    "platinum": _Surface(0.2, 50),
    "titanium_nitride": _Surface(5, 1000),
    "iridium_oxide": _Surface(10, 1000),
    "pedot": _Surface(20, 2000),
}
_TISSUE_OHM_M = 3.0
_BODY_K = 310.0
_TEST_HZ = 1e3


def area_setting(default: Any = ...) -> Any:
    description = "Of each contact. 1 mm² is 1,000,000 µm²."
    return setting(default, title="Area", description=description, unit="µm²", ge=10, le=1e9)


class Electrode(Settings):
    """One contact's material and size."""

    material: Material = setting(
        "platinum", title="Material", description="It sets the capacitance and the reversible charge."
    )
    area_um2: float = area_setting()
    impedance_kohm: float | None = setting(
        None,
        title="Impedance",
        description="As measured at 1 kHz. Null: it follows from the material and the area.",
        unit="kΩ",
        ge=0.01,
        le=20_000,
    )

    @property
    def resistance_ohm(self) -> float:
        return self._at_test_ohm.real

    @property
    def capacitance_f(self) -> float:
        return -1 / (2 * math.pi * _TEST_HZ * self._at_test_ohm.imag)

    @property
    def noise_v2_per_hz(self) -> float:
        """The thermal noise of its resistance."""
        return 4 * BOLTZMANN_J_PER_K * _BODY_K * self.resistance_ohm

    def impedance_ohm(self, frequency_hz: float) -> complex:
        return complex(self.resistance_ohm, -1 / (2 * math.pi * frequency_hz * self.capacitance_f))

    def figures(self) -> list[Figure]:
        return [
            Figure("Electrodes", "Area", self.area_um2 / 1e6, "mm²"),
            Figure("Electrodes", "Impedance", abs(self._at_test_ohm), "Ω"),
            Figure("Electrodes", "Thermal noise", math.sqrt(self.noise_v2_per_hz), "V/√Hz"),
        ]

    @property
    def reversible_uc_per_cm2(self) -> float:
        return _SURFACES[self.material].reversible_uc_per_cm2

    @property
    def _at_test_ohm(self) -> complex:
        """A measured impedance scales both parts alike."""
        area_m2 = self.area_um2 * 1e-12
        farads = _SURFACES[self.material].capacitance_f_per_m2 * area_m2
        ohm = complex(
            _TISSUE_OHM_M / (4 * math.sqrt(area_m2 / math.pi)), -1 / (2 * math.pi * _TEST_HZ * farads)
        )
        return ohm if self.impedance_kohm is None else ohm / abs(ohm) * self.impedance_kohm * 1e3

"""The inductive link of the ΔΣ chips: supply, heat, noise and error rate, from the coils and the load."""

import math
from dataclasses import dataclass, replace
from typing import Self

from pydantic import model_validator

from implantlab.device import Figure
from implantlab.implants.delta_sigma import SUPPLY_V, Link
from implantlab.settings import SettingError, setting
from implantlab.signals import Channel, Stream
from sim_backend.links.coils import Loop, Tank, mutual_inductance_h

# From Mollazadeh et al. 2009, section III-C.
CARRIER_HZ = 4e6
REGULATED_V = 3.27
_COIL_DIAMETER_MM = 20.0
_COIL_TURNS = 10

# Assumed.
_COIL_WIRE_UM = 200.0
BROWN_OUT_V = 3.1
RESTART_V = 3.2
RESTART_S = 0.1
_HEADROOM_V = 1.2  # the rectifier's drop and the regulator's
_CLAMP_V = 7.0  # the coil's greatest peak voltage
_LINE_REGULATION = 1e-3
_REGULATOR_CORNER_KBPS = 3.0

# Calibrated to the 2009 paper's noise at 35 and at 10 mm. Ripple grows with the rectifier's current.
_SUPPLY_NOISE_V2_PER_HZ = 3.22e-6
_RIPPLE_V2_PER_HZ_A = 8.4e-4

HOUSEKEEPING = Stream(
    "link",
    1e6 / 65536,
    (
        Channel("supply", "V", 1.0),
        Channel("received_power", "W", 1.0),
        Channel("bit_error_rate", "1", 1.0),
        Channel("separation", "m", 1.0),
        Channel("offset", "m", 1.0),
        Channel("power_drawn", "W", 1.0),
        Channel("coil_voltage", "V", 1.0),
        Channel("clamp_heat", "W", 1.0),
    ),
    dtype="float32",
)


class Coils(Link):
    """How power reaches the chip and samples leave it, and where the two coils are."""

    separation_mm: float = setting(
        25,
        title="Coil separation",
        description="Between the coils' planes. The range depends on the coils and on the chip's load.",
        unit="mm",
        ge=2,
        le=150,
    )
    offset_mm: float = setting(
        0, title="Coil offset", description="Between the coils' axes.", unit="mm", ge=0, le=100
    )
    coil_diameter_mm: float = setting(
        _COIL_DIAMETER_MM,
        title="Coil diameter",
        description="Of the implant's coil.",
        unit="mm",
        ge=2,
        le=100,
    )
    coil_turns: int = setting(
        _COIL_TURNS, title="Coil turns", description="Of the implant's coil.", ge=1, le=100
    )
    coil_wire_um: float = setting(
        _COIL_WIRE_UM,
        title="Coil wire",
        description="The copper's diameter. Thinner wire lowers the coil's Q.",
        unit="µm",
        ge=5,
        le=2000,
    )
    detuning_percent: float = setting(
        0,
        title="Detuning",
        description="How far the implant's coil resonates above the carrier.",
        unit="%",
        ge=-50,
        le=50,
    )

    @model_validator(mode="after")
    def _winding_fits(self) -> Self:
        if (bundle_mm := self.coil_wire_um * 1e-3 * math.sqrt(self.coil_turns)) > self.coil_diameter_mm / 2:
            raise SettingError(
                f"{self.coil_turns} turns of {self.coil_wire_um:g} µm wire are {bundle_mm:.2g} mm thick, "
                f"over half the coil's {self.coil_diameter_mm:g} mm. Use fewer turns or thinner wire.",
                field="coil_turns",
                value=self.coil_turns,
                limit=math.floor((500 * self.coil_diameter_mm / self.coil_wire_um) ** 2),
            )
        return self


@dataclass(frozen=True, slots=True, kw_only=True)
class Reader:
    """The base station. It drives a peak current through its coil, and senses the load against its noise."""

    loop: Loop
    carrier_hz: float
    current_a: float
    noise_v_per_root_hz: float

    def driven(self, times: float) -> Self:
        """With this many times the current."""
        return replace(self, current_a=self.current_a * times)

    def tank(self, link: Coils) -> Tank:
        loop = Loop(link.coil_diameter_mm * 1e-3 / 2, link.coil_turns)
        return Tank(loop, link.coil_wire_um * 1e-6, self.carrier_hz, link.detuning_percent / 100)

    def mutual_h(self, link: Coils) -> float:
        return mutual_inductance_h(self.loop, self.tank(link).loop, link.separation_mm, link.offset_mm)

    def emf_v(self, link: Coils) -> float:
        """The numerator of equation 6."""
        return 2 * math.pi * self.carrier_hz * abs(self.mutual_h(link)) * self.current_a


# The coils' sizes are published, and the 2008 coil's turns are assumed. Each reader's current is calibrated
# to its paper's range with the default settings, and its noise to the error rate there.
MULTIMODAL_READER = Reader(
    loop=Loop(radius_m=25e-3, turns=10), carrier_hz=CARRIER_HZ, current_a=0.038, noise_v_per_root_hz=1.74e-4
)
ARRAY16_READER = Reader(
    loop=Loop(radius_m=12.5e-3, turns=10), carrier_hz=CARRIER_HZ, current_a=0.187, noise_v_per_root_hz=7.45e-5
)


@dataclass(frozen=True, slots=True)
class Reach:
    """The far corner of the range that a chip's paper gives."""

    separation_mm: float
    offset_mm: float


@dataclass(frozen=True, slots=True, kw_only=True)
class LinkState:
    """What the coil hands to the rectifier is `received_w`: the sum of the next three powers.

    `eye` is half the demodulated eye's opening over the noise's standard deviation.
    """

    supply_v: float
    coil_v: float = 0.0
    coil_loss_w: float = 0.0
    received_w: float = 0.0
    drawn_w: float = 0.0
    regulation_loss_w: float = 0.0
    clamp_heat_w: float = 0.0
    eye: float = math.inf
    supply_v2_per_hz: float = 0.0

    @property
    def bit_error_rate(self) -> float:
        return math.erfc(self.eye / math.sqrt(2)) / 2


def link_state(link: Coils, reader: Reader, power_w: float) -> LinkState:
    """For a chip that draws a constant current, which at its nominal supply makes `power_w`."""
    if link.mode == "wired":
        return LinkState(supply_v=SUPPLY_V, drawn_w=power_w)
    tank, emf_v, load_a = reader.tank(link), reader.emf_v(link), power_w / SUPPLY_V
    # A peak rectifier's pulses have a fundamental of twice their mean.
    coil_v = min(tank.peak_v(emf_v, 2 * load_a), _CLAMP_V)
    clamp_a = max(tank.peak_a(emf_v, _CLAMP_V) / 2 - load_a, 0.0)
    spare_v = coil_v - _HEADROOM_V - REGULATED_V
    supply_v = max(REGULATED_V + min(spare_v, _LINE_REGULATION * spare_v), 0.0)

    # The reader senses the voltage that the tank's current induces back in its coil.
    sensed_v = emf_v**2 / reader.current_a / tank.resistance_ohm / math.hypot(1, 2 * tank.q * tank.detuning)
    eye = sensed_v / (reader.noise_v_per_root_hz * math.sqrt(link.bit_rate_kbps * 1e3))

    noise = _SUPPLY_NOISE_V2_PER_HZ + _RIPPLE_V2_PER_HZ_A * (load_a + clamp_a)
    noise *= 1 + (_REGULATOR_CORNER_KBPS / link.bit_rate_kbps) ** 4
    return LinkState(
        supply_v=supply_v,
        coil_v=coil_v,
        coil_loss_w=tank.loss_w(coil_v, 2 * (load_a + clamp_a)) if coil_v else 0.0,
        received_w=coil_v * (load_a + clamp_a),
        drawn_w=supply_v * load_a,
        regulation_loss_w=(coil_v - supply_v) * load_a,
        clamp_heat_w=coil_v * clamp_a,
        eye=eye,
        supply_v2_per_hz=noise,
    )


def coil_figures(link: Coils, reader: Reader, power_w: float) -> list[Figure]:
    if link.mode == "wired":
        return []
    state = link_state(link, reader, power_w)
    return [
        Figure("Power", "Coil Q", reader.tank(link).q, ""),
        Figure("Power", "Mutual inductance", reader.mutual_h(link), "H"),
        Figure("Power", "Supply", state.supply_v, "V"),
        Figure("Power", "Clamp heat", state.clamp_heat_w, "W"),
        Figure("Power", "Lost in the coil", state.coil_loss_w, "W"),
    ]

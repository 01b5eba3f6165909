"""The two radios' link budgets, and the settings that move their receivers."""

import math
from typing import Literal

from implantlab.implants import fm
from implantlab.implants.winer7 import RATE_HZ
from implantlab.physics import BOLTZMANN_J_PER_K
from implantlab.settings import Settings, setting
from implantlab.signals import Channel, Stream

_LIGHT_M_PER_S = 299_792_458.0
_THERMAL_W_PER_HZ = BOLTZMANN_J_PER_K * 290  # the temperature at which noise figures are defined

# From the papers.
WINER_BANDWIDTH_HZ = 18e6
_FM_TRANSMIT_DBM = -18
# Calibrated: to the SNDR at 150 cm on battery, and to the noise being least at 120 cm in the powered cage.
_WINER_SNR_AT_1_M = 560.0
_WINER_BEST_CM = 120.0
COMPARATOR_JITTER_S = 0.93e-9  # of each edge, rms; calibrated with the radio's share
# Assumed.
_WINER_NOISE_FIGURE = 10.0
_FM_NOISE_FIGURE = 10 ** (5 / 10)
_FM_COIL_W = 60.0  # this drive gives the next supply, and with it the published power
_FM_SUPPLY_V = 3.3
_FM_BRIDGE_V = 1.2
_FM_BROWN_OUT_V = 2.5


def _floats(*columns: tuple[str, str]) -> tuple[Channel, ...]:
    return tuple(Channel(name, unit, 1.0) for name, unit in columns)


WINER_HOUSEKEEPING = Stream(
    "link",
    RATE_HZ / 1074,
    _floats(
        ("supply", "V"),
        ("received_power", "W"),
        ("power_drawn", "W"),
        ("supercapacitors", "V"),
        ("drive", "1"),
        ("tuning", "1"),
        ("frequency_shift", "Hz"),
        ("radio_power", "W"),
        ("signal_to_noise", "1"),
        ("dropout_rate", "1"),
        ("antenna", "1"),
        ("x", "m"),
        ("y", "m"),
        ("height", "m"),
        ("clamp_heat", "W"),
        ("channel_power", "W"),
        ("downlink_margin", "1"),
    ),
    dtype="float32",
)
FM_HOUSEKEEPING = Stream(
    "link",
    10.0,
    _floats(
        ("supply", "V"),
        ("received_power", "W"),
        ("power_drawn", "W"),
        ("radio_power", "W"),
        ("carrier_to_noise", "1"),
        ("distance", "m"),
    ),
    dtype="float32",
)


class WinerLink(Settings):
    """Where power comes from, and how the pulses reach the receiver."""

    power: Literal["battery", "inductive"] = setting(
        "inductive", title="Power", description="A battery, or the 13.56 MHz field of the home cage."
    )
    distance_cm: float = setting(
        120,
        title="Receiver distance",
        description="From the cage's centre to the antennas. The signal drops out near 7 m.",
        unit="cm",
        ge=20,
        le=3000,
    )
    mode: Literal["wired", "wireless"] = setting(
        "wireless", title="Mode", description="Pulses by cable, or over the 915 MHz radio."
    )
    rat_moves: bool = setting(
        True, title="Rat moves", description="Off, the headstage rests in the middle of the cage."
    )
    power_control: bool = setting(
        True, title="Power control", description="Adjust the cage's drive to hold the rectifier at 4.5 V."
    )
    resonance_tuning: bool = setting(
        True, title="Resonance tuning", description="Retune the headstage's coil as the rat detunes it."
    )
    supercapacitors: bool = setting(
        True, title="Supercapacitors", description="Two of 200 mF, which bridge weak coupling."
    )
    ask_depth_percent: float = setting(
        30,
        title="Downlink depth",
        description="How far the cage dips its field to send settings. At 5%, a rearing rat misses them.",
        unit="%",
        ge=0,
        le=100,
    )


class FmLink(Settings):
    """The 2 MHz power coil and the radio path."""

    distance_cm: float = setting(
        20,
        title="Receiver distance",
        description="Clicks set in near 4 m, and the carrier is lost near 14 m.",
        unit="cm",
        ge=5,
        le=5000,
    )
    transmit_dbm: float = setting(
        _FM_TRANSMIT_DBM,
        title="Transmit power",
        description="The paper's table gives 16 µW, which is −18 dBm. Its text gives −36 dBm.",
        unit="dBm",
        ge=-40,
        le=-15,
    )
    coil_power_w: float = setting(
        _FM_COIL_W,
        title="Coil drive",
        description="Into the 2 MHz coil around the rat. The implant browns out below about 40 W.",
        unit="W",
        ge=0,
        le=100,
    )

    @property
    def supply_v(self) -> float:
        """A diode bridge and no regulator: the supply follows the field."""
        induced_v = (_FM_SUPPLY_V + _FM_BRIDGE_V) * math.sqrt(self.coil_power_w / _FM_COIL_W)
        return max(induced_v - _FM_BRIDGE_V, 0.0)

    @property
    def powered(self) -> bool:
        return self.supply_v >= _FM_BROWN_OUT_V

    @property
    def drawn_w(self) -> float:
        """The chip's bias current does not depend on its supply."""
        return fm.POWER_W / _FM_SUPPLY_V * self.supply_v * self.powered

    @property
    def harvested_w(self) -> float:
        return fm.POWER_W / _FM_SUPPLY_V * (self.supply_v + _FM_BRIDGE_V) * self.powered

    @property
    def sent_w(self) -> float:
        return 1e-3 * math.pow(10, self.transmit_dbm / 10) * self.powered

    @property
    def efficiency(self) -> float:
        """The power into the antenna over that which the chip draws."""
        return self.sent_w / self.drawn_w if self.powered else 0.0

    @property
    def received_w(self) -> float:
        """At the receiver: free space, between isotropic antennas."""
        spread = _LIGHT_M_PER_S / fm.CARRIER_HZ / (4 * math.pi * self.distance_cm / 100)
        return self.sent_w * spread**2

    @property
    def carrier_to_noise(self) -> float:
        """In a receiver as wide as the whole modulation range."""
        return self.received_w / (_THERMAL_W_PER_HZ * fm.MODULATION_RANGE_HZ * _FM_NOISE_FIGURE)


def winer_signal(distance_cm: float, antenna_gain: float = 1.0) -> float:
    """The signal's power at an antenna, over the receiver's own noise."""
    return _WINER_SNR_AT_1_M * antenna_gain * (100 / distance_cm) ** 2


def winer_received_w(signal: float) -> float:
    return signal * _THERMAL_W_PER_HZ * WINER_BANDWIDTH_HZ * _WINER_NOISE_FIGURE


def winer_jitter_s(signal_to_noise: float) -> float:
    """What the receiver's noise adds to each edge, rms."""
    return 1 / (WINER_BANDWIDTH_HZ * math.sqrt(2 * signal_to_noise))


def winer_interference(link: WinerLink) -> float:
    """Harmonics of the power carrier, over the receiver's noise. A near field, it falls as distance⁴."""
    return (_WINER_BEST_CM / link.distance_cm) ** 4 if link.power == "inductive" else 0.0

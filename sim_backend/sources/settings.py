"""The sources that a simulated rig can be given."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import ConfigDict, Field

from implantlab.implants.electrodes import Electrode, area_setting
from implantlab.settings import Settings, setting
from sim_backend.sources.episodes import MAX_PER_MIN

Site = Literal["scalp", "cortex", "hippocampus"]
HIPPOCAMPUS_PEAK_V = 2e-3
"""What theta reaches, with gamma and the background on top."""
AnalyteName = Literal["dopamine", "glutamate", "nitric_oxide"]


def _site(default: Site) -> Any:
    description = "Scalp EEG, ECoG from the cortical surface, or a rat's hippocampal field potential."
    return setting(default, title="Site", description=description)


def _per_min(title: str, description: str) -> Any:
    return setting(0, title=title, description=description, unit="1/min", ge=0, le=MAX_PER_MIN)


class Brain(Settings):
    """A living brain, whose ground truth is logged as events."""

    model_config = ConfigDict(title="Brain")

    kind: Literal["brain"] = "brain"
    site: Site = _site("scalp")
    units: int = setting(
        0,
        title="Single units",
        description="Neurons near the electrodes, dealt to the inputs in turn.",
        ge=0,
        le=32,
    )
    unit_uv: float = setting(
        150,
        title="Spike size",
        description="The trough of each input's nearest unit. Further ones are smaller.",
        unit="µV",
        ge=10,
        le=2000,
    )
    spikes_per_burst: float = setting(
        3.2, title="Spikes in a burst", description="On average. With 1, a unit fires at random.", ge=1, le=10
    )
    seizures_per_hour: float = setting(
        0, title="Seizures", description="How often one starts by itself.", unit="1/h", ge=0, le=60
    )
    interictal_spikes_per_min: float = _per_min("Interictal spikes", "Sharp waves from the seizures' focus.")
    blinks_per_min: float = _per_min("Blinks", "Large on the scalp, and small beneath the skull.")
    chewing_per_min: float = _per_min(
        "Chewing", "Bouts of the jaw muscles' activity, each some seconds long."
    )
    movements_per_min: float = _per_min("Movements", "Slow swings, as when an electrode or its lead shifts.")
    asleep: bool = setting(
        False, title="Asleep", description="Slow waves and spindles take the place of alpha and theta."
    )
    log_spikes: bool = setting(
        False, title="Log spikes", description="An event for every spike, to score a detector: many a second."
    )
    log_ripples: bool = setting(
        False, title="Log ripples", description="An event for each hippocampal ripple: hundreds an hour."
    )
    mains_uv: float = setting(
        0, title="Mains hum", description="Peak, between the electrodes.", unit="µV", ge=0, le=10_000
    )
    mains_common_mode_mv: float = setting(
        0,
        title="Common-mode hum",
        description="Peak, on the whole body. The amplifier lets a little through.",
        unit="mV",
        ge=0,
        le=1000,
    )
    mains_hz: Literal[50, 60] = setting(60, title="Mains", description="The hum's frequency.", unit="Hz")


class RatBrain(Brain):
    """A living brain, whose ground truth is logged as events."""

    site: Site = _site("hippocampus")


class Contacts(Electrode):
    """The electrodes in a brain source. Instruments and files are connected without them."""

    area_um2: float = area_setting(50e6)
    mismatch_percent: float = setting(
        20,
        title="Mismatch",
        description="Between an electrode's impedance and the reference's. It lets common-mode hum in.",
        unit="%",
        ge=0,
        le=100,
    )

    def common_mode_leak(self, frequency_hz: float, input_f: float) -> float:
        """Each electrode forms a divider with the amplifier's input, and unequal dividers let hum through."""
        loading = self.impedance_ohm(frequency_hz) * 2j * math.pi * frequency_hz * input_f
        return abs(1 / (1 + loading * (1 - self.mismatch_percent / 100)) - 1 / (1 + loading))


class StimulatingContacts(Contacts):
    """The electrodes in a brain source, through which the stimulator also passes its current."""

    area_um2: float = area_setting(0.5e6)
    compliance_v: float = setting(
        15,
        title="Compliance",
        description="The most that the stimulator can put across an electrode. It then gives less current.",
        unit="V",
        ge=1,
        le=100,
    )


class Grounded(Settings):
    """Inputs shorted to the reference, leaving the implant's own noise."""

    model_config = ConfigDict(title="Grounded")

    kind: Literal["grounded"] = "grounded"


class Sine(Settings):
    """A function generator."""

    model_config = ConfigDict(title="Sine wave")

    kind: Literal["sine"] = "sine"
    amplitude_uv: float = setting(100, title="Amplitude", description="Peak.", unit="µV", ge=0, le=1e6)
    frequency_hz: float = setting(
        10, title="Frequency", description="On the first driven input.", unit="Hz", ge=0.001, le=20_000
    )
    channels: tuple[Annotated[int, Field(ge=0)], ...] | None = setting(
        None,
        title="Channels",
        description="The driven inputs, numbered from 0. Null: all. The others are grounded.",
        max_length=16,
    )
    frequency_step_hz: float = setting(
        0,
        title="Frequency step",
        description="Each further driven input is this much higher, for measuring crosstalk.",
        unit="Hz",
        ge=0,
        le=250,
    )
    applied_to: Literal["input", "common_mode", "supply"] = setting(
        "input",
        title="Applied to",
        description="Between the inputs, or on both of them or the supply for measuring rejection.",
    )


@dataclass(frozen=True, slots=True)
class Analyte:
    """A substance at a carbon fibre, and in tissue. docs/sources.md gives each value's standing."""

    plateau_a_per_um: float
    half_wave_mv: float
    wave_width_mv: float
    electrode_lag_s: float
    beaker_loss_per_s: float
    resting_um: float
    release_um_per_pulse: float
    uptake_um_per_s: float
    uptake_km_um: float
    ischaemic_um: float


ANALYTES: dict[AnalyteName, Analyte] = {
    "dopamine": Analyte(100e-12, 200, 40, 0.05, 0.0, 0.02, 0.1, 4.0, 0.2, 20.0),
    # Glutamate is not electroactive: an oxidase coating turns it into peroxide, which is.
    "glutamate": Analyte(10e-12, 500, 50, 0.5, 0.0, 2.0, 0.5, 40.0, 20.0, 150.0),
    "nitric_oxide": Analyte(500e-12, 750, 40, 0.2, 1 / 300, 0.01, 0.01, 10.0, 10.0, 1.0),
}


class Fibre(Settings):
    analyte: AnalyteName = setting(
        "dopamine", title="Analyte", description="The substance that the fibre is coated to sense."
    )
    drift_pa_per_min: float = setting(
        0.5,
        title="Drift in a minute",
        description="How far the background current wanders in a minute, rms.",
        unit="pA",
        ge=0,
        le=1000,
    )
    sensitivity_pa_per_um: float | None = setting(
        None,
        title="Sensitivity",
        description="On the plateau. Null: the analyte's own, 100 for dopamine. Real fibres give about 25.",
        unit="pA/µM",
        ge=0,
        le=100_000,
    )

    def sensitivity_a_per_um(self, holding_mv: float) -> float:
        analyte, chosen = ANALYTES[self.analyte], self.sensitivity_pa_per_um
        plateau = analyte.plateau_a_per_um if chosen is None else chosen * 1e-12
        return plateau / (1 + math.exp((analyte.half_wave_mv - holding_mv) / analyte.wave_width_mv))


class Beaker(Fibre):
    """A carbon fibre in stirred saline, to which boluses are added."""

    model_config = ConfigDict(title="Beaker")

    kind: Literal["beaker"] = "beaker"
    mixing_s: float = setting(
        1.0, title="Mixing time", description="The stirring's time constant.", unit="s", ge=0.05, le=60
    )


class Tissue(Fibre):
    """A carbon fibre in the brain, where release competes with uptake."""

    model_config = ConfigDict(title="Brain tissue")

    kind: Literal["tissue"] = "tissue"
    uptake_percent: float = setting(
        100,
        title="Uptake",
        description="Of the normal rate. Lower it to mimic an uptake blocker.",
        unit="%",
        ge=1,
        le=200,
    )
    transients_per_min: float = _per_min("Transients", "Spontaneous release, from brief bursts of firing.")


class ConstantCurrent(Settings):
    """A source meter."""

    model_config = ConfigDict(title="Constant current")

    kind: Literal["constant"] = "constant"
    current_na: float = setting(1, title="Current", description="Either sign.", unit="nA", ge=-2000, le=2000)


class SineCurrent(Settings):
    """A sinusoidal current."""

    model_config = ConfigDict(title="Sine wave")

    kind: Literal["sine"] = "sine"
    amplitude_na: float = setting(1, title="Amplitude", description="Peak.", unit="nA", ge=0, le=2000)
    frequency_hz: float = setting(
        1, title="Frequency", description="Of the current.", unit="Hz", ge=0.001, le=2000
    )

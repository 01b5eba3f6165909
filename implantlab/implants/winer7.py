"""WINeR-7: eight channels sent as pulse widths (Lee, Lee, Kiani, Mahmoudi, Gross, Ghovanloo 2016)."""

import cmath
import math
from collections.abc import Sequence
from typing import Any, Self

from pydantic import model_validator

from implantlab.device import Figure
from implantlab.implants.implant import ChipSettings, Implant
from implantlab.implants.telemetry import EdgesReceiver, PulseTelemetry
from implantlab.settings import SettingError, Settings, setting
from implantlab.signals import Channel, Stream
from implantlab.timeline import Timeline

INPUTS = 8
RATE_HZ = 21_480
LNA_GAIN = 100.0
LNA_NOISE_V = 2.9e-6
SAMPLING_CAPACITOR_F = 10e-12
FULL_SCALE_V = 1.8  # across the two capacitors, either way: each swings over the whole 1.8 V supply
POWER_W = 51.4e-3
CHANNEL_POWER_W = 19.3e-6  # taken to hold at the widest band, with no power scheduling
# Assumed: the amplifier's part of that power, and the part of a frame for which scheduling wakes it.
_AMPLIFIER_SHARE = 0.5
_AWAKE_SHARE = 5 / 12

# A frame is a preamble of four time bins and then a bin for each channel. The 16-bit time-to-digital
# converter spans one bin.
PREAMBLE_BINS = 4
FRAME_BINS = PREAMBLE_BINS + INPUTS
BIN_TICKS = 1 << 16
FRAME_TICKS = FRAME_BINS * BIN_TICKS
TICK_S = 1 / (RATE_HZ * FRAME_TICKS)

# Only the ends of each range are published, and the 10 and 400 Hz of two experiments. The rest is assumed.
STEPS: dict[str, Sequence[float]] = {
    "highpass_hz": (1, 10, 30, 100, 200, 300, 400, 800),
    "lowpass_hz": (3000, 4500, 6000, 8000),
    "gm_us": (7.43, 13.5, 19.6, 25.7, 31.8, 37.8, 43.9, 50),
    "charge_us": (2.7, 5.2, 7.6, 10.1, 12.5, 15),
    "artifact_rejection": (False, True),
    "charge_balancing": (False, True),
    "power_scheduling": (False, True),
}


def _stepped(name: str, default: float, *, title: str, description: str, unit: str) -> Any:
    # Literal cannot hold floats. The bounds are the schema's alone, so that a refusal lists the steps.
    field = setting(default, title=title, description=description, unit=unit)
    field.json_schema_extra |= {
        "enum": list(STEPS[name]),
        "minimum": STEPS[name][0],
        "maximum": STEPS[name][-1],
    }
    return field


class WinerPotential(Settings):
    """The amplifiers and charge samplers. All eight share one settings register."""

    highpass_hz: float = _stepped(
        "highpass_hz", 1, title="High-pass", description="The amplifier's lower corner.", unit="Hz"
    )
    lowpass_hz: float = _stepped(
        "lowpass_hz", 8000, title="Low-pass", description="The amplifier's upper corner.", unit="Hz"
    )
    gm_us: float = _stepped(
        "gm_us", 37.8, title="Transconductance", description="Gain is 100 × this × time / 10 pF.", unit="µS"
    )
    charge_us: float = _stepped(
        "charge_us", 2.7, title="Charging time", description="How long each sample integrates.", unit="µs"
    )
    artifact_rejection: bool = setting(
        False, title="Artifact rejection", description="Disconnect the amplifiers during each stimulus."
    )
    charge_balancing: bool = setting(
        True,
        title="Charge balancing",
        description="While artifact rejection has them disconnected, short the electrodes to the reference.",
    )
    power_scheduling: bool = setting(
        False,
        title="Power scheduling",
        description="Each amplifier sleeps at its lowest bias until its sample is near. The band narrows.",
    )

    @model_validator(mode="after")
    def _on_the_steps(self) -> Self:
        for name, steps in STEPS.items():
            if (value := getattr(self, name)) not in steps:
                choices = ", ".join(f"{step:g}" for step in steps)
                message = f"{name} is {value:g}, but the chip takes only {choices}. Choose one of these."
                raise SettingError(message, field=name, value=value, limit=list(steps))
        return self

    @property
    def gain(self) -> float:
        """From the electrode to the sampling capacitors."""
        return LNA_GAIN * self.gm_us * 1e-6 * self.charge_us * 1e-6 / SAMPLING_CAPACITOR_F

    @property
    def _phases(self) -> tuple[tuple[float, float], ...]:
        """An amplifier's frame, up to its sample: each part's share, and the corner that its bias gives."""
        if not self.power_scheduling:
            return ((1.0, self.lowpass_hz),)
        return (1 - _AWAKE_SHARE, STEPS["lowpass_hz"][0]), (_AWAKE_SHARE, self.lowpass_hz)

    @property
    def corner_hz(self) -> float:
        """The fixed pole that gives a tone at `lowpass_hz` the size that the switched one gives it."""
        if not self.power_scheduling:
            return self.lowpass_hz
        response, kept = 0j, 1 + 0j
        for share, pole_hz in self._phases:
            decay = cmath.exp(-2 * math.pi * complex(pole_hz, self.lowpass_hz) * share / RATE_HZ)
            response = response * decay + (1 - decay) / complex(1, self.lowpass_hz / pole_hz)
            kept *= decay
        return self.lowpass_hz / math.sqrt(abs((1 - kept) / response) ** 2 - 1)

    @property
    def channel_power_w(self) -> float:
        """In weak inversion, an amplifier's current is proportional to its corner."""
        bias = sum(share * pole_hz for share, pole_hz in self._phases) / STEPS["lowpass_hz"][-1]
        return CHANNEL_POWER_W * (1 - _AMPLIFIER_SHARE * (1 - bias))

    @property
    def power_w(self) -> float:
        """The whole headstage's."""
        return POWER_W - INPUTS * (CHANNEL_POWER_W - self.channel_power_w)

    @property
    def noise_v(self) -> float:
        """The amplifier's own noise, rms at its input: the published figure, scaled as if it were white."""
        return LNA_NOISE_V * math.sqrt((self.corner_hz - self.highpass_hz) / STEPS["lowpass_hz"][-1])

    def register(self) -> int:
        """The 32-bit settings register, in this project's own layout (docs/telemetry.md)."""
        return sum(steps.index(getattr(self, name)) << 4 * n for n, (name, steps) in enumerate(STEPS.items()))

    @classmethod
    def from_register(cls, register: int) -> Self:
        values = {}
        for place, (name, steps) in enumerate(STEPS.items()):
            if (step := register >> 4 * place & 0xF) >= len(steps):
                message = (
                    f"The register {register:#010x} asks for step {step} of {name}, which has {len(steps)}."
                )
                raise SettingError(message, field=name, value=step, limit=len(steps) - 1)
            values[name] = steps[step]
        return cls.model_validate(values)

    def stream(self) -> Stream:
        """A count is a tick of pulse width, from the bin's centre."""
        scale = 2 * FULL_SCALE_V / BIN_TICKS / self.gain
        channels = tuple(Channel(f"ch{index}", "V", scale) for index in range(INPUTS))
        return Stream("potential", float(RATE_HZ), channels, limits=(-BIN_TICKS // 2, BIN_TICKS // 2 - 1))

    def figures(self) -> list[Figure]:
        return [
            Figure("Amplifier", "Gain", 40.0, "dB"),
            Figure("Amplifier", "High-pass", self.highpass_hz, "Hz"),
            Figure("Amplifier", "Low-pass", self.corner_hz, "Hz"),
            Figure("Amplifier", "Noise", self.noise_v, "V"),
            Figure("Charge sampler", "Total gain", self.gain, "V/V"),
            Figure("Charge sampler", "Range (±)", FULL_SCALE_V / self.gain, "V"),
            Figure("Charge sampler", "Sample rate", RATE_HZ, "S/s"),
            Figure("Charge sampler", "Time bin", BIN_TICKS * TICK_S, "s"),
            Figure("Receiver", "Step", self.stream().channels[0].scale, "V"),
        ]


class Winer7(ChipSettings):
    """The chip's settings."""

    potential: WinerPotential = setting(
        WinerPotential(), title="Potential", description="Amplifiers and charge samplers."
    )

    def streams(self) -> tuple[Stream, ...]:
        return (self.potential.stream(),)

    def figures(self) -> list[Figure]:
        return self.potential.figures()


class _PulseWidths(PulseTelemetry):
    tick_s = TICK_S

    def register(self, settings: Winer7) -> int:
        return settings.potential.register()

    def stream(self, register: int) -> Stream:
        return WinerPotential.from_register(register).stream()

    def receiver(self, timeline: Timeline) -> EdgesReceiver:
        from implantlab.implants.pulses import PulseReceiver  # It imports this module's constants.

        return PulseReceiver(timeline)


IMPLANT = Implant(
    settings=Winer7,
    telemetry=(_PulseWidths(),),
    twin="sim_backend.drivers:Winer7Driver",
    bench_tests="sim_backend.characterization.winer7:SUITE",
)

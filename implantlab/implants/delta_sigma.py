"""What `multimodal` and `array16` share: one amplifier, one incremental ΔΣ converter, one kind of link.

Figures are from Mollazadeh et al. 2008 and 2009.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal

from implantlab.device import Figure
from implantlab.implants.framed import FrameLayout, framed_bps
from implantlab.implants.telemetry import BareTelemetry, FramedTelemetry, Remedy, Telemetry
from implantlab.settings import SettingError, Settings, setting
from implantlab.signals import Channel, Stream

CLOCK_HZ = 1e6
SUPPLY_V = 3.3
GAIN_DB = 39.6
TELEMETRY_POWER_W = 35e-6
LINK_KBPS = 32

# Each pair is the value at the lowest and at the highest bias.
BIAS_UA = (0.1, 8.0)
_LOWPASS_HZ = (140.0, 8200.0)
_NOISE_V = (1.65e-6, 1.94e-6)
_AMPLIFIER_A = (0.354e-6, 12.3e-6)  # calibrated to the noise efficiency factors of 3.2 and 2.9

# Calibrated to 98 µW a channel at 1 MHz and to 1.8 mW for sixteen at 4 MHz, both at the highest bias.
_CONVERTER_A = 16.0e-6
_CONVERTER_A_PER_MHZ = 1.35e-6

Bits = Literal[8, 9, 10, 11, 12]


class Potential(Settings):
    """The neuropotential amplifier and its converter."""

    bias_ua: float = setting(
        0.108,
        title="Bias current",
        description="Sets the low-pass corner: 140 Hz at 0.1 µA, 8.2 kHz at 8 µA.",
        unit="µA",
        ge=BIAS_UA[0],
        le=BIAS_UA[1],
    )
    gain: int = setting(
        1, title="Digital gain", description="Divides both the range and the sample rate.", ge=1, le=4
    )
    bits: Bits = setting(10, title="Resolution", description="Each bit halves the sample rate.", unit="bit")
    full_scale_mv: float = setting(
        2.13,
        title="Full scale",
        description="The converter's range at gain 1, peak to peak at the electrode.",
        unit="mV",
        ge=0.5,
        le=20,
    )
    clock_mhz: Literal[1, 2, 4] = setting(
        1, title="Clock", description="The converter's clock. 15.6 kS/s needs 4 MHz and 8 bits.", unit="MHz"
    )

    @property
    def clock_hz(self) -> float:
        return self.clock_mhz * CLOCK_HZ

    @property
    def lowpass_hz(self) -> float:
        """Between the published ends. The bias that a bandwidth needs is linear in it, plus a square."""
        low, high = (bias / hz for bias, hz in zip(BIAS_UA, _LOWPASS_HZ, strict=True))
        square = (high - low) / (_LOWPASS_HZ[1] - _LOWPASS_HZ[0])
        linear = low - square * _LOWPASS_HZ[0]
        return 2 * self.bias_ua / (linear + math.sqrt(linear**2 + 4 * square * self.bias_ua))

    @property
    def noise_v(self) -> float:
        """The amplifier's own noise, rms at its input."""
        return self._at_bias(_NOISE_V)

    @property
    def amplifier_current_a(self) -> float:
        return self._at_bias(_AMPLIFIER_A)

    @property
    def channel_current_a(self) -> float:
        """What one amplifier and its converter draw."""
        return self.amplifier_current_a + _CONVERTER_A + _CONVERTER_A_PER_MHZ * self.clock_mhz

    def stream(self, inputs: Sequence[int]) -> Stream:
        names = [f"ch{index}" for index in inputs]
        span_v = self.full_scale_mv * 1e-3
        return converter_stream("potential", names, "V", span_v, self.gain, self.bits, self.clock_hz)

    def figures(self, highpass_hz: float) -> list[Figure]:
        return [
            Figure("Amplifier", "Gain", GAIN_DB, "dB"),
            Figure("Amplifier", "High-pass", highpass_hz, "Hz"),
            Figure("Amplifier", "Low-pass", self.lowpass_hz, "Hz"),
            Figure("Amplifier", "Noise", self.noise_v, "V"),
            *converter_figures("Converter", self.stream([0])),
        ]

    def _at_bias(self, ends: tuple[float, float]) -> float:
        # Only the ends are published. A power law between them is assumed.
        position = math.log(self.bias_ua / BIAS_UA[0]) / math.log(BIAS_UA[1] / BIAS_UA[0])
        return ends[0] * math.pow(ends[1] / ends[0], position)


class Link(Settings):
    """How power reaches the chip and samples leave it."""

    mode: Literal["wired", "wireless"] = setting(
        "wireless", title="Mode", description="Wires, or the 4 MHz inductive link for both power and data."
    )
    bit_rate_kbps: float = setting(
        LINK_KBPS,
        title="Bit rate",
        description="The wireless link's data clock. Below 5 kb/s the supply, and so the signal, gets noisy.",
        unit="kb/s",
        ge=1,
        le=LINK_KBPS,
    )
    frame_ms: float = setting(
        16,
        title="Frame length",
        description="How long samples wait to be sent. Longer frames spend less of the link on framing.",
        unit="ms",
        ge=1,
        le=1000,
    )

    def layouts(self, streams: Sequence[Stream]) -> tuple[FrameLayout, ...]:
        """The frames of each converter's stream."""
        return tuple(FrameLayout.of(stream, frame_s=self.frame_ms * 1e-3) for stream in streams)

    def needed_bps(self, streams: Sequence[Stream]) -> float:
        """The bit rate of these streams, framing included."""
        return framed_bps(streams, self.layouts(streams))

    def check_budget(self, streams: Sequence[Stream], *, remedy: str) -> None:
        """Raise `SettingError` if the streams overrun the wireless link."""
        needed_kbps = self.needed_bps(streams) / 1e3
        if self.mode == "wired" or needed_kbps <= self.bit_rate_kbps:
            return
        loads, bare_bps = [], 0.0
        for stream, layout in zip(streams, self.layouts(streams), strict=True):
            noun = "channel" if layout.channels == 1 else "channels"
            loads.append(
                f"{layout.channels} {stream.name} {noun} at {layout.bits} bits and {stream.rate_hz:.0f} S/s"
            )
            bare_bps += layout.channels * layout.bits * stream.rate_hz
        raise SettingError(
            f"{' and '.join(loads)} need {bare_bps / 1e3:.3g} kb/s before framing and "
            f"{needed_kbps:.4g} kb/s with it, and the wireless link carries {self.bit_rate_kbps:g} kb/s. "
            f'{remedy}, or set link.mode to "wired".',
            field="link.bit_rate_kbps",
            value=round(needed_kbps, 2),
            limit=self.bit_rate_kbps,
        )

    def figures(self, streams: Sequence[Stream]) -> list[Figure]:
        if self.mode == "wired":
            return []
        needed_bps = self.needed_bps(streams)
        return [
            Figure("Link", "Data rate", needed_bps, "b/s"),
            Figure("Link", "Capacity", self.bit_rate_kbps * 1e3, "b/s"),
            Figure("Link", "Share used", needed_bps / self.bit_rate_kbps / 10, "%"),
        ]

    @property
    def power_w(self) -> float:
        return TELEMETRY_POWER_W if self.mode == "wireless" else 0.0


class _Converters(Telemetry):
    def slowing(self, stream: str) -> Remedy:
        return Remedy(f"Raise {stream}.gain or {stream}.bits to slow the converter", f"{stream}.gain")


class LinkFrames(_Converters, FramedTelemetry):
    """The frames of a chip whose settings have a `Link`."""

    def clock_hz(self, settings: Any) -> float:
        link: Link = settings.link
        return link.bit_rate_kbps * 1e3 if link.mode == "wireless" else CLOCK_HZ

    def frame_s(self, settings: Any) -> float:
        link: Link = settings.link
        return link.frame_ms * 1e-3


class ConverterRegisters(_Converters, BareTelemetry):
    """The shift registers of a chip whose settings have a `Potential`. They run on its converter's clock."""

    def clock_hz(self, settings: Any) -> float:
        potential: Potential = settings.potential
        return potential.clock_hz


def converter_stream(
    name: str, channels: Sequence[str], unit: str, span: float, gain: int, bits: int, clock_hz: float
) -> Stream:
    """A conversion takes `gain * 2**bits` clocks, and its codes cover `span / gain`."""
    codes = 1 << bits
    columns = tuple(Channel(channel, unit, span / gain / codes) for channel in channels)
    return Stream(name, clock_hz / (gain * codes), columns, limits=(-codes // 2, codes // 2 - 1))


def converter_figures(stage: str, stream: Stream) -> list[Figure]:
    assert stream.limits is not None
    channel = stream.channels[0]
    return [
        Figure(stage, "Sample rate", stream.rate_hz, "S/s"),
        Figure(stage, "Step", channel.scale, channel.unit),
        Figure(stage, "Range (±)", -stream.limits[0] * channel.scale, channel.unit),
    ]

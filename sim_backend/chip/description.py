"""What a chip file may say."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from implantlab.implants.delta_sigma import SUPPLY_V
from implantlab.settings import SettingError, Settings, setting
from implantlab.signals import Channel, Stream
from sim_backend.links.coils import Loop
from sim_backend.links.inductive import MULTIMODAL_READER, Coils, Reader

MAX_CHANNELS = 64


class AmplifierTable(Settings):
    """`noise_uv` is rms at the input, over the whole spectrum.

    The receiver divides by `nominal_gain_db` to refer samples to the electrode. By default it knows the gain.
    """

    gain_db: float = Field(ge=0, le=100)
    highpass_hz: float = Field(ge=0.001, le=10_000)
    lowpass_hz: float = Field(ge=1, le=1e6)
    noise_uv: float = Field(ge=0.001, le=10_000)
    nominal_gain_db: float | None = Field(None, ge=0, le=100)
    flicker_corner_hz: float = Field(100, ge=0.1, le=100_000)
    cmrr_db: float = Field(80, ge=0, le=200)
    psrr_db: float = Field(80, ge=0, le=200)
    swing_v: float | None = Field(None, ge=0.001, le=1000)
    crosstalk_db: float | None = Field(None, ge=-200, le=-10)
    mismatch_percent: float = Field(0, ge=0, le=100)
    input_pf: float = Field(20, ge=0.01, le=10_000)
    current_ua: float | None = Field(None, gt=0, le=100_000)

    @model_validator(mode="after")
    def _has_a_band(self) -> Self:
        if self.highpass_hz >= self.lowpass_hz:
            raise SettingError(
                f"amplifier.highpass_hz is {self.highpass_hz:g}, but must be below lowpass_hz, "
                f"which is {self.lowpass_hz:g}. Check which is which.",
                field="highpass_hz",
            )
        return self

    @property
    def gain(self) -> float:
        return math.pow(10, self.gain_db / 20)

    @property
    def nominal_gain(self) -> float:
        return self.gain if self.nominal_gain_db is None else math.pow(10, self.nominal_gain_db / 20)

    @property
    def white_v2_per_hz(self) -> float:
        bandwidth_hz = noise_bandwidth_hz(self.highpass_hz, self.lowpass_hz, self.flicker_corner_hz)
        return (self.noise_uv * 1e-6) ** 2 / bandwidth_hz


def noise_bandwidth_hz(highpass_hz: float, lowpass_hz: float, flicker_corner_hz: float) -> float:
    """The total noise power between two single poles, over its white density."""
    white_hz = math.pi / 2 * lowpass_hz**2 / (lowpass_hz + highpass_hz)
    flicker = math.log(lowpass_hz / highpass_hz) / (1 - (highpass_hz / lowpass_hz) ** 2)
    return white_hz + flicker_corner_hz * flicker


class ConverterTable(Settings):
    """Each channel's converter averages over a sample's time, and spans ± `range_v` at its own input."""

    bits: int = Field(ge=4, le=16)
    rate_hz: float = Field(ge=1, le=100_000)
    range_v: float = Field(ge=1e-6, le=1000)
    noise_lsb: float = Field(0, ge=0, le=10_000)
    current_ua: float = Field(0, ge=0, le=100_000)


class ChipLink(Coils):
    """How power reaches the chip and samples leave it, with both coils."""

    mode: Literal["wired", "wireless"] = setting(
        "wired", title="Mode", description="Wires, or the inductive link for both power and data."
    )
    bit_rate_kbps: float = setting(
        Coils().bit_rate_kbps,
        title="Bit rate",
        description="The wireless link's data clock.",
        unit="kb/s",
        ge=1,
        le=10_000,
    )
    carrier_mhz: float = setting(
        MULTIMODAL_READER.carrier_hz / 1e6,
        title="Carrier",
        description="Of the power.",
        unit="MHz",
        ge=0.1,
        le=50,
    )
    reader_diameter_mm: float = setting(
        2e3 * MULTIMODAL_READER.loop.radius_m,
        title="Reader's diameter",
        description="Of its coil.",
        unit="mm",
        ge=2,
        le=500,
    )
    reader_turns: int = setting(
        MULTIMODAL_READER.loop.turns, title="Reader's turns", description="Of its coil.", ge=1, le=100
    )
    reader_current_ma: float = setting(
        1e3 * MULTIMODAL_READER.current_a,
        title="Reader's current",
        description="Peak, in its coil.",
        unit="mA",
        ge=0.1,
        le=10_000,
    )

    @property
    def reader(self) -> Reader:
        return Reader(
            loop=Loop(self.reader_diameter_mm * 1e-3 / 2, self.reader_turns),
            carrier_hz=self.carrier_mhz * 1e6,
            current_a=self.reader_current_ma * 1e-3,
            noise_v_per_root_hz=MULTIMODAL_READER.noise_v_per_root_hz,
        )

    def check_fits(self, stream: Stream) -> None:
        self.check_budget((stream,), remedy="Use fewer channels, raise link.bit_rate_kbps")


class Chip(Settings):
    name: str = Field("My chip", min_length=1, max_length=80)
    channels: int = Field(1, ge=1, le=MAX_CHANNELS)
    amplifier: AmplifierTable
    converter: ConverterTable
    link: ChipLink = ChipLink()

    @model_validator(mode="after")
    def _can_be_read(self) -> Self:
        if self.amplifier.highpass_hz >= (half_hz := self.converter.rate_hz / 2):
            raise SettingError(
                f"amplifier.highpass_hz is {self.amplifier.highpass_hz:g}, but must be below half of "
                f"converter.rate_hz, which is {half_hz:g}. Lower it, or sample faster.",
                field="amplifier.highpass_hz",
            )
        self.link.check_fits(self.stream(tuple(range(self.channels))))
        return self

    @property
    def power_w(self) -> float:
        channel_ua = (self.amplifier.current_ua or 0) + self.converter.current_ua
        return self.channels * channel_ua * 1e-6 * SUPPLY_V

    def stream(self, inputs: tuple[int, ...]) -> Stream:
        half = 1 << self.converter.bits - 1
        step_v = self.converter.range_v / half / self.amplifier.nominal_gain
        columns = tuple(Channel(f"ch{index}", "V", step_v) for index in inputs)
        return Stream("potential", self.converter.rate_hz, columns, limits=(-half, half - 1))

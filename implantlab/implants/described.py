"""A chip that a file describes, as its receiver and the hardware drivers see it. See docs/your-chip.md."""

import math
import tomllib
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import Field, create_model, model_validator

from implantlab.device import Figure
from implantlab.implants.delta_sigma import LINK_KBPS, SUPPLY_V, Link, LinkFrames, converter_figures
from implantlab.implants.implant import ChipSettings, Implant
from implantlab.implants.telemetry import BareTelemetry, Remedy
from implantlab.settings import SettingError, Settings, setting, validate
from implantlab.signals import Channel, Stream

MAX_CHANNELS = 64
MAX_BYTES = 100_000
FLICKER_FLOOR_HZ = 0.05


def is_chip_file(model: str) -> bool:
    return model.lower().endswith(".toml")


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
    # The twin's 1/f noise is a sum of Lorentzians, one a decade, so it levels off below the first.
    poles_hz = [FLICKER_FLOOR_HZ * 10**decade for decade in range(12)]
    flicker = sum(hz / (hz + highpass_hz) / (hz + lowpass_hz) for hz in poles_hz)
    flicker *= math.log(10) * lowpass_hz**2 / (lowpass_hz + highpass_hz)
    return white_hz + flicker_corner_hz * flicker


class ConverterTable(Settings):
    """Each channel's converter averages over a sample's time, and spans ± `range_v` at its own input."""

    bits: int = Field(ge=4, le=16)
    rate_hz: float = Field(ge=1, le=100_000)
    range_v: float = Field(ge=1e-6, le=1000)
    noise_lsb: float = Field(0, ge=0, le=10_000)
    current_ua: float = Field(0, ge=0, le=100_000)
    wire_clock_mhz: float = Field(1, ge=0.001, le=1000)


class DataLink(Link):
    """How samples leave the chip."""

    mode: Literal["wired", "wireless"] = setting(
        "wired", title="Mode", description="Wires, or the inductive link for both power and data."
    )
    bit_rate_kbps: float = setting(
        LINK_KBPS,
        title="Bit rate",
        description="The wireless link's data clock.",
        unit="kb/s",
        ge=1,
        le=10_000,
    )

    def check_fits(self, stream: Stream) -> None:
        self.check_budget((stream,), remedy="Use fewer channels, raise link.bit_rate_kbps")


class DescribedChip(Settings):
    """What a chip file says, less the coils, which only a twin needs."""

    name: str = Field("My chip", min_length=1, max_length=80)
    channels: int = Field(1, ge=1, le=MAX_CHANNELS)
    amplifier: AmplifierTable
    converter: ConverterTable
    link: DataLink = DataLink()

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


class ReadOut(Settings):
    """The amplifiers and their converters, which the chip's file describes."""

    channels: tuple[int, ...] = (0,)

    @model_validator(mode="after")
    def _each_channel_once(self) -> Self:
        if len(set(self.channels)) < len(self.channels):
            message = f"The channels {list(self.channels)} name an input twice. List each one once."
            raise SettingError(message, field="channels", value=list(self.channels))
        return self


class DescribedSettings(ChipSettings):
    """A chip from a file."""

    chip: ClassVar[DescribedChip]
    potential: ReadOut = ReadOut()
    link: DataLink = DataLink()

    @model_validator(mode="after")
    def _fits_the_link(self) -> Self:
        self.link.check_fits(*self.streams())
        return self

    def streams(self) -> tuple[Stream, ...]:
        return (self.chip.stream(self.potential.channels),)

    def figures(self) -> list[Figure]:
        amplifier = self.chip.amplifier
        return [
            Figure("Amplifier", "Gain", amplifier.gain_db, "dB"),
            Figure("Amplifier", "High-pass", amplifier.highpass_hz, "Hz"),
            Figure("Amplifier", "Low-pass", amplifier.lowpass_hz, "Hz"),
            Figure("Amplifier", "Noise", amplifier.noise_uv * 1e-6, "V"),
            *converter_figures("Converter", *self.streams()),
            *self.link.figures(self.streams()),
        ]


DescribedT = TypeVar("DescribedT", bound=DescribedSettings)


def settings_of(chip: DescribedChip, base: type[DescribedT]) -> type[DescribedT]:
    """A rig's settings, with the chip's channels, and its link as the default."""
    number: Any = Annotated[int, Field(ge=0, le=chip.channels - 1)]
    channels = setting(
        tuple(range(chip.channels)),
        title="Channels",
        description="The inputs that are read out, numbered from 0.",
        min_length=1,
        max_length=chip.channels,
    )
    read_out = create_model("ReadOut", __base__=ReadOut, channels=(tuple[number, ...], channels))
    kind = type(chip.link)
    defaults: dict[str, Any] = {
        name: (Annotated[field.annotation, field], getattr(chip.link, name))
        for name, field in kind.model_fields.items()
    }
    link = create_model(kind.__name__, __base__=kind, __doc__=kind.__doc__, **defaults)
    model = create_model(
        base.__name__,
        __base__=base,
        potential=(
            read_out,
            setting(read_out(), title="Potential", description="Amplifiers and converters."),
        ),
        link=(link, setting(link(), title="Link", description="Power and telemetry.")),
    )
    model.chip = chip
    return model


class _Frames(LinkFrames):
    def slowing(self, stream: str) -> Remedy:
        return Remedy("Read out fewer channels", "potential.channels")

    def clock_hz(self, settings: DescribedSettings) -> float:
        wireless = settings.link.mode == "wireless"
        return super().clock_hz(settings) if wireless else settings.chip.converter.wire_clock_mhz * 1e6


class _Register(BareTelemetry):
    def clock_hz(self, settings: DescribedSettings) -> float:
        return settings.chip.converter.wire_clock_mhz * 1e6

    def chain(self, settings: DescribedSettings, stream: Stream) -> tuple[int, tuple[int, ...]]:
        return settings.chip.channels, settings.potential.channels

    def slowing(self, stream: str) -> Remedy:
        return Remedy("Raise converter.wire_clock_mhz in the chip's file")


@lru_cache(maxsize=32)
def described_implant(text: str) -> Implant:
    """The real chip of a chip file's text. Raises `SettingError`."""
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise SettingError(f"The chip's file is not valid TOML: {error}.", field="chip_text") from None
    if isinstance(link := values.get("link"), dict):
        values["link"] = {key: value for key, value in link.items() if key in DataLink.model_fields}
    return Implant(
        settings=settings_of(validate(DescribedChip, values), DescribedSettings),
        telemetry=(_Frames(), _Register()),
        twin="sim_backend.chip.driver:TwinDriver",
    )

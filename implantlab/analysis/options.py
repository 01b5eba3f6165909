"""Options that several analyses share. They are settings models, so forms, protocols and the API use them."""

from typing import Annotated, Any, Self

from pydantic import Field, StringConstraints, model_validator

from implantlab.settings import SettingError, Settings, setting

ChannelKey = Annotated[int, Field(ge=0)] | Annotated[str, StringConstraints(min_length=1, max_length=200)]
Name = Annotated[str, StringConstraints(min_length=1, max_length=200, pattern=r"^[^\t\r\n]*\S[^\t\r\n]*$")]


def _below(low_name: str, low: float | None, high_name: str, high: float | None) -> None:
    if low is not None and high is not None and low >= high:
        message = f"{low_name} is {low:g}, but must be less than {high_name}, which is {high:g}."
        raise SettingError(message, field=low_name, value=low, limit=high)


def hertz_option(default: Any, title: str, description: str) -> Any:
    return setting(default, title=title, description=description, unit="Hz", ge=0.001, le=1e6)


def window_option(default: float | None, description: str = "Of each spectrum.") -> Any:
    return setting(default, title="Window", description=description, unit="s", ge=0.01, le=600)


def points_option(default: int, title: str = "Points") -> Any:
    return setting(default, title=title, description="The most to give.", ge=1, le=20_000)


class Conditioning(Settings):
    """What is done to a stream before it is analysed, in this order. Raw data is never altered."""

    reference: ChannelKey | None = setting(
        None,
        title="Reference",
        description='Subtracted from every channel: "average" or "median" of them all, or one channel.',
    )
    channels: tuple[ChannelKey, ...] | None = setting(
        None, title="Channels", description="By name or position. Null: all.", min_length=1, max_length=1024
    )
    highpass_hz: float | None = hertz_option(None, "High-pass", "A second-order Butterworth filter's corner.")
    lowpass_hz: float | None = hertz_option(None, "Low-pass", "A second-order Butterworth filter's corner.")
    notch_hz: float | None = hertz_option(
        None, "Notch", "The mains frequency. Its harmonics to the fifth go too."
    )

    @property
    def left_out(self) -> tuple[str, ...]:
        """The channels that count in no average or median. Only a screened input knows of any."""
        return ()

    @model_validator(mode="after")
    def _passes_something(self) -> Self:
        _below("highpass_hz", self.highpass_hz, "lowpass_hz", self.lowpass_hz)
        return self


class Input(Conditioning):
    """A stream, and what is done to it first."""

    stream: Name | None = setting(None, title="Stream", description="By default the rig's main one.")


class StoredInput(Input):
    """The input of an analysis of stored samples, whose filters can look ahead."""

    zero_phase: bool = setting(
        False, title="Zero phase", description="Filter forwards and backwards, which shifts nothing in time."
    )


class Band(Settings):
    """Frequencies from `low_hz` to `high_hz`. Adjacent bands share none."""

    low_hz: float = setting(title="From", description="The band's lower edge.", unit="Hz", ge=0, le=1e6)
    high_hz: float = hertz_option(..., "To", "The band's upper edge.")

    @model_validator(mode="after")
    def _is_a_band(self) -> Self:
        _below("low_hz", self.low_hz, "high_hz", self.high_hz)
        return self


class AlphaByDefault(Band):
    low_hz: float = setting(8, title="From", description="The band's lower edge.", unit="Hz", ge=0, le=1e6)
    high_hz: float = hertz_option(13, "To", "The band's upper edge.")


BANDS = {
    "delta": Band(low_hz=1, high_hz=4),
    "theta": Band(low_hz=4, high_hz=8),
    "alpha": Band(low_hz=8, high_hz=13),
    "beta": Band(low_hz=13, high_hz=30),
    "gamma": Band(low_hz=30, high_hz=80),
}

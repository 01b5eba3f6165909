"""The forms in which a chip's samples reach the hardware. docs/telemetry.md describes each.

An implant subclasses the forms that it sends. A hardware driver samples the wires, and leaves all that
depends on the chip to these methods, whose `settings` are the implant's `ChipSettings`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from implantlab.implants.framed import FramedReceiver, FrameLayout, framed_bps
from implantlab.implants.words import BitArray
from implantlab.signals import Floats, Stream
from implantlab.timeline import Timeline


class BitsReceiver(Protocol):
    def feed(self, bits: BitArray) -> None:
        """Take `(n,)` bits, each 0 or 1, cut anywhere."""


class VoltsReceiver(Protocol):
    def feed(self, volts: Floats) -> None:
        """Take `(n,)` volts, referred to the electrode."""

    def tune(self, settings: Any) -> None:
        """Take settings that leave the stream's form alone."""


class EdgesReceiver(Protocol):
    def feed(self, rises: NDArray[np.int64], falls: NDArray[np.int64]) -> None:
        """Take the `(n,)` edges of whole pulses, in ticks."""


class Remedy(NamedTuple):
    """What an error tells the holder to do, and the setting beside which a form shows it."""

    advice: str
    field: str = ""


class Telemetry:
    """The base of the four forms."""

    @classmethod
    def among(cls, telemetry: Iterable["Telemetry"]) -> Self:
        """The one of this form in an implant's `telemetry`. Raises `LookupError` if there is none."""
        for each in telemetry:
            if isinstance(each, cls):
                return each
        raise LookupError(f"This implant has no {cls.__name__}.")

    def slowing(self, stream: str) -> Remedy:
        """How to make a stream send less, when the rig's line cannot carry it."""
        return Remedy(f"Lower the sample rate of {stream}")


class FramedTelemetry(Telemetry, ABC):
    """Frames in one bit stream, on a card's data line or from a serial base station.

    A chip with a frame format of its own also overrides `receiver` and `needed_bps`.
    """

    @abstractmethod
    def clock_hz(self, settings: Any) -> float:
        """The rate of the data line's bit clock."""

    @abstractmethod
    def frame_s(self, settings: Any) -> float:
        """How long samples wait for their frame to be sent."""

    def layouts(self, settings: Any) -> tuple[FrameLayout, ...]:
        return tuple(FrameLayout.of(stream, frame_s=self.frame_s(settings)) for stream in settings.streams())

    def needed_bps(self, settings: Any) -> float:
        """The bit rate of all the streams, framing included."""
        return framed_bps(settings.streams(), self.layouts(settings))

    def receiver(self, timeline: Timeline, settings: Any) -> BitsReceiver:
        """The timeline has a segment open for each stream."""
        return FramedReceiver(timeline, self.layouts(settings))


class BareTelemetry(Telemetry, ABC):
    """Words from shift registers, with a data line and a sync line for each stream."""

    @abstractmethod
    def clock_hz(self, settings: Any) -> float:
        """The rate at which the registers are shifted out."""

    def chain(self, settings: Any, stream: Stream) -> tuple[int, tuple[int, ...] | None]:
        """The number of words in a stream's register, and those that are its channels (None for all)."""
        return len(stream.channels), None


class AnalogTelemetry(Telemetry, ABC):
    """One voltage, such as a demodulator's output, which a card samples at `rate_hz`."""

    @abstractmethod
    def stream(self, settings: Any, rate_hz: float) -> Stream: ...

    @abstractmethod
    def receiver(self, timeline: Timeline, settings: Any, rate_hz: float) -> VoltsReceiver:
        """The timeline has a segment open for the stream."""

    def check(self, settings: Any, rate_hz: float) -> None:
        """Raise `SettingError` for settings that need a higher rate."""


class PulseTelemetry(Telemetry, ABC):
    """Pulse widths, timed by a serial base station that also loads the chip's settings register."""

    tick_s: float
    """The unit in which the station times the edges."""

    @abstractmethod
    def register(self, settings: Any) -> int:
        """The 32-bit settings register."""

    @abstractmethod
    def stream(self, register: int) -> Stream:
        """The stream that the chip sends while it holds this register."""

    @abstractmethod
    def receiver(self, timeline: Timeline) -> EdgesReceiver:
        """The timeline has a segment open for the stream."""

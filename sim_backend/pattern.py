"""A rig whose every sample is known in advance, for checking a network or a disk."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import model_validator

from implantlab.device import Device, DeviceContext, Driver, Figure
from implantlab.settings import SettingError, Settings, setting
from implantlab.signals import Channel, Stream

PERIOD = 30_000
MAX_SAMPLES_PER_S = 32_000_000


class PatternChannels(Settings):
    channels: int = setting(8, title="Channels", description="How many channels.", ge=1, le=1024)
    rate_hz: float = setting(1000.0, title="Rate", description="Samples a second.", unit="S/s", ge=1, le=1e6)

    @model_validator(mode="after")
    def _within_throughput(self) -> Self:
        if self.channels * self.rate_hz > MAX_SAMPLES_PER_S:
            limit = MAX_SAMPLES_PER_S // self.channels
            raise SettingError(
                f"{self.channels} channels at {self.rate_hz:g} S/s exceed the rig's "
                f"{MAX_SAMPLES_PER_S / 1e6:g} MS/s. Use fewer channels, or at most {limit} S/s.",
                field="rate_hz",
                value=self.rate_hz,
                limit=limit,
            )
        return self


class PatternSettings(Settings):
    potential: PatternChannels = setting(PatternChannels(), title="Potential", description="The ramp's form.")


def _stream(settings: PatternSettings) -> Stream:
    channels = tuple(Channel(f"ch{c}", "V", 1e-6) for c in range(settings.potential.channels))
    return Stream("potential", settings.potential.rate_hz, channels)


class PatternDevice(Device[PatternSettings]):
    def __init__(self, settings: PatternSettings, context: DeviceContext) -> None:
        self._timeline = context.timeline
        self._begin(_stream(settings), context.start_s, context.cause)

    def _begin(self, stream: Stream, start_s: float, cause: str) -> None:
        self._segment = self._timeline.open(stream, start_s=start_s, cause=cause)
        ramp = (np.arange(PERIOD + len(stream.channels)) % PERIOD).astype(np.int16)
        self._rows = sliding_window_view(ramp, len(stream.channels))

    def advance(self, until_s: float) -> None:
        start, stop = self._timeline.next_index("potential"), self._segment.index_at(until_s)
        first, last = start % PERIOD, start % PERIOD + max(0, stop - start)
        rows = self._rows[first:last] if last <= PERIOD else self._rows[np.arange(first, last) % PERIOD]
        self._timeline.write("potential", rows.copy())

    def configure(self, settings: PatternSettings) -> None:
        if (stream := _stream(settings)) != self._segment.stream:
            self._begin(stream, self._timeline.next_time_s("potential"), "settings")


class PatternDriver(Driver[PatternSettings]):
    title = "Test pattern"
    description = "Sample n of channel c is (n + c) % 30000 µV, for checking a network or a disk."
    simulated = True
    settings_model = PatternSettings

    def streams(self, settings: PatternSettings) -> tuple[Stream, ...]:
        return (_stream(settings),)

    def figures(self, settings: PatternSettings) -> Sequence[Figure]:
        rate = settings.potential.channels * settings.potential.rate_hz
        return (Figure("Pattern", "Data rate", 16 * rate, "b/s"),)

    def open(self, settings: PatternSettings, context: DeviceContext) -> PatternDevice:
        return PatternDevice(settings, context)

"""Detectors that fire when a signal, or its level in a band, crosses a given value."""

from typing import Literal, Self

import numpy as np
from pydantic import ConfigDict, model_validator

from implantlab.analysis.counting import DetectionList, Listing
from implantlab.analysis.definition import (
    Analysis,
    DetectorKind,
)
from implantlab.analysis.detectors import Detector, detected
from implantlab.analysis.options import Band
from implantlab.analysis.spectra import BandPower, check_band
from implantlab.analysis.stimuli import Holder, Stimuli, blank_label_option, blank_option
from implantlab.analysis.traces import Piece, Smoother, Trace, check_window, traces_of
from implantlab.settings import SettingError, Settings, setting
from implantlab.signals import Event, Stream


class _Crossing(Settings):
    above: float | None = setting(None, title="Above", description="Fires on rising past this.")
    below: float | None = setting(None, title="Below", description="Fires on falling past this.")

    @model_validator(mode="after")
    def _has_one_side(self) -> Self:
        if (self.above is None) == (self.below is None):
            raise SettingError("Give either above or below, and not both.", field="above", value=self.above)
        return self


class Level(_Crossing):
    """The signal crosses a level, given in the channel's own unit: volts or amperes."""

    model_config = ConfigDict(title="Level")

    kind: Literal["level"] = "level"
    smoothing_s: float = setting(
        0, title="Smoothing", description="Samples are averaged over this.", unit="s", ge=0, le=60
    )
    blank_ms: float = blank_option()
    blank_label: str | None = blank_label_option()


class BandLevel(_Crossing, Band):
    """The rms in a band crosses a level, given in the channel's own unit."""

    model_config = ConfigDict(title="Band level")

    kind: Literal["band_level"] = "band_level"
    window_s: float = setting(
        1, title="Window", description="It moves on by a quarter at a time.", unit="s", ge=0.02, le=30
    )
    blank_ms: float = blank_option()
    blank_label: str | None = blank_label_option()


class CrossingDetector(Detector):
    """Detects a "crossing" event, with its `value`, each time a channel goes past the level.

    A channel that begins past the level has crossed it. A gap alone crosses nothing.
    """

    def __init__(self, options: Level | BandLevel) -> None:
        self._options = options
        self.stimuli = Stimuli(options.blank_ms, options.blank_label)
        self._holder = Holder(self.stimuli, options.smoothing_s if isinstance(options, Level) else 0.0)
        self._past: dict[str, bool] = {}
        self._stage: BandPower | Smoother
        if isinstance(options, BandLevel):
            self._length_s = options.window_s
            self._stage = BandPower(options, window_s=options.window_s)
        else:
            self._length_s = options.smoothing_s
            self._stage = Smoother(options.smoothing_s)

    def feed(self, piece: Piece) -> list[Event]:
        events = []
        for source in map(self._holder.feed, self._traces(piece)):
            rate_hz = source.stream.rate_hz
            lag_s = max(0, round(self._length_s * rate_hz) - 1) / 2 / rate_hz
            for trace in self._stage.feed(source) if self._length_s else traces_of(source):
                events += self._crossings(trace, lag_s)
        return events

    def _crossings(self, trace: Trace, lag_s: float) -> list[Event]:
        options, names = self._options, [channel.name for channel in trace.stream.channels]
        values = np.sqrt(trace.values) if isinstance(options, BandLevel) else trace.values
        past = values > options.above if options.above is not None else values < (options.below or 0.0)
        before = np.vstack(([self._past.get(name, False) for name in names], past[:-1]))
        self._past.update(zip(names, past[-1].tolist(), strict=True))
        events = []
        for row, column in np.argwhere(past & ~before).tolist():
            time_s, value = trace.segment.time_of(trace.start + row), float(values[row, column])
            events.append(
                detected("crossing", time_s, channel=names[column], decided_s=time_s + lag_s, value=value)
            )
        return events


def _check_level(options: Level, stream: Stream) -> None:
    check_window(options.smoothing_s, stream.rate_hz, len(stream.channels))


def _check_band_level(options: BandLevel, stream: Stream) -> None:
    check_band(options, options.window_s, stream)
    check_window(options.window_s, stream.rate_hz, len(stream.channels))


LEVEL = Analysis(
    name="level",
    description="Each time that the signal crosses a level.",
    options=Level,
    result=DetectionList,
    computation=Listing,
    detector=DetectorKind(Level, CrossingDetector, _check_level),
)
BAND_LEVEL = Analysis(
    name="band-level",
    description="Each time that the rms in a band crosses a level.",
    options=BandLevel,
    result=DetectionList,
    computation=Listing,
    detector=DetectorKind(BandLevel, CrossingDetector, _check_band_level),
)

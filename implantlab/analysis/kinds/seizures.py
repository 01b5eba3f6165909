"""Seizure detection from the level of sharp activity. docs/analysis.md gives the method and its limits."""

from collections import deque
from typing import Any, Literal

import numpy as np
from pydantic import ConfigDict, Field

from implantlab.analysis.counting import Counted, Counting
from implantlab.analysis.definition import (
    COUNT_AND_RATE,
    MAX_EVENTS,
    QUICK_WINDOWS,
    Analysis,
    DetectorKind,
    Figure,
    Record,
    Span,
)
from implantlab.analysis.detectors import Detector, detected
from implantlab.analysis.spectra import periodograms, power_in
from implantlab.analysis.traces import AnalysisError, Framer, Piece, check_window, same_channels
from implantlab.settings import Settings, setting
from implantlab.signals import Channel, Event, Floats, Stream

_WINDOW_S, _HOP_S = 1.0, 0.25
_SHARP_HZ, _THETA_HZ, _WHOLE_HZ = (14, 40), (5, 10), (2, 40)
_RESTING_WINDOWS = 240
_LEARNED_WINDOWS = 20
_LEAST_UV = 20.0  # a resting scalp EEG stays about here, so recovery from silence is not a seizure
_UNLEARNED_UV = 100.0
_THETA_SHARE = 0.4
_QUIET_S = 1.5
_LONGEST_S = 900.0  # past this the level is taken for a new resting level


class Seizures(Settings):
    """Sustained sharp activity: the rms from 14 to 40 Hz, far above its resting level."""

    model_config = ConfigDict(title="Seizures")

    kind: Literal["seizures"] = "seizures"
    ratio: float = setting(
        4, title="Ratio", description="How many times the resting level counts as a seizure.", gt=1, le=100
    )
    threshold_uv: float | None = setting(
        None, title="Fixed threshold", description="Used in place of the ratio.", unit="µV", gt=0, le=1e6
    )
    min_duration_s: float = setting(
        1, title="Shortest seizure", description="Briefer bursts are ignored.", unit="s", ge=0, le=60
    )


def check_seizure_rate(stream: Stream) -> None:
    if stream.rate_hz < 2 * _SHARP_HZ[1]:
        raise AnalysisError(
            f"Stream {stream.name!r} has {stream.rate_hz:g} S/s, and seizure detection needs at least "
            f"{2 * _SHARP_HZ[1]}. Choose a faster stream."
        )


class SeizureDetector(Detector):
    """Detects a "seizure" event soon after the onset on any channel, and a "seizure end" once all are quiet.

    The end's data has `onset_s` and the highest `level_uv`. Values that are not in volts are read as µV.
    """

    def __init__(self, options: Seizures | None = None) -> None:
        self._options = options or Seizures()
        self._framer = Framer(_WINDOW_S, _HOP_S)
        self._channels: tuple[Channel, ...] | None = None
        self._resting: deque[Floats] = deque(maxlen=_RESTING_WINDOWS)
        self._thetas: deque[Floats] = deque(maxlen=_LEARNED_WINDOWS)
        self._onset_s: float | None = None
        self._declared = False
        self._loud = self._quiet = 0
        self._channel, self._peak_uv = "", 0.0
        self._last_loud_s = self._seen_s = 0.0

    def feed(self, piece: Piece) -> list[Event]:
        events = []
        for frames in self._framer.feed(piece):
            stream = frames.segment.stream
            check_seizure_rate(stream)
            self._channels = same_channels(self._channels, frames.segment)
            to_uv = np.array([1e6 if channel.unit == "V" else 1.0 for channel in stream.channels])
            spectra = periodograms(frames)
            levels_uv = np.sqrt(power_in(*spectra, *_SHARP_HZ)) * to_uv
            thetas = power_in(*spectra, *_THETA_HZ) / np.maximum(power_in(*spectra, *_WHOLE_HZ), 1e-300)
            for start_s, level_uv, theta in zip(frames.starts_s.tolist(), levels_uv, thetas, strict=True):
                self._seen_s = start_s + frames.length_s - 1 / stream.rate_hz
                self._thetas.append(theta)
                events += self._judge(start_s + frames.length_s / 2, level_uv)
        return events

    def finish(self) -> list[Event]:
        return self._end()

    def _thresholds_uv(self) -> Floats:
        if self._options.threshold_uv is not None:
            return np.array(self._options.threshold_uv)
        if len(self._resting) >= _LEARNED_WINDOWS:
            return np.asarray(np.maximum(self._options.ratio * np.median(self._resting, axis=0), _LEAST_UV))
        # A recording may begin within a seizure. A rat's theta is as large, but most of its power is theta.
        return np.where(np.mean(self._thetas, axis=0) > _THETA_SHARE, np.inf, _UNLEARNED_UV)

    def _judge(self, time_s: float, level_uv: Floats) -> list[Event]:
        assert self._channels is not None
        excess = np.nan_to_num(level_uv / self._thresholds_uv())
        if excess.max() <= 1:
            self._quiet += 1
            if not self._declared:
                self._onset_s = None
                self._resting.append(level_uv)
            return self._end() if self._quiet * _HOP_S >= _QUIET_S else []

        column = int(excess.argmax())
        if self._onset_s is None:
            self._onset_s, self._loud, self._peak_uv = time_s, 0, 0.0
        self._loud, self._quiet, self._last_loud_s = self._loud + 1, 0, time_s
        self._peak_uv = max(self._peak_uv, float(level_uv[column]))
        if self._loud * _HOP_S > _LONGEST_S and self._options.threshold_uv is None:
            self._resting.extend([level_uv] * _RESTING_WINDOWS)
        if self._declared or self._loud * _HOP_S < self._options.min_duration_s:
            return []
        self._declared, self._channel = True, self._channels[column].name
        return [self._event("seizure", self._onset_s)]

    def _end(self) -> list[Event]:
        if not self._declared or self._onset_s is None:
            return []
        event = self._event("seizure end", self._last_loud_s, onset_s=self._onset_s)
        self._declared, self._onset_s = False, None
        return [event]

    def _event(self, label: str, time_s: float, **data: float) -> Event:
        decided_s, level_uv = self._seen_s, self._peak_uv
        return detected(label, time_s, channel=self._channel, decided_s=decided_s, level_uv=level_uv, **data)


def _check(_: Seizures, stream: Stream) -> None:
    check_seizure_rate(stream)
    check_window(_WINDOW_S, stream.rate_hz, len(stream.channels))


class Seizure(Record):
    start_s: float
    stop_s: float
    channel: str = Field(description="Where it was first strongest.")
    level_uv: float = Field(description="The highest rms from 14 to 40 Hz.")


class SeizureList(Counted):
    seizures: list[Seizure] = Field(description="The first 10,000.")
    duration_s: float = Field(description="Of all seizures together.")


class _SeizureList(Counting):
    def __init__(self, options: Seizures, span: Span) -> None:
        super().__init__(options, span)
        self.quick = span.duration_s / _WINDOW_S <= QUICK_WINDOWS
        self._seizures: list[dict[str, Any]] = []
        self._duration_s = 0.0

    def take(self, detection: Event) -> None:
        if detection.label == "seizure end":
            super().take(detection)
            data = detection.data
            self._duration_s += detection.time_s - data["onset_s"]
            if self.count <= MAX_EVENTS:
                times = {"start_s": data["onset_s"], "stop_s": detection.time_s}
                self._seizures.append({**times, "channel": data["channel"], "level_uv": data["level_uv"]})

    def result(self) -> dict[str, Any]:
        return super().result() | {"seizures": self._seizures, "duration_s": self._duration_s}


SEIZURES = Analysis(
    name="seizures",
    description="Each seizure's start, end and level.",
    options=Seizures,
    result=SeizureList,
    computation=_SeizureList,
    detector=DetectorKind(
        Seizures, SeizureDetector, _check, COUNT_AND_RATE | {"duration_s": Figure("duration_s", "s")}
    ),
)

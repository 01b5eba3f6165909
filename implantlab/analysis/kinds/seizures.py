"""Seizure detection from the level of sharp activity. docs/detectors.md gives the method and its limits."""

from typing import Any, Literal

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
from implantlab.analysis.detectors import Detector
from implantlab.analysis.seizure.features import BRIDGED_S, HOP_S, SHARP_HZ, WINDOW_S, Measurer, calibrated
from implantlab.analysis.seizure.judge import Judge
from implantlab.analysis.stimuli import Holder, Stimuli, blank_label_option, blank_option
from implantlab.analysis.traces import AnalysisError, Piece, check_window, same_channels
from implantlab.settings import Settings, setting
from implantlab.signals import Channel, Event, Stream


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
    blank_ms: float = blank_option()
    blank_label: str | None = blank_label_option()


def check_seizure_rate(stream: Stream) -> None:
    if stream.rate_hz < 2 * SHARP_HZ[1]:
        raise AnalysisError(
            f"Stream {stream.name!r} has {stream.rate_hz:g} S/s, and seizure detection needs at least "
            f"{2 * SHARP_HZ[1]}. Choose a faster stream."
        )


class SeizureDetector(Detector):
    """Detects a "seizure" event soon after the onset on any channel, and a "seizure end" once all are quiet.

    The end's data has `onset_s` and the highest `level_uv`. Values in no unit of voltage are read as µV.
    With `artifacts` it also gives "artifact" events, which have a duration and a `kind`: "muscle" or "slow".
    """

    stimuli: Stimuli

    def __init__(self, options: Seizures | None = None, *, artifacts: bool = False) -> None:
        self._options = options or Seizures()
        self.stimuli = Stimuli(self._options.blank_ms, self._options.blank_label)
        self.artifacts = artifacts
        self._holder, self._measurer = Holder(self.stimuli), Measurer()
        self._channels: tuple[Channel, ...] | None = None
        self._judge: Judge | None = None
        self._seen_s = 0.0

    def feed(self, piece: Piece) -> list[Event]:
        events = []
        for trace in map(self._holder.feed, self._traces(piece)):
            if not len(trace.values):
                continue
            check_seizure_rate(trace.stream)
            self._channels = same_channels(self._channels, trace.segment)
            self._seen_s += len(trace.values) / trace.stream.rate_hz
            if self._judge is None:
                limits = self._options.model_dump(include={"ratio", "threshold_uv", "min_duration_s"})
                self._judge = Judge([channel.name for channel in self._channels], **limits)
            for windows in self._measurer.feed(trace):
                blanked = self.stimuli.mostly_spoiled(trace.segment, windows.times_s, WINDOW_S)
                events += self._judge.take(windows, blanked)
        return self._wanted(events)

    def finish(self) -> list[Event]:
        return self._wanted(self._judge.finish()) if self._judge else []

    def notices(self) -> list[str]:
        notices = list(self._judge.notices) if self._judge else []
        if units := sorted(
            {channel.unit for channel in self._channels or () if not calibrated(channel.unit)}
        ):
            notices.append(f"The signal is in {units[0] or 'no unit'}, and its values were read as µV.")
        if bridged_s := self._measurer.bridged_s:
            notices.append(
                f"Gaps of up to {BRIDGED_S:g} s, {bridged_s:.3g} s in all, were bridged with lines."
            )
        if self._judge and not self._judge.has_rested and self._options.threshold_uv is None:
            notices.append("No 5 s of resting tissue were seen, so only a large seizure could be found.")
        judged_s = self._judge.windows * HOP_S if self._judge else 0.0
        if judged_s < 0.95 * self._seen_s - WINDOW_S or (self._seen_s and not judged_s):
            notices.append(
                f"Only {judged_s:.0f} s of {self._seen_s:.3g} s could be searched, because a window needs "
                f"{WINDOW_S:g} s without a gap."
            )
        return notices

    def _wanted(self, events: list[Event]) -> list[Event]:
        return [event for event in events if self.artifacts or event.label != "artifact"]


def _check(_: Seizures, stream: Stream) -> None:
    check_seizure_rate(stream)
    check_window(WINDOW_S, stream.rate_hz, len(stream.channels))


class Seizure(Record):
    start_s: float
    stop_s: float
    channel: str = Field(description="Where it was first strongest.")
    level_uv: float = Field(description="The highest rms from 14 to 40 Hz.")


class Artifact(Record):
    start_s: float
    stop_s: float
    channel: str = Field(description="Where it was strongest.")
    kind: Literal["muscle", "slow"] = Field(description="Chewing is muscle. Blinks and movements are slow.")


class SeizureList(Counted):
    seizures: list[Seizure] = Field(description="The first 10,000.")
    duration_s: float = Field(description="Of all seizures together.")
    artifacts: list[Artifact] = Field(description="The first 10,000. They are not counted.")


class _SeizureList(Counting):
    def __init__(self, options: Seizures, span: Span) -> None:
        super().__init__(options, span)
        self.quick = span.duration_s / WINDOW_S <= QUICK_WINDOWS
        self._seizures: list[dict[str, Any]] = []
        self._artifacts: list[dict[str, Any]] = []
        self._duration_s = 0.0

    def take(self, detection: Event) -> None:
        if detection.label == "artifact" and len(self._artifacts) < MAX_EVENTS:
            times = {"start_s": detection.time_s, "stop_s": detection.time_s + detection.duration_s}
            self._artifacts.append(times | {key: detection.data[key] for key in ("channel", "kind")})
        elif detection.label == "seizure end":
            super().take(detection)
            data = detection.data
            self._duration_s += detection.time_s - data["onset_s"]
            if self.count <= MAX_EVENTS:
                times = {"start_s": data["onset_s"], "stop_s": detection.time_s}
                self._seizures.append({**times, "channel": data["channel"], "level_uv": data["level_uv"]})

    def result(self) -> dict[str, Any]:
        counted = super().result()
        return counted | {
            "seizures": self._seizures,
            "duration_s": self._duration_s,
            "artifacts": self._artifacts,
        }


SEIZURES = Analysis(
    name="seizures",
    description="Each seizure's start, end and level, and the artifacts.",
    options=Seizures,
    result=SeizureList,
    computation=_SeizureList,
    detector=DetectorKind(
        Seizures, SeizureDetector, _check, COUNT_AND_RATE | {"duration_s": Figure("duration_s", "s")}
    ),
)

"""One pass of a detection, in a job's process: from where the last one stopped, for a bounded time.

The detector's whole state goes from pass to pass, so the events do not depend on where the passes end.
"""

import math
import pickle
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from implantlab.analysis.bad_channels import Screened, about_montage
from implantlab.analysis.conditioning import check_conditioning
from implantlab.analysis.counting import Counting
from implantlab.analysis.definition import Analysis, Span
from implantlab.analysis.inputs import listed
from implantlab.analysis.registry import analyses
from implantlab.analysis.traces import AnalysisError, Trace
from implantlab.recording import Recording, open_recording
from implantlab.settings import validate
from implantlab.signals import Block, Event, Gap, Stream
from server.jobs import Progress
from server.review.coverage import Coverage
from server.review.features import features_of

SEIZURES = "seizures"
ARTIFACT = "artifact"
"""An event with this label is never counted, whatever its verdict."""
_EVENTS_A_PASS = 50_000
_BLOCK_VALUES = 1 << 18
"""A pass can end after any block, and a low threshold finds an event in every other value."""
_WIDER = 4
"""Its windows may hold so many times the values of an analysis that a request waits for."""
_NOTED_S = 5.0
"""An event may be written this long after its samples, and is needed this long before them."""


@dataclass(frozen=True)
class Order:
    """`options` has `kind` and `artifacts`. `stored` events are known already. `ended` is of the session."""

    folder: Path
    options: Mapping[str, Any]
    source: Mapping[str, Any]
    checkpoint: Path
    stored: int
    ended: bool
    budget_s: float


@dataclass(frozen=True)
class Pass:
    """Each stretch of `coverage` is a start, a stop and the seconds of signal between them."""

    candidates: list[dict[str, Any]]
    done_s: float
    coverage: list[list[float]]
    notices: list[str]
    caught_up: bool
    checkpoint: bytes | None


def detectors() -> dict[str, Analysis]:
    """The analyses that declare a detector, by its kind."""
    return {each.detector.kind: each for each in analyses().values() if each.detector}


class Scan(Counting):
    """Making one checks the options against the recording, and raises `AnalysisError` or `SettingError`."""

    def __init__(self, recording: Recording, options: Mapping[str, Any], source: Mapping[str, Any]) -> None:
        analysis = detectors().get(options["kind"])
        if analysis is None or analysis.detector is None:
            raise AnalysisError(f"The detector {options['kind']} is no longer installed.")
        chosen = validate(Screened, source)
        self.stream = chosen.stream or ""
        forms = (each.segment.stream for each in recording.segments(self.stream))
        whole = replace(max(forms, key=lambda form: form.rate_hz), channels=recording.channels(self.stream))
        span = Span(0.0, recording.duration_s, [whole], chosen, live=False)
        own = {key: value for key, value in options.items() if key != "artifacts"}
        super().__init__(validate(analysis.detector.options, own), span)
        self.detector.artifacts = options["artifacts"]
        self._needed = [whole.channels[at].name for at in self.readers[0].needed]
        self._known = {channel.name for channel in whole.channels}
        self.done_s = 0.0
        self.coverage = Coverage(tissue=options["kind"] == SEIZURES)
        self._whole = whole
        self._refusals: dict[float, str | None] = {}
        """For each rate that the stream has had, why it cannot be searched."""
        self._skipped_s = 0.0
        self.found: list[Event] = []
        self._noted: dict[str, float] = {}

    def check(self, stream: Stream) -> None:
        try:
            super().check(replace(stream, channels=stream.channels[::_WIDER]))
        except AnalysisError:
            super().check(stream)  # Its refusal has the stream's own numbers.

    def feed(self, trace: Trace) -> None:
        super().feed(trace)
        self.coverage.add(trace)

    def _search(self, block: Block) -> None:
        """A part whose rate is too low for these options must not keep the rest from being searched."""
        if (rate_hz := block.stream.rate_hz) not in self._refusals:
            self._refusals[rate_hz] = None
            try:
                self.check(check_conditioning(self.span.source, replace(self._whole, rate_hz=rate_hz)))
            except AnalysisError as error:
                self._refusals[rate_hz] = str(error)
        if self._refusals[rate_hz]:
            self._skipped_s += len(block.counts) / rate_hz
        else:
            self.coverage.see(block)
            self.readers[0].feed(block)

    def take(self, detection: Event) -> None:
        if detection.label == "seizure end":
            onset_s = detection.data["onset_s"]
            detection = Event(onset_s, "seizure", "detection", detection.time_s - onset_s, detection.data)
        elif detection.label == "seizure":
            return  # Its end tells all of it.
        self.count += 1
        self.found.append(detection)

    def advance(self, recording: Recording, order: Order, progress: Progress, *, may_pause: bool) -> bool:
        """Whether it has read all that the recording has."""
        positions = _positions(recording, self.stream)
        if lost := [name for name in self._needed if name not in positions]:
            raise AnalysisError(f"{self.stream} no longer has the channel {lost[0]}. Start a new detection.")
        pause_at = time.monotonic() + order.budget_s
        channels, duration_s = [positions[name] for name in self._needed], recording.duration_s or 1.0
        coming = self._unnoted(recording)
        waiting = next(coming, None)
        for item in _small(recording.read(self.stream, start_s=self.done_s, channels=channels)):
            self.done_s = item.segment.time_of(item.stop)
            while waiting and waiting[1].time_s < self.done_s + _NOTED_S:
                self._noted[waiting[0]] = waiting[1].time_s
                self.note(waiting[1])
                waiting = next(coming, None)
            if isinstance(item, Block):
                self._search(item)
                self._noted = {
                    key: at_s for key, at_s in self._noted.items() if at_s >= self.done_s - _NOTED_S
                }
            progress(self.done_s / duration_s)
            if may_pause and (time.monotonic() > pause_at or len(self.found) >= _EVENTS_A_PASS):
                return False
        return True

    def doubts(self, recording: Recording) -> list[str]:
        new = [name for name in _positions(recording, self.stream) if name not in self._known]
        later = [f"{listed(new)} came on after the detection began. Start another to search them."] * bool(
            new
        )
        reasons = [each for each in self._refusals.values() if each]
        skipped = [f"{self._skipped_s:,.0f} s were not searched. {each}" for each in reasons[:1]]
        montage = about_montage(self.stream, recording)
        return self.notices() + self.coverage.notices() + skipped + montage + later

    def _unnoted(self, recording: Recording) -> Iterator[tuple[str, Event]]:
        """The rig's events, such as stimuli, that the detector has yet to be told of."""
        from_s, noted = self.done_s - _NOTED_S if self.done_s else -math.inf, set(self._noted)
        found = recording.select_events(start_s=from_s)
        return ((key, event) for key, event in found if event.time_s >= from_s and key not in noted)


def _small(items: Iterator[Block | Gap]) -> Iterator[Block | Gap]:
    for item in items:
        if isinstance(item, Gap):
            yield item
        else:
            step = max(1, _BLOCK_VALUES // item.counts.shape[1])
            for at in range(0, len(item.counts), step):
                yield Block(item.segment, item.start + at, item.counts[at : at + step])


def scan(order: Order, progress: Progress) -> Pass:
    recording = open_recording(order.folder)
    state = _resumed(order) or Scan(recording, order.options, order.source)
    caught_up = state.advance(recording, order, progress, may_pause=_saved(state) is not None)
    if caught_up and order.ended:
        state.readers[0].finish()
        state.result()
    positions, candidates = _positions(recording, state.stream), []
    for number, event in enumerate(state.found, state.count - len(state.found)):
        if number >= order.stored:
            channel, times = event.data["channel"], (event.time_s, event.duration_s)
            features = (
                features_of(recording, state.stream, positions[channel], *times)
                if channel in positions
                else None
            )
            candidates.append(
                {
                    "time_s": times[0],
                    "duration_s": times[1],
                    "channel": channel,
                    "label": event.label,
                    "features": features,
                }
            )
    state.found = []
    stretches = state.coverage.stretches
    return Pass(candidates, state.done_s, stretches, state.doubts(recording), caught_up, _saved(state))


def _positions(recording: Recording, stream: str) -> dict[str, int]:
    return {channel.name: at for at, channel in enumerate(recording.channels(stream))}


def _saved(state: Scan) -> bytes | None:
    """None for a package's detector that cannot be pickled. Each of its passes starts from the beginning."""
    try:
        return pickle.dumps(state)
    except (pickle.PicklingError, TypeError, AttributeError):
        return None


def _resumed(order: Order) -> Scan | None:
    """A checkpoint only saves time. Without one, the same events are found again and skipped."""
    with suppress(Exception):  # A file that is missing, cut or of another version can fail in any way.
        state = pickle.loads(order.checkpoint.read_bytes())
        if isinstance(state, Scan) and state.count <= order.stored:
            return state
    return None

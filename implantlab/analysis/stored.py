"""An analysis of a recording: checked where it is asked for, and then run in any process."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from implantlab.analysis.bad_channels import about_bad, about_montage, without_bad
from implantlab.analysis.conditioning import filters
from implantlab.analysis.definition import Analysis, Computation, Span
from implantlab.analysis.filtering import settling_s
from implantlab.analysis.inputs import Reader
from implantlab.analysis.options import Input
from implantlab.analysis.registry import analyses
from implantlab.analysis.traces import MAX_WINDOW_VALUES, AnalysisError
from implantlab.recording import Recording, open_recording
from implantlab.settings import Settings
from implantlab.signals import Block, Segment

MAX_VALUES_READ = 4_000_000_000
_QUICK_VALUES = 300_000
"""Reading so many takes less time than starting a process for them would."""


class TooLarge(AnalysisError):
    """The span holds more than `MAX_VALUES_READ` values."""


@dataclass(frozen=True)
class Task:
    """It can be pickled. If it is `quick`, it takes little time and does not import SciPy."""

    folder: Path
    name: str
    options: Settings
    span: Span
    quick: bool

    def run(self) -> dict[str, Any]:
        """The fields of the analysis's result model, with NaN for null. Raises `AnalysisError`."""
        recording, span = open_recording(self.folder), self.span
        computation = analyses()[self.name].computation(self.options, span)
        if type(computation).note is not Computation.note:  # A week can have a million events.
            for _, event in recording.select_events(stop_s=span.stop_s):
                computation.note(event)
        for reader in computation.readers:
            margin_s = _margin_s(reader)
            reader.within_s = (span.start_s, span.stop_s) if margin_s else None
            wider = {"start_s": max(0.0, span.start_s - margin_s), "stop_s": span.stop_s + margin_s}
            for item in recording.read(reader.stream.name, channels=reader.needed, **wider):
                if isinstance(item, Block):
                    reader.feed(item)
            reader.finish()
        found = computation.result()
        common = {"stream": span.stream.name, "start_s": span.start_s, "stop_s": span.stop_s}
        caveats = {
            "bad_channels": span.source.left_out,
            "clipped": computation.readers[0].clipped,
            "notices": _about_bad(recording, computation.readers)
            + about_montage(span.stream.name, recording)
            + computation.notices(),
        }
        return {**common, "channels": span.stream.channels, **_plain(caveats | found)}


def _about_bad(recording: Recording, readers: list[Reader]) -> list[str]:
    read: dict[tuple[str, str], bool] = {}
    for reader in readers:
        stream, reference = reader.stream.name, reader.source.reference
        names = [channel.name for channel in recording.channels(stream)]
        used = {channel.name for channel in reader.stream.channels}
        used.add(names[reference] if isinstance(reference, int) else reference or "")
        for name in recording.channel_setup.bad(stream):
            read[stream, name] = read.get((stream, name), False) or name in used
    return about_bad([(name, used) for (_, name), used in read.items()])


def _margin_s(reader: Reader) -> float:
    """A zero-phase filter reads to each side of the span, so that the span's ends are not its own."""
    return settling_s(reader.source, reader.stream.rate_hz) if reader.zero_phase else 0.0


def prepare(
    analysis: Analysis,
    options: Settings,
    recording: Recording,
    source: Input,
    *,
    start_s: float = 0.0,
    stop_s: float | None = None,
) -> Task:
    """Check a request without reading a sample. Raises `AnalysisError`."""
    source = without_bad(source, recording)
    names = (*recording.streams, *(name for name in recording.montages if name == source.stream))
    parts = {name: _parts(recording, name, start_s, stop_s) for name in names}
    streams = []
    for name, inside in parts.items():
        segments = [segment for segment, _, _ in inside] or [recording.segments(name)[-1].segment]
        fastest = max((segment.stream for segment in segments), key=lambda stream: stream.rate_hz)
        streams.append(replace(fastest, channels=recording.channels(name)))
    span = Span(start_s, 0.0, streams, source, live=False)
    if not parts[span.stream.name]:
        raise AnalysisError(
            f"The session is {recording.duration_s:g} s long, and has no sample in that span."
        )
    last, _, stop = parts[span.stream.name][-1]
    span = replace(span, duration_s=min(last.time_of(stop), stop_s or np.inf) - start_s)

    computation = analysis.computation(options, span)
    values = max(
        len(reader.needed) * sum(stop - start for _, start, stop in parts[reader.stream.name])
        for reader in computation.readers
    )
    if values > MAX_VALUES_READ:
        raise TooLarge(
            f"That span holds {values:,} values, and the lab analyses {MAX_VALUES_READ:,} at once. "
            "Choose a shorter one, or export the session and use implantlab.analysis."
        )
    for reader in computation.readers:
        held = min(_margin_s(reader), recording.duration_s / 3) * reader.stream.rate_hz
        if held * len(reader.stream.channels) > MAX_WINDOW_VALUES:
            raise AnalysisError(
                f"These filters reach {_margin_s(reader):.3g} s ahead, which is too far to hold with "
                "zero_phase. Raise the lowest corner, choose fewer channels, or leave zero_phase out."
            )
    scipy = analysis.needs_scipy or any(filters(reader.source) for reader in computation.readers)
    quick = computation.quick and values <= _QUICK_VALUES and not scipy
    return Task(recording.folder, analysis.name, options, span, quick)


def _parts(
    recording: Recording, stream: str, start_s: float, stop_s: float | None
) -> list[tuple[Segment, int, int]]:
    """Each segment that reaches into the span, with the range of its indices that does."""
    parts = []
    for stored in recording.segments(stream):
        segment = stored.segment
        start = max(segment.start, segment.index_at(start_s))
        stop = stored.stop if stop_s is None else min(stored.stop, segment.index_at(stop_s))
        if start < stop:
            parts.append((segment, start, stop))
    return parts


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict | np.ndarray | np.generic):
        return [_plain(each) for each in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

"""The part of a recording that an export holds, and what every format says about it."""

import heapq
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import asdict, replace
from datetime import UTC, datetime, timedelta
from itertools import takewhile
from pathlib import Path
from typing import Any

from implantlab.formats.errors import FormatError, listed, quoted
from implantlab.formats.limits import step_rows
from implantlab.formats.subjects import ChannelFacts, electrodes_by_channel, subject_in_words, usable
from implantlab.recording.base import BaseRecording
from implantlab.recording.gap_table import DAMAGED
from implantlab.recording.reader import Recording
from implantlab.recording.selection import Selection
from implantlab.recording.store import SegmentStore
from implantlab.signals import Channel, Event, Floats

Progress = Callable[[float], object]

DESCRIPTION_VERSION = 1


class Excerpt:
    """Some streams and channels over a span, in file time.

    File time 0 is session time `origin_s`: the first tick of the fastest stream within the span.
    Channels have the names that people gave them, and `facts_of` tells more of each.
    Writers add to `notices` whatever their format cannot hold.
    """

    def __init__(
        self,
        recording: BaseRecording,
        start_s: float,
        stop_s: float | None,
        streams: Sequence[str] | None,
        channels: Sequence[str] | None,
        progress: Progress | None,
        details: Mapping[str, Any] | None = None,
    ) -> None:
        self.recording = recording
        self.details = recording.details | dict(details or {})
        if isinstance(subject := self.details.get("subject"), dict):
            self.details["subject"] = usable(subject)
        self.existing: Path | None = None
        """The folder that this export adds to, for a format that is one."""
        self.notices: list[str] = []
        self._progress = progress
        self._expected = self._done = 0
        self._facts: dict[tuple[str, str], ChannelFacts] = {}
        self._setup = recording.channel_setup
        self.selections = [self._named(each) for each in self._select(start_s, stop_s, streams, channels)]
        if positions := self.details.get("positions_um"):
            names = {facts.recorded_as: name for (_, name), facts in self._facts.items()}
            self.details["positions_um"] = {names.get(name, name): at for name, at in positions.items()}
        fastest = max(self.selections, key=lambda selection: selection.rate_hz)
        ticks = max(0, math.floor((fastest.start_s - start_s) * fastest.rate_hz + 1e-3))
        self.origin_s = fastest.start_s - ticks / fastest.rate_hz
        self._look_for_damage()
        self.events = list(self._events(start_s, stop_s))
        history = [entry for entry in recording.settings_history() if stop_s is None or entry[0] < stop_s]
        by_time = {max(0.0, time_s - self.origin_s): each for time_s, each in history}
        self.settings = list(by_time.items())
        if recording.state == "recording":
            self.notices.append(f"The recording is still open; it had reached {recording.duration_s:g} s.")
        elif recording.state != "complete":
            self.notices.append(
                f"The recording is marked {recording.state}. {recording.reason or ''}".strip()
            )

    @property
    def simulated(self) -> bool:
        return self.recording.info.simulated

    @property
    def started_at(self) -> datetime | None:
        """The wall clock, in UTC, at file time 0."""
        started_at = self.recording.info.started_at
        return started_at.astimezone(UTC) + timedelta(seconds=self.origin_s) if started_at else None

    @property
    def provenance(self) -> str:
        info = self.recording.info
        return (
            f"{'Simulated data' if info.simulated else 'Data'} from implantlab, rig {info.rig} ({info.model})"
        )

    @property
    def remarks(self) -> list[str]:
        """What is known of the subject, channels and montages, for a format that has only text for it."""
        subject = self.details.get("subject") or {}
        remarks = [f"subject: {words}"] if (words := subject_in_words(subject)) else []
        for selection in self.selections:
            for channel in selection.channels:
                if words := self.facts_of(selection.name, channel.name).in_words(channel.name):
                    remarks.append(f"channel {channel.name}: {words}")
        streams = {selection.name for selection in self.selections}
        for montage in (each for each in self._setup.montages if each.stream in streams):
            pairs = (self._setup.label(montage.name, pair.name) for pair in montage.pairs)
            remarks.append(f"montage {montage.name}: {', '.join(pairs)}")
        return remarks

    def facts_of(self, stream: str, name: str) -> ChannelFacts:
        return self._facts.get((stream, name)) or ChannelFacts(name)

    def grid(self, selection: Selection, *, from_origin: bool) -> Selection:
        """A selection that is to be written row by row, with notices of how that changes its samples.

        Its first row is at file time 0, or else at its own first sample.
        """
        start_s = self.origin_s if from_origin else None
        grid = Selection(selection.stream, selection.channels, selection.parts, start_s=start_s)
        rates_hz = sorted({part.stream.rate_hz for part in selection.parts})
        if len(rates_hz) > 1:
            self.notices.append(
                f"Stream {quoted(grid.name)} changed rate. Its stretches at "
                f"{', '.join(f'{rate_hz:.10g}' for rate_hz in rates_hz[:-1])} Hz were interpolated to "
                f"{grid.rate_hz:.10g} Hz. NWB keeps each as it was recorded."
            )
        moved_s = max(
            abs(grid.start_s + part.rows.start / grid.rate_hz - part.start_s) for part in grid.parts
        )
        if moved_s * grid.rate_hz > 0.01:
            self.notices.append(
                f"Samples of stream {quoted(grid.name)} were moved by up to {moved_s * 1e3:.3g} ms, "
                "to fall on the file's evenly spaced times."
            )
        return grid

    def first_grid(self, title: str) -> Selection:
        """The first stream, for a format that has room for one."""
        first, *others = self.selections
        if others:
            self.notices.append(
                f"{title} holds one stream, here {quoted(first.stream.name)}. Export "
                f"{listed(other.stream.name for other in others)} separately, or use NWB, EDF+ or NPZ."
            )
        if self.remarks:
            self.notices.append(
                f"{title} has no place for bad channels, montages, electrodes or a subject's details. "
                "NWB and EDF+ have."
            )
        return self.grid(first, from_origin=False)

    def share(self, number: int, count: int, selections: list[Selection]) -> "Excerpt":
        """Some streams alone, as one of `count` equal steps of this export. The notices are shared."""
        part = copy(self)
        part.selections, part._progress = selections, share_of(self._progress, number, count)
        return part

    def expect(self, values: int) -> None:
        """Say how many values the whole export will pass to `advance`."""
        self._expected = values

    def advance(self, values: int) -> None:
        self._done += values
        if self._progress:
            # Only a file that stands under its own name is finished.
            self._progress(0.99 * min(1.0, self._done / max(1, self._expected)))

    def rows(self, grid: Selection, step: int | None = None) -> Iterator[tuple[int, Floats]]:
        """A selection's rows piece by piece, each with the number of its first."""
        step = step or step_rows(len(grid.channels))
        for start in range(0, grid.n_samples, step):
            values = grid.read(start, min(start + step, grid.n_samples))
            yield start, values
            self.advance(values.size)

    def description(self, grids: Sequence[Selection], *, shift_s: float = 0.0) -> dict[str, Any]:
        """All but the samples, as JSON values. File time 0 comes `shift_s` after `origin_s`."""
        recording, started_at = self.recording, self.started_at
        return {
            "implantlab": DESCRIPTION_VERSION,
            **asdict(recording.info),
            "started_at": (started_at + timedelta(seconds=shift_s)).isoformat() if started_at else None,
            "session_time_s": self.origin_s + shift_s,
            "software": recording.software_version,
            "state": recording.state,
            "details": self.details,
            "bad_channels": [
                {"stream": stream, "channel": name, "bad": True, "reason": facts.reason}
                for (stream, name), facts in self._facts.items()
                if facts.bad
            ],
            "settings": [
                {"time_s": max(0.0, time_s - shift_s), "settings": each} for time_s, each in self.settings
            ],
            "streams": [_describe_grid(grid, self.origin_s + shift_s) for grid in grids],
            "events": [asdict(replace(event, time_s=event.time_s - shift_s)) for event in self.events],
        }

    def _select(
        self, start_s: float, stop_s: float | None, streams: Sequence[str] | None, names: Sequence[str] | None
    ) -> list[Selection]:
        recording = self.recording
        readable = (*recording.streams, *recording.montages)
        streams = list(dict.fromkeys(recording.streams if streams is None else streams))
        if unknown := [stream for stream in streams if stream not in readable]:
            raise FormatError(f"There is no stream {listed(unknown)}. The streams are {listed(readable)}.")
        known = {
            stream: {
                name: at
                for at, channel in enumerate(recording.channels(stream))
                for name in (channel.name, self._setup.label(stream, channel.name))
            }
            for stream in streams
        }
        every_name = [name for stream in streams for name in known[stream]]
        if unknown := [name for name in names or () if name not in every_name]:
            raise FormatError(
                f"There is no channel {listed(unknown)}. The channels are {listed(every_name, 32)}."
            )
        selections = []
        for stream, own in known.items():
            chosen = list(
                dict.fromkeys(own[name] for name in (own if names is None else names) if name in own)
            )
            if chosen:
                try:
                    selections.append(recording.select(stream, start_s, stop_s, chosen))
                except ValueError as error:
                    raise FormatError(str(error)) from None
        if not selections:
            raise FormatError("No channel was chosen. Name at least one, or none to export them all.")
        empty = [selection.stream.name for selection in selections if not selection.parts]
        if len(empty) == len(selections):
            raise FormatError(
                f"There are no samples from {start_s:g} s on: the recording lasts {recording.duration_s:g} s."
                if stop_s is None or start_s >= recording.duration_s
                else f"There are no samples from {start_s:g} s to {stop_s:g} s. Choose a longer span."
            )
        if empty:
            self.notices.append(f"Left out for having no sample in this span: {listed(empty)}.")
        return [selection for selection in selections if selection.parts]

    def _named(self, selection: Selection) -> Selection:
        stream, electrodes = selection.name, electrodes_by_channel(self.details.get("subject"))
        earlier = takewhile(lambda name: name != stream, self.recording.streams)
        taken = {channel.name for name in earlier for channel in self.recording.channels(name)}

        def renamed(channels: Sequence[Channel]) -> tuple[Channel, ...]:
            return tuple(replace(each, name=self._setup.label(stream, each.name)) for each in channels)

        channels = renamed(selection.channels)
        for recorded, channel in zip(selection.channels, channels, strict=True):
            note = self._setup.note(stream, recorded.name)
            # Streams may share a channel's name, and an electrode is on the first of them.
            own = {} if recorded.name in taken else electrodes
            electrode = own.get(recorded.name) or own.get(channel.name) or {}
            bad, reason = (note.bad, note.reason) if note else (False, None)
            self._facts[stream, channel.name] = ChannelFacts(recorded.name, bad, reason, electrode)
        if channels == selection.channels:
            return selection
        parts = [
            replace(part, stream=replace(part.stream, channels=renamed(part.stream.channels)))
            for part in selection.parts
        ]
        return Selection(selection.stream, channels, parts)

    def _look_for_damage(self) -> None:
        """Before any writer asks for the gaps, which have to agree with the samples that it reads later."""
        for selection in self.selections:
            selection.check()
            lost_s = 0.0
            for part in selection.parts:
                if isinstance(part.store, SegmentStore):
                    table = part.store.gap_table(part.start, part.stop)
                    lost_s += table["length"][table["cause"] == DAMAGED].sum() / part.stream.rate_hz
            if lost_s:
                self.notices.append(
                    f"{lost_s:.4g} s of stream {quoted(selection.name)} are damaged on the disk. The file "
                    'has a gap with the cause "damaged" in their place.'
                )

    def _events(self, start_s: float, stop_s: float | None) -> Iterator[Event]:
        if isinstance(self.recording, Recording):
            found = self.recording.select_events(start_s=start_s or -math.inf, stop_s=stop_s)
            events: Collection[Event] = [event for _, event in found]
            if lost := found.n_damaged + len(found) - len(events):
                self.notices.append(f"Lines of events or edits that are damaged were left out: {lost}.")
        else:
            events = self.recording.events().values()
        for event in heapq.merge(events, self.recording._accepted, key=lambda event: event.time_s):
            if stop_s is not None and event.time_s >= stop_s:
                return
            if event.time_s >= start_s:
                yield replace(event, time_s=max(0.0, event.time_s - self.origin_s))
            elif not start_s:
                yield replace(event, time_s=event.time_s - self.origin_s)
            elif (left_s := event.time_s + event.duration_s - self.origin_s) > 0:
                yield replace(event, time_s=0.0, duration_s=left_s)


def share_of(progress: Progress | None, number: int, count: int) -> Progress | None:
    """The progress of one of `count` equal steps."""
    return progress and (lambda fraction: progress((number + fraction) / count))


def identifier(name: str) -> str:
    """A stream's name as it may stand in an archive or an HDF5 path."""
    return re.sub(r"[^\w-]+", "_", name).strip("_")[:60] or "stream"


def _describe_grid(grid: Selection, origin_s: float) -> dict[str, Any]:
    return {
        "name": grid.name,
        "rate_hz": grid.rate_hz,
        "start_s": grid.start_s - origin_s,
        "channels": [{"name": channel.name, "unit": channel.unit} for channel in grid.channels],
        "segments": [
            {
                "row": part.rows.start,
                "index": part.start,
                "rate_hz": part.stream.rate_hz,
                "measured_rate_hz": part.store.measured_rate_hz,
                "cause": part.store.segment.cause,
            }
            for part in grid.parts
        ],
        "gaps": [[gap.start, gap.length, gap.cause] for gap in grid.gaps()],
    }

"""Tells late samples from lost ones, for devices whose data carries no timestamps."""

from collections.abc import Sequence
from dataclasses import replace

from implantlab.signals import Block, Event, Gap, Segment, Stream
from implantlab.timeline import Timeline

SILENT = "device silent"
OVERFLOW = "buffer overflow"
COUNTER_RESET = "counter reset"

PAUSE_S = 0.25
"""A shorter pause cannot be told from a late delivery."""
_SETTLE_S = 0.5
_PROGRESS_S = 0.01
_LONGEST_HOLD_S = 10.0
_FUTURE_S = 2.0  # no loss ends this far ahead of the present,
_DRIFT = 1e-3  # even allowing for this share of its length


class JitterBuffer:
    """Receivers write to the timeline `staged`, and `flush` copies that to the lab's timeline.

    Samples that arrive after a silence are held. If they catch up with the present, they were only late.
    If they stay behind it, a gap of that length is inserted before them, which keeps the stream on the
    lab's clock. Nothing is held when the device's own counter has already accounted for the silence.
    """

    def __init__(self, timeline: Timeline, streams: Sequence[Stream], *, start_s: float, cause: str) -> None:
        self.staged = Timeline()
        self._timeline = timeline
        self._streams: dict[str, _StreamBuffer] = {}
        for stream in streams:
            first_s = timeline.open(stream, start_s=start_s, cause=cause).start_s
            self._streams[stream.name] = _StreamBuffer(timeline, self.staged.open(stream, start_s=first_s))
        self._main = self._streams[streams[0].name]
        self._now_s = start_s

    def staged_time_s(self, time_s: float) -> float:
        """Convert a time on the lab's timeline to one on the main stream of `staged`."""
        return time_s - self._main.inserted_s

    def note_loss(self, cause: str) -> None:
        """Note that samples were just lost, so that each stream's next gap is given this cause."""
        for stream in self._streams.values():
            stream.loss_cause = cause

    def declare_lost(self, until_s: float, cause: str) -> None:
        """Declare lost everything still due before `until_s` on the lab's timeline."""
        self._now_s = until_s
        self.release()
        for name, stream in self._streams.items():
            self.staged.skip_to(name, until_s - stream.inserted_s, cause)

    def flush(self, now_s: float) -> None:
        self._now_s = now_s
        arrived = self._collect()
        for name, stream in self._streams.items():
            lag_s = now_s - self.staged.next_time_s(name) - stream.inserted_s
            stream.update(now_s, lag_s, arrived=name in arrived)
            if not stream.held:
                stream.follow(self.staged.segment(name))

    def release(self) -> None:
        """Write whatever is held, with the best estimate of its gap. Call it when no more will come."""
        self._collect()
        for stream in self._streams.values():
            stream.release()

    def _collect(self) -> set[str]:
        arrived = set()
        for item in self.staged.drain():
            if isinstance(item, Event):
                self._main.held.append(item)
            else:
                self._streams[item.stream.name].take(item, self._now_s)
                arrived.add(item.stream.name)
        return arrived


class _StreamBuffer:
    """The held items of one stream, and the total length of the gaps that were inserted into it."""

    def __init__(self, timeline: Timeline, segment: Segment) -> None:
        self.held: list[Block | Gap | Event] = []
        self.inserted_s = 0.0
        self.loss_cause: str | None = None
        self._timeline, self._segment, self._name = timeline, segment, segment.stream.name
        self._heard_s = segment.start_s
        self._missing_s = 0.0  # over zero while samples are held
        self._held_since_s = self._gained_s = 0.0

    def take(self, item: Block | Gap, now_s: float) -> None:
        lasts_s = (item.stop - item.start) / item.stream.rate_hz
        ahead_s = item.segment.time_of(item.stop) + self.inserted_s - now_s
        if isinstance(item, Block) or ahead_s < _FUTURE_S + _DRIFT * lasts_s:
            self.held.append(item)
            return
        self.release()
        self.follow(item.segment)
        self._timeline.open(item.stream, start_s=self._timeline.next_time_s(self._name), cause=COUNTER_RESET)
        self.inserted_s -= lasts_s

    def update(self, now_s: float, lag_s: float, *, arrived: bool) -> None:
        if arrived:
            silence_s, self._heard_s = now_s - self._heard_s, now_s
            if not self._missing_s and min(silence_s, lag_s) > PAUSE_S:
                self._missing_s, self._held_since_s, self._gained_s = lag_s, now_s, now_s
            elif self._missing_s:
                if lag_s < self._missing_s - _PROGRESS_S:
                    self._gained_s = now_s
                self._missing_s = min(self._missing_s, lag_s) if lag_s > PAUSE_S else 0.0
        settled = now_s - self._gained_s >= _SETTLE_S or now_s - self._held_since_s >= _LONGEST_HOLD_S
        if not self._missing_s or settled:
            self.release()

    def release(self) -> None:
        timeline, name = self._timeline, self._name
        if self._missing_s:
            rate_hz = self._segment.stream.rate_hz
            missing = int(self._missing_s * rate_hz)
            timeline.skip(name, missing, self.loss_cause or SILENT)
            self.inserted_s += missing / rate_hz
            self._missing_s = 0.0
        for item in self.held:
            if isinstance(item, Event):
                timeline.mark(replace(item, time_s=item.time_s + self.inserted_s))
                continue
            self.follow(item.segment)
            if isinstance(item, Gap):
                timeline.skip(name, item.length, self.loss_cause or item.cause)
            else:
                timeline.write(name, item.counts)
            self.loss_cause = None
        self.held.clear()

    def follow(self, segment: Segment) -> None:
        if segment.number != self._segment.number:
            self._segment = segment
            self._timeline.open(
                segment.stream, start_s=segment.start_s + self.inserted_s, cause=segment.cause
            )

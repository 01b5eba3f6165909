"""Finds lost samples and places markers by timestamps, such as Lab Streaming Layer's and BrainFlow's."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from implantlab.device import DeviceError
from implantlab.implants.gaps import write_around_gaps
from implantlab.losses import BASELINE_S, LONGEST_CATCH_UP_S, LOST, SETTLE_S, StampRule
from implantlab.settings import setting
from implantlab.signals import Counts, Event, Floats
from implantlab.timeline import Timeline

_CLOCK_STEP_S = 2.0  # a loss cannot end this far in the future, so the stamps' clock was set forward
_LATE_START_S = 0.5


def reconnect_option() -> Any:
    return setting(
        15,
        title="Reconnect after",
        description="A device that has been silent this long is closed and opened again.",
        unit="s",
        ge=2,
    )


class TimestampAligner:
    """Writes one stream's samples to its open segment, with a gap wherever their timestamps show a loss.

    A timestamp can be late but hardly early, so the offset between the timestamps and the timeline is taken
    as their smallest difference over the last second. A jump in the timestamps is a loss if the difference
    stays high afterwards, and jitter if it falls again. Samples after a jump are held until that is clear.

    A jump under `jitter_s` is ignored. If the device has a counter that wraps every `wrap` samples, its
    driver passes the losses that the counter shows to `feed`, and only whole wraps are looked for here.
    """

    def __init__(
        self,
        timeline: Timeline,
        name: str,
        *,
        jitter_s: float,
        wrap: int = 1,
        patience_s: float | None = None,
    ) -> None:
        segment = timeline.segment(name)
        self._timeline, self._name, self._rate_hz = timeline, name, segment.stream.rate_hz
        self._rule, self._patience_s = StampRule(self._rate_hz, jitter_s, wrap), patience_s
        self._tolerance_s = self._rule.tolerance_s
        self._counts: Counts = np.zeros((0, len(segment.stream.channels)), dtype=segment.stream.dtype)
        self._stamps_s: Floats = np.zeros(0)
        self._lost: Counts = np.zeros(0, dtype=np.int64)
        self._leads: deque[tuple[float, float]] = deque()  # (time, stamp − time), rising in both
        self._last_lead_s = 0.0
        self._held_since_s: float | None = None
        self._heard_s = self._now_s = segment.start_s
        self._markers: list[tuple[float, Event]] = []
        self.cause = LOST
        """The cause that the next gap is given."""

    def feed(self, counts: Counts, stamps_s: Floats, now_s: float, lost: Counts | None = None) -> None:
        """Take `(n, channels)` counts, `(n,)` stamps and the samples known lost before each. n may be 0."""
        self._now_s = now_s
        if len(counts):
            self._heard_s = now_s
            self._counts = np.concatenate((self._counts, counts))
            self._stamps_s = np.concatenate((self._stamps_s, stamps_s))
            self._lost = np.concatenate(
                (self._lost, np.zeros(len(counts), np.int64) if lost is None else lost)
            )
        self._pass_on(last=False)
        if self._patience_s is not None and now_s - self._heard_s > max(self._patience_s, 3 / self._rate_hz):
            raise DeviceError(
                f"The device has sent nothing for {self._patience_s:g} s. Check its power and its connection."
            )

    def mark(self, event: Event) -> None:
        """Take an event whose time is a stamp, and put it on its sample."""
        self._markers.append((self._now_s, event))

    def release(self) -> None:
        """Write whatever is held. Call it when no more will come."""
        self._pass_on(last=True)

    def restart(self, cause: str) -> None:
        """Begin a segment. What follows is placed by when it arrives."""
        self.release()
        stream, next_s = self._timeline.segment(self._name).stream, self._timeline.next_time_s(self._name)
        self._timeline.open(stream, start_s=next_s, cause=cause)
        self._leads.clear()

    def _pass_on(self, *, last: bool) -> None:
        if len(self._counts) and not self._leads:
            first_s = self._now_s - float(len(self._lost) + self._lost.sum()) / self._rate_hz
            if first_s - self._timeline.next_time_s(self._name) > _LATE_START_S:
                self._timeline.skip_to(self._name, first_s, "device silent")
        while len(self._counts):
            steps = np.cumsum(self._lost + 1) - 1
            leads_s = self._stamps_s - self._timeline.next_time_s(self._name) - steps / self._rate_hz
            jumps = np.diff(leads_s, prepend=self._last_lead_s) > self._tolerance_s
            if jumps[0] and self._leads:
                missing = self._missing(leads_s, int(steps[-1]), last=last)
                if missing is None:
                    break
                self._lost[0] += missing
                leads_s -= missing / self._rate_hz
            self._held_since_s = None
            self._write(1 + int(np.argmax(np.append(jumps[1:], True))), leads_s)
        self._place_markers(last=last)

    def _missing(self, leads_s: Floats, span: int, *, last: bool) -> int | None:
        """The samples lost at a jump before the first one held. None while that is not clear."""
        settle = round(SETTLE_S * self._rate_hz) + 1
        if not (step_s := self._rule.rise_s(leads_s, self._leads[0][1])):
            return 0
        self._held_since_s = self._now_s if self._held_since_s is None else self._held_since_s
        catching_up = leads_s[-settle:].min() < leads_s[:-settle].min(initial=np.inf) - self._tolerance_s
        flowing = self._now_s - self._heard_s < 2 * SETTLE_S
        if not last and catching_up and flowing and self._now_s - self._held_since_s < LONGEST_CATCH_UP_S:
            return None
        room_s = self._now_s - self._timeline.next_time_s(self._name) - span / self._rate_hz
        if step_s > room_s + _CLOCK_STEP_S:
            step_s = room_s if room_s > _LATE_START_S else 0.0
            self._leads.clear()
        return self._rule.samples(step_s)

    def _write(self, rows: int, leads_s: Floats) -> None:
        lost = self._lost[:rows]
        write_around_gaps(self._timeline, self._name, self._counts[:rows], lost, self.cause)
        if lost.any():
            self.cause = LOST
        self._counts, self._stamps_s, self._lost = (
            self._counts[rows:],
            self._stamps_s[rows:],
            self._lost[rows:],
        )

        reached_s, leads = self._timeline.next_time_s(self._name), self._leads
        least_s = float(leads_s[:rows][-round(BASELINE_S * self._rate_hz) - 1 :].min())
        while leads and leads[-1][1] >= least_s:
            leads.pop()
        leads.append((reached_s, least_s))
        while leads[0][0] < reached_s - BASELINE_S:
            leads.popleft()
        self._last_lead_s = float(leads_s[rows - 1])

    def _place_markers(self, *, last: bool) -> None:
        """A marker waits a little for its samples, which tie its stamp to the timeline best."""
        waiting, reached_s = [], self._timeline.next_time_s(self._name)
        for came_s, event in self._markers:
            time_s = event.time_s - self._leads[0][1] if self._leads else came_s
            if not last and time_s > reached_s and self._now_s - came_s < 2 * SETTLE_S:
                waiting.append((came_s, event))
            elif came_s - time_s > -_CLOCK_STEP_S and time_s >= 0:
                self._timeline.mark(replace(event, time_s=time_s))
            else:
                self._timeline.mark(replace(event, time_s=came_s, data={**event.data, "timed_by": "arrival"}))
        self._markers = waiting

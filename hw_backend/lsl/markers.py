"""Marker streams, which may come and go while a rig runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from hw_backend.lsl.options import Query
from implantlab.signals import Event

_LOOK_S = 0.05
_MOST_WAITING = 1000
_PROMPT_S = 0.1
_MOST_AT_ONCE = 64
_LABEL_CHARACTERS = 200


@dataclass
class _Sender:
    name: str
    inlet: Any
    correction_s: float | None = None
    waiting: list[tuple[str, float, float]] = field(default_factory=list)
    """Each marker's label, stamp and time of arrival, until the sender's clock has been measured."""

    def release(self) -> list[Event]:
        waiting, self.waiting = self.waiting, []
        return [self._event(*marker) for marker in waiting]

    def _event(self, label: str, stamp_s: float, came_s: float) -> Event:
        if self.correction_s is not None:
            return Event(stamp_s + self.correction_s, label, data={"stream": self.name})
        if 0 <= came_s - stamp_s < _PROMPT_S:  # Only a sender on this machine has a clock so close.
            return Event(stamp_s, label, data={"stream": self.name})
        return Event(came_s, label, data={"stream": self.name, "timed_by": "arrival"})


class Markers:
    def __init__(self, lsl: Any, queries: Sequence[Query]) -> None:
        self._lsl = lsl
        # Samples at a steady rate are no markers, and would flood the recording.
        wanted = " or ".join(f"({query.predicate})" for query in queries)
        events = "(nominal_srate=0 or channel_format='string')"
        self._resolver = lsl.ContinuousResolver(pred=f"({wanted}) and {events}") if queries else None
        self._inlets: dict[str, _Sender] = {}
        self._lost: set[str] = set()
        self._look_at_s = 0.0

    def changes(self, now_s: float) -> Iterator[Event]:
        """Subscribe to the streams that have appeared."""
        if self._resolver is None or now_s < self._look_at_s:
            return
        self._look_at_s = now_s + _LOOK_S
        found = {info.uid(): info for info in self._resolver.results()}
        self._lost &= set(found)
        for uid in found.keys() - self._inlets.keys() - self._lost:
            inlet, name = self._lsl.StreamInlet(found[uid], recover=False, as_numpy=True), found[uid].name()
            self._inlets[uid] = _Sender(name, inlet)
            yield Event(now_s, "marker stream found", "device", data={"stream": name})

    def pull(self, now_s: float) -> tuple[list[Event], list[Event]]:
        """New markers, timed on this machine's LSL clock; and the streams lost, timed on the timeline."""
        markers, losses = [], []
        for uid, sender in list(self._inlets.items()):
            try:
                # What is still queued goes with its sender, which may not last until its clock is measured.
                values, stamps_s = sender.inlet.pull_chunk(max_samples=_MOST_AT_ONCE)
                came_s = self._lsl.local_clock()
                for row, stamp_s in zip(values.tolist(), stamps_s.tolist(), strict=True):
                    sender.waiting.append((_label(row), stamp_s, came_s))
                sender.correction_s = correction(self._lsl, sender.inlet)
            except self._lsl.util.LostError:
                del self._inlets[uid]
                self._lost.add(uid)
                losses.append(Event(now_s, "marker stream lost", "device", data={"stream": sender.name}))
            if sender.correction_s is not None or uid in self._lost or len(sender.waiting) > _MOST_WAITING:
                markers += sender.release()
        return markers, losses

    def close(self) -> list[Event]:
        """The markers that were still waiting."""
        markers = [marker for sender in self._inlets.values() for marker in sender.release()]
        self._inlets.clear()
        self._resolver = None
        return markers


def correction(lsl: Any, inlet: Any) -> float | None:
    """What to add to a sender's stamps to get this machine's LSL clock. None until it has been measured."""
    try:
        return float(inlet.time_correction(timeout=0))
    except lsl.util.TimeoutError:
        return None


def _label(row: Sequence[bytes | float]) -> str:
    words = (value.decode(errors="replace") if isinstance(value, bytes) else f"{value:.10g}" for value in row)
    printable = "".join(
        letter if letter.isprintable() else " " for letter in " ".join(words)[:_LABEL_CHARACTERS]
    )
    return printable.strip() or "marker"

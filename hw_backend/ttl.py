"""Edges on digital lines, as events."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from implantlab.settings import Settings
from implantlab.signals import Counts, Event

MAX_EDGES_PER_S = 200
"""For each line. One that floats would otherwise flood the recording."""
Edge = Literal["rising", "falling", "both"]


class NumberedTtl(Settings):
    """A digital input, by the number that the vendor's program shows."""

    line: int = Field(ge=0, le=256)
    label: str = Field(min_length=1, max_length=80)
    edge: Edge = "rising"


class Input(NamedTuple):
    bit: int
    line: str
    label: str
    edge: Edge


def numbered_inputs(
    wanted: Sequence[NumberedTtl] | None, lines: range, name: Callable[[int], str]
) -> list[Input]:
    """With no list, every edge of every line is wanted."""
    if wanted is not None:
        return [Input(ttl.line - lines.start, name(ttl.line), ttl.label, ttl.edge) for ttl in wanted]
    rising = [Input(bit, name(line), name(line), "rising") for bit, line in enumerate(lines)]
    return rising + [each._replace(label=f"{each.label} low", edge="falling") for each in rising]


class Edges:
    """The caller sets each event's time."""

    def __init__(self, inputs: Sequence[Input]) -> None:
        self._inputs = inputs
        self._last: Counts | None = None
        self._allowed = [float(MAX_EDGES_PER_S)] * len(inputs)
        self._flooded = [False] * len(inputs)
        self._counted_s = [0.0] * len(inputs)

    def forget(self) -> None:
        """Samples were lost, so a change of level since the last one has no known time."""
        self._last = None

    def find(self, port: Counts, now_s: float) -> list[tuple[int, Event]]:
        """In `(samples,)` words of all lines: each edge's first sample, in order, and its event."""
        if not self._inputs or not len(port):
            return []
        port = np.concatenate((port[:1] if self._last is None else self._last, port))
        changed = int(np.bitwise_or.reduce(port[1:] ^ port[:-1]))
        self._last = port[-1:]
        found: list[tuple[int, Event]] = []
        for number, ttl in enumerate(self._inputs):
            if changed >> ttl.bit & 1:
                levels = (port >> ttl.bit & 1).astype(bool)
                edges = np.flatnonzero(levels[1:] != levels[:-1])
                if ttl.edge != "both":
                    edges = edges[levels[edges + 1] == (ttl.edge == "rising")]
                events = self._admit(number, levels[edges + 1], now_s)
                found += zip(edges[: len(events)].tolist(), events, strict=True)
        return sorted(found, key=lambda pair: pair[0])

    def reported(self, bit: int, *, high: bool, now_s: float) -> list[Event]:
        """The events for an edge that the device has found by itself."""
        return [
            event
            for number, ttl in enumerate(self._inputs)
            if ttl.bit == bit and ttl.edge in ("both", "rising" if high else "falling")
            for event in self._admit(number, np.array([high]), now_s)
        ]

    def _admit(self, number: int, levels: Counts, now_s: float) -> list[Event]:
        ttl = self._inputs[number]
        earned = max(now_s - self._counted_s[number], 0.0) * MAX_EDGES_PER_S
        allowed = min(self._allowed[number] + earned, max(min(earned, 5 * MAX_EDGES_PER_S), MAX_EDGES_PER_S))
        self._flooded[number] &= allowed < MAX_EDGES_PER_S
        kept = min(len(levels), int(allowed))
        self._allowed[number], self._counted_s[number] = allowed - kept, now_s
        events = [
            Event(0.0, ttl.label, "device", data={"line": ttl.line, "edge": "rising" if high else "falling"})
            for high in levels[:kept].tolist()
        ]
        if kept < len(levels) and not self._flooded[number]:
            self._flooded[number] = True
            label = f"{ttl.label}: over {MAX_EDGES_PER_S} edges a second, some are left out"
            events.append(Event(0.0, label, "device", data={"line": ttl.line}))
        return events

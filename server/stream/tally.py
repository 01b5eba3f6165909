"""Counting a rig's samples and gaps from its frames."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from implantlab import wire


@dataclass
class Totals:
    """By stream."""

    samples: Counter[str] = field(default_factory=Counter)
    gaps: Counter[str] = field(default_factory=Counter)
    missing: Counter[str] = field(default_factory=Counter)

    def add(self, other: "Totals") -> None:
        self.samples.update(other.samples)
        self.gaps.update(other.gaps)
        self.missing.update(other.missing)


class Tally:
    """Adds one acquisition's frames to `totals`."""

    def __init__(self, totals: Totals) -> None:
        self._totals = totals
        self._streams: dict[int, str] = {}
        self._gap_stops: dict[str, int] = {}

    def count(self, frame: wire.Frame, message: Mapping[str, Any] | None) -> None:
        """`message` is the frame's, if it holds one."""
        if message is None:
            if (name := self._streams.get(frame.segment)) is not None:
                self._totals.samples[name] += frame.rows
        elif message["type"] == "segment":
            self._streams[message["number"]] = message["stream"]["name"]
        elif message["type"] == "gap" and (name := self._streams.get(message["segment"])) is not None:
            # A long outage comes in pieces, and counts once.
            self._totals.gaps[name] += message["start"] != self._gap_stops.get(name)
            self._totals.missing[name] += message["length"]
            self._gap_stops[name] = message["start"] + message["length"]

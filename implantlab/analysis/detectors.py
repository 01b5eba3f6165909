"""What all detectors have in common."""

from abc import ABC, abstractmethod
from typing import Any

from implantlab.analysis.traces import Piece
from implantlab.signals import Event


class Detector(ABC):
    """Reads one stream block by block. What it detects does not depend on the size of the blocks.

    A detection is an event of kind "detection". Its data has the `channel`'s name, and `decided_s`:
    the time of the last sample that the decision needed.
    """

    @abstractmethod
    def feed(self, piece: Piece) -> list[Event]:
        """What has become certain with this piece."""

    def finish(self) -> list[Event]:
        """What was still open when the signal ended."""
        return []


def detected(
    label: str, time_s: float, *, channel: str, decided_s: float, duration_s: float = 0.0, **data: Any
) -> Event:
    data = {"channel": channel, "decided_s": float(decided_s), **data}
    return Event(float(time_s), label, "detection", float(duration_s), data)

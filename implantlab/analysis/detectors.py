"""What all detectors have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from implantlab.analysis.stimuli import Stimuli
from implantlab.analysis.traces import Piece, Trace, traces_of
from implantlab.signals import Event


class Detector(ABC):
    """Reads one stream block by block. What it detects does not depend on the size of the blocks.

    A detection is an event of kind "detection". Its data has the `channel`'s name, and `decided_s`:
    the time of the last sample that the decision needed.
    """

    stimuli: Stimuli | None = None
    """Those that it blanks, if it does."""
    artifacts = False
    """Whether it also gives "artifact" events, if it can tell any."""

    def note(self, event: Event) -> None:
        """Take one of the rig's events, before the samples at its time. Stimuli among them are blanked."""
        if self.stimuli:
            self.stimuli.note(event)

    @abstractmethod
    def feed(self, piece: Piece) -> list[Event]:
        """What has become certain with this piece."""

    def finish(self) -> list[Event]:
        """What was still open when the signal ended."""
        return []

    def notices(self) -> list[str]:
        """What it has left out or assumed so far, in sentences."""
        return []

    def _traces(self, piece: Piece) -> Iterator[Trace]:
        if isinstance(piece, Event):
            self.note(piece)
        return traces_of(piece)


def detected(
    label: str, time_s: float, *, channel: str, decided_s: float, duration_s: float = 0.0, **data: Any
) -> Event:
    data = {"channel": channel, "decided_s": float(decided_s), **data}
    return Event(float(time_s), label, "detection", float(duration_s), data)

"""The pre-trigger buffer: a rig's latest items, so that a session can begin in the past."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from implantlab.signals import Block, Event, Item, Segment, clip

MAX_BYTES = 64_000_000


class History:
    """Holds `length_s` of the rig's time, or less if that would take more than `MAX_BYTES`."""

    def __init__(self, length_s: float, settings: dict[str, Any]) -> None:
        self.start_s = 0.0
        """From here on, every stream is whole."""
        self._length_s = length_s
        self._steps: deque[tuple[float, int, Sequence[Item]]] = deque()
        self._bytes = 0
        self._settings = deque([(0.0, settings)])

    def add(self, time_s: float, items: Sequence[Item]) -> None:
        if not items:
            return
        size = sum(item.counts.nbytes for item in items if isinstance(item, Block))
        self._steps.append((time_s, size, items))
        self._bytes += size
        # A second more, since a step's items reach a little to either side of its time.
        while self._bytes > MAX_BYTES or self._steps[0][0] < time_s - self._length_s - 1:
            self._drop_oldest()
            if not self._steps:
                break

    def note_settings(self, time_s: float, settings: dict[str, Any]) -> None:
        self._settings.append((time_s, settings))

    def clear(self) -> None:
        while self._steps:
            self._drop_oldest()

    def segments_at(self, time_s: float, present: Sequence[Segment]) -> list[Segment]:
        """Each stream's segment at that time, or its first one after it."""
        found: dict[str, Segment] = {}
        for item in self.since(time_s):
            if not isinstance(item, Event):
                found.setdefault(item.stream.name, item.segment)
            if len(found) == len(present):
                break
        return [found.get(segment.stream.name, segment) for segment in present]

    def since(self, time_s: float) -> Iterator[Item]:
        parts = (clip(item, time_s, None) for _, _, items in self._steps for item in items)
        return (part for part in parts if part is not None)

    def settings_since(self, time_s: float) -> list[tuple[float, dict[str, Any]]]:
        """Those in force at that time, and each later change."""
        earlier = sum(at_s <= time_s for at_s, _ in self._settings)
        return list(self._settings)[max(0, earlier - 1) :]

    def _drop_oldest(self) -> None:
        _, size, items = self._steps.popleft()
        self._bytes -= size
        for item in items:
            if not isinstance(item, Event):
                self.start_s = max(self.start_s, item.segment.time_of(item.stop))
        while len(self._settings) > 1 and self._settings[1][0] <= self.start_s:
            self._settings.popleft()

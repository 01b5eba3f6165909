"""The ZMQ Interface's messages, each with one channel, put together into blocks.

No header says how many channels there are, and a slow subscriber loses messages without notice. But messages
are numbered, so a block with no number missing in or beside it shows which channels are being sent.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from implantlab.device import DeviceError
from implantlab.signals import Counts

_TTL = 3
_MOST_CHANNELS = 4096


class Layout(NamedTuple):
    stream: str
    rate_hz: float
    channels: tuple[tuple[int, str], ...]
    """Each one's number and name."""


class Ttl(NamedTuple):
    sample: int
    bit: int
    high: bool


@dataclass
class Frame:
    """The channels that begin at one sample, and the edges that were sent just before them."""

    sample: int
    stream: str
    rate_hz: float
    edges: list[Ttl]
    whole: bool
    first_of_run: bool
    columns: dict[tuple[int, str], Counts] = field(default_factory=dict)
    given: bool = False

    @property
    def layout(self) -> Layout:
        return Layout(self.stream, self.rate_hz, tuple(sorted(self.columns)))


class Assembler:
    def __init__(self) -> None:
        self.layout: Layout | None = None
        self._number: int | None = None
        self._frame: Frame | None = None
        self._doubtful: Frame | None = None
        self._edges: list[Ttl] = []
        self._unbroken, self._new_run = False, False

    def feed(self, parts: Sequence[bytes]) -> list[Frame]:
        """The frames that this message completes. One that cannot be read counts as lost."""
        try:
            header = json.loads(parts[1])
            if "message_no" in header:
                raise DeviceError(
                    "The ZMQ Interface plugin is too old. Update it, in an Open Ephys GUI of version 0.6 "
                    "or later."
                )
            number, content = int(header["message_num"]), header.get("content", {})
            if self._number is not None and number <= self._number and number > 0:
                self._new_run, self._edges = True, []
            follows = self._number is not None and number == self._number + 1
            if not follows and self._frame is not None and number != 1:
                self._frame.whole = False
            self._unbroken = (self._unbroken and follows) or number == 1
            frames = []
            if header["type"] == "data":
                frames = self._take(content, np.frombuffer(parts[2], "<f4", int(content["num_samples"])))
            elif header["type"] == "event" and content["type"] == _TTL and len(self._edges) < 100_000:
                self._edges.append(Ttl(int(content["sample_num"]), parts[2][0], bool(parts[2][1])))
            self._number = number
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            return []
        return frames

    def _take(self, content: dict[str, object], values: Counts) -> list[Frame]:
        sample, number = int(str(content["sample_num"])), int(str(content["channel_num"]))
        rate_hz, name = (
            float(str(content["sample_rate"])),
            str(content.get("channel_name") or f"CH{number + 1}"),
        )
        if not 0 < rate_hz < 1e7:
            raise ValueError(rate_hz)
        frames, frame = [], self._frame
        if not len(values):
            return []
        if frame is None or frame.sample != sample or self._new_run:
            frames = self._close(frame) if frame is not None else []
            stream = str(content.get("stream", ""))
            frame = self._frame = Frame(sample, stream, rate_hz, self._edges, self._unbroken, self._new_run)
            self._edges, self._new_run = [], False
        self._unbroken = True
        if len(frame.columns) >= _MOST_CHANNELS or len(values) != len(
            next(iter(frame.columns.values()), values)
        ):
            frame.whole = False
            return frames
        frame.columns[number, name] = values
        if self.layout and len(frame.columns) == len(self.layout.channels) and frame.layout == self.layout:
            if not frame.given:
                frames.append(replace(frame, columns=dict(frame.columns)))
            frame.given, self._doubtful = True, None
        return frames

    def _close(self, frame: Frame) -> list[Frame]:
        """Channels count as switched off once two whole frames in a row have lacked them."""
        layout, doubtful, self._doubtful = frame.layout, self._doubtful, None
        if frame.given:
            self.layout = layout
            return []
        if frame.whole and doubtful is not None and doubtful.layout == layout:
            self.layout = layout
            return [doubtful, frame]
        self._doubtful = frame if frame.whole else None
        # The edges of a frame that is lost still have their times.
        self._edges = [] if self._new_run else [*frame.edges, *self._edges]
        self._new_run |= frame.first_of_run and not frame.whole
        frame.edges = []
        return []

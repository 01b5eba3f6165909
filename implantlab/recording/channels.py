"""Follows a stream's channels through segments that add, drop or rescale them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal

from implantlab.signals import Channel, Stream

ChannelType = Literal["electrode", "ecg", "emg", "eog", "trigger", "other"]

_TRIGGER = re.compile(r"(?i)status|trig(ger)?s? ?\d*|sti(m| ?\d+)|din-.*|digital.*|.*_sync|ttl ?\d*")
_ORGANS: dict[str, ChannelType] = {"ECG": "ecg", "EKG": "ecg", "EMG": "emg", "EOG": "eog"}


def channel_type(stream: str, channel: Channel) -> ChannelType:
    """What a channel measures, going by its stream, its unit and its name.

    An uncalibrated signal is taken for an electrode. A voltage of the link's housekeeping is none.
    """
    if channel.unit in ("counts", "1") and _TRIGGER.fullmatch(channel.name):
        return "trigger"
    if stream == "link" or stream.startswith("auxiliary") or channel.unit not in ("V", "counts"):
        return "other"
    organ = re.match(r"[HV]?(ECG|EKG|EMG|EOG)", channel.name.upper())
    return _ORGANS[organ[1]] if organ else "electrode"


def unique_names(names: Iterable[str], *, max_length: int | None = None) -> list[str]:
    """Tell repeated names apart as "Fz", "Fz (2)" and so on, within `max_length` characters."""
    wanted = [name[:max_length].rstrip() if max_length else name for name in names]
    taken = set(wanted)
    seen: Counter[str] = Counter()
    result = []
    for name in wanted:
        seen[name] += 1
        unique = name
        if seen[name] > 1:
            number = seen[name]
            while unique in taken:
                suffix = f" ({number})"
                unique = name[: max_length - len(suffix) if max_length else None] + suffix
                number += 1
            taken.add(unique)
        result.append(unique)
    return result


class ChannelMap:
    """Every channel that a stream ever had, in order of appearance and as first described."""

    def __init__(self, streams: Iterable[Stream]) -> None:
        self._columns = {stream: _columns(stream) for stream in streams}
        first: dict[tuple[str, str, int], Channel] = {}
        for stream, columns in self._columns.items():
            for key, column in columns.items():
                first.setdefault(key, stream.channels[column])
        self._keys = list(first)
        names = unique_names(channel.name for channel in first.values())
        self.channels = tuple(
            replace(channel, name=name) for channel, name in zip(first.values(), names, strict=True)
        )

    def locate(self, stream: Stream, channels: Sequence[int]) -> tuple[list[int], list[int]]:
        """Of the chosen channels, the positions of those that `stream` has, and its columns for them."""
        columns = self._columns[stream]
        present = [at for at, channel in enumerate(channels) if self._keys[channel] in columns]
        return present, [columns[self._keys[channels[at]]] for at in present]


def narrow(stream: Stream, columns: Sequence[int]) -> Stream:
    return replace(stream, channels=tuple(stream.channels[column] for column in columns))


def _columns(stream: Stream) -> dict[tuple[str, str, int], int]:
    seen: Counter[tuple[str, str]] = Counter()
    columns = {}
    for column, channel in enumerate(stream.channels):
        seen[channel.name, channel.unit] += 1
        columns[channel.name, channel.unit, seen[channel.name, channel.unit]] = column
    return columns

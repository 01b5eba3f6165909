"""Storing less than a rig gives: fewer channels, or a lower rate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated

from pydantic import Field, StrictInt

from implantlab.analysis.options import Name
from implantlab.settings import SettingError, Settings
from implantlab.signals import Stream

MAX_PRE_S = 3600
MAX_RATIO = 10_000
"""The filter spans 50 stored samples, and all that they stand for is held in memory."""
_INT16_REACH = 32_767


class Stored(Settings):
    """What to store of one stream. Rules and viewers still get all of it."""

    channels: tuple[Annotated[StrictInt, Field(ge=0)] | Name, ...] | None = Field(
        None, min_length=1, max_length=4096, description="Positions in the stream, or names. By default all."
    )
    rate_hz: float | None = Field(None, ge=1, description="Filtered first. By default the stream's own.")

    def columns(self, stream: Stream) -> list[int]:
        """Of the chosen channels, those that the stream has, in its own order."""
        return [
            at
            for at, channel in enumerate(stream.channels)
            if self.channels is None or at in self.channels or channel.name in self.channels
        ]

    def of(self, stream: Stream) -> Stream:
        """The stream as it is stored."""
        stream = replace(stream, channels=tuple(stream.channels[at] for at in self.columns(stream)))
        if self.rate_hz is None or self.rate_hz >= stream.rate_hz:
            return stream
        # Filtering lowers the noise below one count, so the bits that the converter leaves free are used.
        gain = 1
        if stream.dtype == "int16" and stream.limits is not None:
            while 2 * gain * max(1, *map(abs, stream.limits)) <= _INT16_REACH:
                gain *= 2
        return replace(
            stream,
            rate_hz=self.rate_hz,
            channels=tuple(replace(channel, scale=channel.scale / gain) for channel in stream.channels),
            limits=stream.limits and (stream.limits[0] * gain, stream.limits[1] * gain),
        )


Store = Annotated[dict[Name, Stored], Field(max_length=64)]


def check_store(store: Mapping[str, Stored], streams: Sequence[Stream]) -> dict[str, Stored]:
    """The same choice with its channels by name, so that it outlasts a change of settings.

    Raises `SettingError`. With no `streams`, which some devices cannot tell in advance, nothing is checked.
    """
    known = {stream.name: stream for stream in streams}
    return {name: _checked(name, stored, known) if known else stored for name, stored in store.items()}


def check_pre_s(pre_s: float, limit_s: float) -> None:
    if pre_s > limit_s:
        raise SettingError(
            f"pre_s is {pre_s:g}, and a rig remembers the last {limit_s:g} s. Ask for less, or ask an admin "
            "to raise IMPLANTLAB_PRE_TRIGGER_S.",
            field="pre_s",
            value=pre_s,
            limit=limit_s,
        )


def stored_streams(store: Mapping[str, Stored], streams: Sequence[Stream]) -> tuple[Stream, ...]:
    if not store:
        return tuple(streams)
    return tuple(store[stream.name].of(stream) if stream.name in store else stream for stream in streams)


def _checked(name: str, stored: Stored, known: Mapping[str, Stream]) -> Stored:
    if (stream := known.get(name)) is None:
        message = f"store names the stream {name!r}, and this rig has {', '.join(known)}. Use one of those."
        raise SettingError(message, field="store", value=name)
    names = [channel.name for channel in stream.channels]
    for channel in stored.channels or ():
        if channel not in names and channel not in range(len(names)):
            raise SettingError(
                f"store asks for channel {channel!r} of {name}, which has channels 0 to {len(names) - 1} "
                f"({names[0]} to {names[-1]}). Choose among those.",
                field=f"store.{name}.channels",
                value=channel,
            )
    lowest_hz = stream.rate_hz / MAX_RATIO
    if stored.rate_hz is not None and not lowest_hz <= stored.rate_hz <= stream.rate_hz * (1 + 1e-9):
        raise SettingError(
            f"store asks for {name} at {stored.rate_hz:g} S/s, and the rig gives {stream.rate_hz:g} S/s. "
            f"Choose a rate from {max(1, lowest_hz):g} up to that, or leave it out.",
            field=f"store.{name}.rate_hz",
            value=stored.rate_hz,
            limit=stream.rate_hz,
        )
    if stored.channels is None or len(set(names)) < len(names):
        return stored
    return stored.model_copy(update={"channels": tuple(names[at] for at in stored.columns(stream))})

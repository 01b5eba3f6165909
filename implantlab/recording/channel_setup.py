"""What people say of a recording's channels: their names, which are bad, and montages of them.

A channel is always known by the name that it was recorded under. A given name is only a label, so renaming
breaks no script, montage or detection.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import Field, StringConstraints, ValidationError

from implantlab.settings import SettingError, Settings
from implantlab.signals import Channel

AVERAGE = "average"
MAX_CHANNELS = 1024
MAX_MONTAGES = 16

Known = Annotated[str, StringConstraints(min_length=1, max_length=200)]
Given = Annotated[
    str, StringConstraints(strip_whitespace=True, min_length=1, max_length=80, pattern=r"^\P{Cc}*$")
]
Streams = Mapping[str, Sequence[Channel]]
"""Each stream's channels, the main stream first."""


class ChannelNote(Settings):
    channel: Known = Field(description="The name that it is recorded under.")
    stream: Known | None = Field(None, description="By default the main one.")
    name: Given | None = Field(None, description="What plots and exports call it.")
    bad: bool = Field(False, description="Analyses leave it out, unless they are asked for it by name.")
    reason: Given | None = Field(None, description="Why it is bad.")


class Pair(Settings):
    channel: Known
    reference: Known = Field(description='Subtracted from it: a channel, or "average" of the good ones.')

    @property
    def name(self) -> str:
        return f"{self.channel}-{self.reference}"


class Montage(Settings):
    name: Given = Field(description="Give it as `stream` to plot, analyse or export the montage.")
    stream: Known | None = Field(None, description="By default the main one.")
    pairs: list[Pair] = Field(min_length=1, max_length=MAX_CHANNELS)


ChannelNotes = Annotated[list[ChannelNote], Field(max_length=MAX_CHANNELS)]
Montages = Annotated[list[Montage], Field(max_length=MAX_MONTAGES)]


class ChannelSetup(Settings):
    """It may speak of channels that a recording lacks, since a rig's channels change with its settings."""

    channels: ChannelNotes = Field([])
    montages: Montages = Field([])

    @classmethod
    def of(cls, details: Mapping[str, Any]) -> Self:
        return cls.model_validate({key: details.get(key) or [] for key in cls.model_fields})

    @classmethod
    def stored(cls, details: Mapping[str, Any]) -> Self | None:
        """None if a script has put something of its own under these names, as `describe` allows."""
        try:
            return cls.of(details)
        except ValidationError:
            return None

    def montage(self, name: str) -> Montage | None:
        return next((each for each in self.montages if each.name == name), None)

    def note(self, stream: str, channel: str) -> ChannelNote | None:
        """Of a recorded channel or a montage's. A pair is bad if either of its channels is."""
        return self._notes.get((stream, channel))

    def label(self, stream: str, channel: str) -> str:
        return (note.name if (note := self.note(stream, channel)) else None) or channel

    def bad(self, stream: str) -> set[str]:
        return {channel for (own, channel), note in self._notes.items() if own == stream and note.bad}

    def recorded_name(self, stream: str, name: str) -> str:
        """The channel that has been given this name, or else the name itself."""
        return self._recorded.get((stream, name), name)

    def with_main(self, main: str | None) -> "ChannelSetup":
        """With this stream wherever none is named."""
        return ChannelSetup(
            channels=[each.model_copy(update={"stream": each.stream or main}) for each in self.channels],
            montages=[each.model_copy(update={"stream": each.stream or main}) for each in self.montages],
        )

    def checked(self, streams: Streams, before: "ChannelSetup") -> "ChannelSetup":
        """With each stream named. Raises `SettingError`. What `before` has need not be in `streams`."""
        named = self.with_main(next(iter(streams), None))
        notes, montages = named.channels, named.montages
        for at, note in enumerate(notes):
            if note not in before.channels:
                _find(streams, note.stream, note.channel, f"channels.{at}")
        for at, montage in enumerate(montages):
            if montage not in before.montages:
                _check_montage(montage, streams, f"montages.{at}")
        _once([(each.stream, each.channel) for each in notes], "channels", "is described twice")
        taken = {(name, each.name) for name, channels in streams.items() for each in channels}
        taken |= {(each.stream or "", each.channel) for each in notes}
        given = [(each.stream, each.name) for each in notes if each.name not in (None, each.channel)]
        _once([*taken, *given], "channels", "would be the name of two channels")
        names = [*streams, *(each.name for each in montages)]
        _once([(None, name) for name in names], "montages", "would be the name of two streams or montages")
        return ChannelSetup(channels=[each for each in notes if each.name or each.bad], montages=montages)

    @cached_property
    def _notes(self) -> dict[tuple[str | None, str], ChannelNote]:
        notes = {(each.stream, each.channel): each for each in self.channels}
        for montage in self.montages:
            for pair in montage.pairs:
                sides = [
                    notes.get((montage.stream, name)) or ChannelNote(channel=name)
                    for name in (pair.channel, pair.reference)
                ]
                bad = next((each for each in sides if each.bad), None)
                notes[montage.name, pair.name] = ChannelNote.model_construct(
                    channel=pair.name,
                    stream=montage.name,
                    name="-".join(each.name or each.channel for each in sides),
                    bad=bad is not None,
                    reason=f"{bad.name or bad.channel} is bad" if bad else None,
                )
        return notes

    @cached_property
    def _recorded(self) -> dict[tuple[str | None, str | None], str]:
        return {(stream, note.name): channel for (stream, channel), note in self._notes.items()}


def _find(streams: Streams, stream: str | None, name: str, field: str) -> Channel:
    if stream is None or stream not in streams:
        known = f"The streams are {', '.join(streams)}." if streams else "Start the rig, so that it has some."
        raise SettingError(f"There is no stream {stream or 'yet'!r}. {known}", field=field, value=stream)
    for channel in streams[stream]:
        if channel.name == name:
            return channel
    known = ", ".join(each.name for each in streams[stream][:64])
    raise SettingError(
        f"{stream} has no channel {name!r}. Its channels are {known}.", field=field, value=name
    )


def _check_montage(montage: Montage, streams: Streams, field: str) -> None:
    _once([(None, pair.name) for pair in montage.pairs], field, f"is in the montage {montage.name} twice")
    for pair in montage.pairs:
        channel = _find(streams, montage.stream, pair.channel, field)
        if pair.reference == AVERAGE:
            alike = sum(each.unit == channel.unit for each in streams[montage.stream or ""])
            fault = None if alike > 1 else f"no other channel is in {channel.unit}"
        elif (reference := _find(streams, montage.stream, pair.reference, field)) == channel:
            fault = "a channel less itself is nothing"
        else:
            fault = (
                None if reference.unit == channel.unit else f"{channel.unit} less {reference.unit} is no unit"
            )
        if fault:
            raise SettingError(
                f"{pair.name} is no pair, since {fault}. Choose another reference.", field=field
            )


def _once(keys: Sequence[tuple[str | None, str | None]], field: str, fault: str) -> None:
    for (_, name), count in Counter(keys).items():
        if count > 1:
            raise SettingError(f"{name!r} {fault}. Change or remove one.", field=field, value=name)

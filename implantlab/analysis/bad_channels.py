"""Keeps the channels that people marked bad out of an analysis, a rule or a measure step."""

from collections.abc import Collection, Mapping, Sequence

from implantlab.analysis.inputs import listed, stream_named
from implantlab.analysis.options import ChannelKey, Input, StoredInput
from implantlab.analysis.traces import AnalysisError
from implantlab.recording.base import BaseRecording
from implantlab.signals import Stream

Marked = Mapping[str, Collection[str]]
"""The names of the bad channels, by their stream's."""


class Screened(StoredInput):
    """An input, with the channels of its stream that are marked bad."""

    channels: tuple[ChannelKey, ...] | None = None
    """A recording may have more than a protocol can name."""
    bad: tuple[str, ...] = ()

    @property
    def left_out(self) -> tuple[str, ...]:
        return self.bad


def without_bad(source: Input, recording: BaseRecording) -> Input:
    """A bad channel is read only if `source` names it, and never counts in an average or a median."""
    stream = source.stream or next(iter(recording.streams), "")
    if not (marked := recording.channel_setup.bad(stream)):
        return source
    return _screened(source, stream, [channel.name for channel in recording.channels(stream)], marked)


def without_marked(source: Input, streams: Sequence[Stream], marked: Marked) -> Input:
    """The same for a rig's streams. If it is `Screened`, it has lost all but the fields of an input."""
    stream = stream_named(streams, source.stream)
    names = [channel.name for channel in stream.channels]
    bad = set(names).intersection(marked.get(stream.name, ()))
    return _screened(source, stream.name, names, bad) if bad else source


def _screened(source: Input, stream: str, names: Sequence[str], marked: Collection[str]) -> Screened:
    good = tuple(name for name in names if name not in marked)
    if not (good or source.channels):
        raise AnalysisError(f"Every channel of {stream} is marked bad. Name those to analyse all the same.")
    if source.reference in ("average", "median") and len(good) < 2:
        raise AnalysisError(
            f"The {source.reference} reference needs two good channels, and {stream} has {len(good)}. "
            "Leave reference out."
        )
    bad = tuple(name for name in names if name in marked)
    own = {key: value for key, value in source if key in Screened.model_fields}
    return Screened(**{**own, "channels": source.channels or good, "bad": bad})


def about_bad(channels: Collection[tuple[str, bool]]) -> list[str]:
    """Takes each bad channel's name, and whether it was read all the same."""
    sentences = {False: "Left out as marked bad: {}.", True: "Analysed although marked bad: {}."}
    return [
        sentence.format(listed(names))
        for was_read, sentence in sentences.items()
        if (names := sorted(name for name, used in channels if used == was_read))
    ]


def about_montage(stream: str, recording: BaseRecording) -> list[str]:
    """A difference of two channels is at no limit when one of them is."""
    montage = recording.channel_setup.montage(stream)
    if montage is None or not any(
        each.segment.stream.limits for each in recording.segments(montage.stream or "")
    ):
        return []
    return [f"Clipping does not show in a montage. Analyse {montage.stream} itself to check for it."]

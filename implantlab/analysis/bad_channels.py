"""Keeps the channels that people marked bad out of an analysis of a recording."""

from implantlab.analysis.options import ChannelKey, Input, StoredInput
from implantlab.analysis.traces import AnalysisError
from implantlab.recording.base import BaseRecording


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
    names = [channel.name for channel in recording.channels(stream)]
    good = tuple(name for name in names if name not in marked)
    if not (good or source.channels):
        raise AnalysisError(f"Every channel of {stream} is marked bad. Name those to analyse all the same.")
    if source.reference in ("average", "median") and len(good) < 2:
        raise AnalysisError(
            f"The {source.reference} reference needs two good channels, and {stream} has {len(good)}. "
            "Leave reference out."
        )
    bad = tuple(name for name in names if name in marked)
    return Screened(**{**dict(source), "channels": source.channels or good, "bad": bad})


def about_montage(stream: str, recording: BaseRecording) -> list[str]:
    """A difference of two channels is at no limit when one of them is."""
    montage = recording.channel_setup.montage(stream)
    if montage is None or not any(
        each.segment.stream.limits for each in recording.segments(montage.stream or "")
    ):
        return []
    return [f"Clipping does not show in a montage. Analyse {montage.stream} itself to check for it."]

"""Re-referencing, choosing channels and filtering."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from implantlab.analysis.filtering import Filter, ZeroPhaseFilter, check_frequency
from implantlab.analysis.options import Conditioning
from implantlab.analysis.traces import AnalysisError, Piece, Trace, column_of, traces_of
from implantlab.recording.channels import unique_names
from implantlab.signals import Channel, Floats, Segment, Stream

__all__ = ["Conditioner", "check_conditioning", "check_frequency", "condition", "filters", "load_filters"]

_COMMON = {"average": np.mean, "median": np.median}


def load_filters() -> None:
    """Import SciPy now. It takes about a second, which a running rig cannot spare at its first block."""
    import scipy.signal  # noqa: F401


def filters(options: Conditioning) -> bool:
    return bool(options.highpass_hz or options.lowpass_hz or options.notch_hz)


def check_conditioning(options: Conditioning, stream: Stream) -> Stream:
    """The stream with the chosen channels. Raises `AnalysisError` if it lacks one, or is too slow."""
    chosen = [stream.channels[column_of(stream.channels, key, stream.name)] for key in options.channels or ()]
    if options.reference in _COMMON:
        if len(stream.channels) < 2 or len({channel.unit for channel in stream.channels}) > 1:
            raise AnalysisError(
                f"The {options.reference} reference needs two or more channels of one unit, which stream "
                f"{stream.name!r} does not have. Leave reference out."
            )
    elif options.reference is not None:
        column_of(stream.channels, options.reference, stream.name)
    for name in ("highpass_hz", "notch_hz"):
        check_frequency(name, getattr(options, name), stream)
    return replace(stream, channels=tuple(chosen) or stream.channels)


class Conditioner:
    """Turns one stream's blocks into traces with a fixed set of channels.

    Positions count in `channels`, by default those of the first block. From then on channels are
    followed by name, and are NaN while they are switched off.
    With `zero_phase` the filters also run backwards, so traces come late and `finish` gives the last ones.
    """

    def __init__(
        self,
        options: Conditioning | None = None,
        channels: Sequence[Channel] = (),
        *,
        zero_phase: bool = False,
    ) -> None:
        self._options = options or Conditioning()
        self._known = tuple(channels)
        kind = ZeroPhaseFilter if zero_phase else Filter
        self._filter = kind(self._options) if filters(self._options) else None
        self._source: Segment | None = None

    def feed(self, piece: Piece) -> list[Trace]:
        traces = [self._condition(trace) for trace in traces_of(piece)]
        return [each for trace in traces for each in self._filter.feed(trace)] if self._filter else traces

    def finish(self) -> list[Trace]:
        """What a zero-phase filter still held when the signal ended."""
        return self._filter.finish() if self._filter else []

    def _condition(self, trace: Trace) -> Trace:
        if trace.segment != self._source:
            self._locate(trace.segment)
        values = trace.values
        chosen = values if self._whole else _take(values, self._columns)
        if (reference := self._options.reference) in _COMMON:
            rows = np.ascontiguousarray(values[:, self._common])
            chosen = chosen - _COMMON[str(reference)](rows, axis=1, keepdims=True)  # type: ignore[operator]
        elif reference is not None:
            chosen = chosen - _take(values, self._reference)
        return Trace(self._segment, trace.start, chosen, self._clipped(trace.clipped))

    def _clipped(self, clipped: NDArray[np.bool_] | None) -> NDArray[np.bool_] | None:
        """A channel is also wrong wherever its reference is. A median is while most channels clip."""
        if clipped is None:
            return None
        chosen, reference = clipped[:, self._columns], self._options.reference
        if reference in _COMMON:
            chosen |= clipped.mean(axis=1, keepdims=True) > (0 if reference == "average" else 0.49)
        elif reference is not None:
            chosen |= clipped[:, self._reference]
        return np.asarray(chosen & (np.array(self._columns) >= 0))

    def _locate(self, segment: Segment) -> None:
        stream, options = segment.stream, self._options
        known = self._known = self._known or stream.channels
        if self._source is None:
            check_conditioning(options, replace(stream, channels=known))
        names, known_names = (unique_names(c.name for c in each) for each in (stream.channels, known))
        columns = {name: column for column, name in enumerate(names)}

        def column_now(position: int) -> int:
            return columns.get(known_names[position], -1)

        wanted = [column_of(known, key, stream.name) for key in options.channels or range(len(known))]
        self._columns = [column_now(position) for position in wanted]
        self._whole = self._columns == list(range(len(names)))
        good = [column for name, column in columns.items() if name not in options.left_out]
        self._common = good if options.left_out else slice(None)
        if options.reference is not None and options.reference not in _COMMON:
            self._reference = [column_now(column_of(known, options.reference, stream.name))]
        channels = tuple(
            known[position] if column < 0 else replace(known[position], scale=stream.channels[column].scale)
            for position, column in zip(wanted, self._columns, strict=True)
        )
        self._source, self._segment = segment, replace(segment, stream=replace(stream, channels=channels))


def condition(
    pieces: Iterable[Piece], options: Conditioning | None = None, *, zero_phase: bool = False
) -> Iterator[Trace]:
    """One stream's blocks, re-referenced and filtered. `zero_phase` is for stored ones."""
    conditioner = Conditioner(options, zero_phase=zero_phase)
    for piece in pieces:
        yield from conditioner.feed(piece)
    yield from conditioner.finish()


def _take(values: Floats, columns: list[int]) -> Floats:
    taken = values[:, columns]
    taken[:, [at for at, column in enumerate(columns) if column < 0]] = np.nan
    return taken

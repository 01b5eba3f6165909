"""Re-referencing, choosing channels and filtering. Filters are causal, so live and recorded results agree."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from implantlab.analysis.options import Conditioning
from implantlab.analysis.traces import AnalysisError, Continuity, Piece, Trace, column_of, traces_of
from implantlab.recording.channels import unique_names
from implantlab.signals import Channel, Floats, Segment, Stream

_NOTCH_WIDTH_HZ = 2.0
_HARMONICS = 5
_COMMON = {"average": np.mean, "median": np.median}


def load_filters() -> None:
    """Import SciPy now. It takes about a second, which a running rig cannot spare at its first block."""
    import scipy.signal  # noqa: F401


def filters(options: Conditioning) -> bool:
    return bool(options.highpass_hz or options.lowpass_hz or options.notch_hz)


def check_frequency(name: str, frequency_hz: float | None, stream: Stream) -> None:
    if frequency_hz is not None and frequency_hz >= stream.rate_hz / 2:
        raise AnalysisError(
            f"{name} is {frequency_hz:g}, but stream {stream.name!r} at {stream.rate_hz:g} S/s holds nothing "
            f"from {stream.rate_hz / 2:g} Hz up. Lower it, or sample faster."
        )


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


class Filter:
    """Carries its state from trace to trace, and starts afresh, settled on the first value, after a gap."""

    def __init__(self, options: Conditioning) -> None:
        self._options = options
        self._continuity = Continuity()
        self._rate_hz = 0.0

    def apply(self, trace: Trace) -> Trace:
        from scipy import signal

        if trace.stream.rate_hz != self._rate_hz:
            self._design(trace.stream)
        if not len(self._sections):
            return trace
        if self._continuity.broken_by(trace):
            self._state = self._settled[:, :, None] * trace.values[0]
        values, self._state = signal.sosfilt(self._sections, trace.values, axis=0, zi=self._state)
        return Trace(trace.segment, trace.start, np.asarray(values, dtype=np.float64))

    def _design(self, stream: Stream) -> None:
        from scipy import signal

        options, rate_hz = self._options, stream.rate_hz
        check_frequency("highpass_hz", options.highpass_hz, stream)
        sections = [np.zeros((0, 6))]
        if options.highpass_hz:
            sections.append(signal.butter(2, options.highpass_hz, "highpass", fs=rate_hz, output="sos"))
        if options.lowpass_hz and options.lowpass_hz < 0.45 * rate_hz:
            sections.append(signal.butter(2, options.lowpass_hz, "lowpass", fs=rate_hz, output="sos"))
        for notch_hz in np.arange(1, _HARMONICS + 1) * options.notch_hz if options.notch_hz else ():
            if notch_hz < rate_hz / 2:
                width_hz = min(_NOTCH_WIDTH_HZ, notch_hz / 10)
                sections.append(np.hstack(signal.iirnotch(notch_hz, notch_hz / width_hz, fs=rate_hz))[None])
        self._rate_hz, self._sections = rate_hz, np.concatenate(sections)
        if len(self._sections):
            self._settled = signal.sosfilt_zi(self._sections)


class Conditioner:
    """Turns one stream's blocks into traces with a fixed set of channels.

    Positions count in `channels`, by default those of the first block. From then on channels are
    followed by name, and are NaN while they are switched off.
    """

    def __init__(self, options: Conditioning | None = None, channels: Sequence[Channel] = ()) -> None:
        self._options = options or Conditioning()
        self._known = tuple(channels)
        self._filter = Filter(self._options) if filters(self._options) else None
        self._source: Segment | None = None

    def feed(self, piece: Piece) -> list[Trace]:
        return [self._condition(trace) for trace in traces_of(piece)]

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
        result = Trace(self._segment, trace.start, chosen)
        return self._filter.apply(result) if self._filter else result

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


def condition(pieces: Iterable[Piece], options: Conditioning | None = None) -> Iterator[Trace]:
    """One stream's blocks, re-referenced and filtered."""
    conditioner = Conditioner(options)
    for piece in pieces:
        yield from conditioner.feed(piece)


def _take(values: Floats, columns: list[int]) -> Floats:
    taken = values[:, columns]
    taken[:, [at for at, column in enumerate(columns) if column < 0]] = np.nan
    return taken

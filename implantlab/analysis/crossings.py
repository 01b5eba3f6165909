"""Detectors that fire when a signal, or its level in a band, crosses a given value."""

import numpy as np

from implantlab.analysis.detectors import Detector, detected
from implantlab.analysis.options import BandLevel, Level
from implantlab.analysis.spectra import BandPower
from implantlab.analysis.traces import Piece, Smoother, Trace, traces_of
from implantlab.signals import Event


class CrossingDetector(Detector):
    """Detects a "crossing" event, with its `value`, each time a channel goes past the level.

    A channel that begins past the level has crossed it. A gap alone crosses nothing.
    """

    def __init__(self, options: Level | BandLevel) -> None:
        self._options = options
        self._past: dict[str, bool] = {}
        self._stage: BandPower | Smoother
        if isinstance(options, BandLevel):
            self._length_s = options.window_s
            self._stage = BandPower(options, window_s=options.window_s)
        else:
            self._length_s = options.smoothing_s
            self._stage = Smoother(options.smoothing_s)

    def feed(self, piece: Piece) -> list[Event]:
        events = []
        for source in traces_of(piece):
            rate_hz = source.stream.rate_hz
            lag_s = max(0, round(self._length_s * rate_hz) - 1) / 2 / rate_hz
            for trace in self._stage.feed(source) if self._length_s else [source]:
                events += self._crossings(trace, lag_s)
        return events

    def _crossings(self, trace: Trace, lag_s: float) -> list[Event]:
        options, names = self._options, [channel.name for channel in trace.stream.channels]
        values = np.sqrt(trace.values) if isinstance(options, BandLevel) else trace.values
        past = values > options.above if options.above is not None else values < (options.below or 0.0)
        before = np.vstack(([self._past.get(name, False) for name in names], past[:-1]))
        self._past.update(zip(names, past[-1].tolist(), strict=True))
        events = []
        for row, column in np.argwhere(past & ~before).tolist():
            time_s, value = trace.segment.time_of(trace.start + row), float(values[row, column])
            events.append(
                detected("crossing", time_s, channel=names[column], decided_s=time_s + lag_s, value=value)
            )
        return events

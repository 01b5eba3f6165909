"""A sine's amplitude, by itself or against the same tone on another channel."""

from typing import Any

import numpy as np
from pydantic import Field

from implantlab.analysis.conditioning import check_frequency
from implantlab.analysis.definition import (
    QUICK_WINDOWS,
    Analysis,
    Computation,
    Figure,
    Measure,
    Result,
    Row,
    Span,
)
from implantlab.analysis.inputs import Reader
from implantlab.analysis.options import ChannelKey, window_option
from implantlab.analysis.spectra import Welch
from implantlab.analysis.traces import AnalysisError, Trace
from implantlab.settings import Settings, setting


class ToneOptions(Settings):
    frequency_hz: float = setting(title="Frequency", description="Of the tone.", unit="Hz", gt=0, le=1e6)
    relative_to: ChannelKey | None = setting(
        None, title="Relative to", description="Give decibels against the same tone on this channel."
    )
    window_s: float = window_option(1)


class Tone(Result):
    amplitude: Row = Field(description="By channel: the peak amplitude, or decibels with `relative_to`.")


class _Tone(Computation):
    def __init__(self, options: ToneOptions, span: Span) -> None:
        super().__init__(options, span)
        span.check_fits(options.window_s)
        check_frequency("frequency_hz", options.frequency_hz, span.stream)
        self.quick = span.duration_s / options.window_s <= QUICK_WINDOWS
        self._welch, self._other = Welch(options.window_s), Welch(options.window_s)
        if options.relative_to is not None:
            other = span.source.model_copy(update={"channels": (options.relative_to,)})
            self.readers.append(Reader(other, span.streams, self._other.feed))
            self.unit = "dB"

    def feed(self, trace: Trace) -> None:
        self._welch.feed(trace)

    def result(self) -> dict[str, Any]:
        amplitudes = self._welch.spectrum().amplitude(self.options.frequency_hz)
        if self.options.relative_to is None:
            return {"amplitude": amplitudes}
        other = self._other.spectrum().amplitude(self.options.frequency_hz)
        if not (amplitudes.all() and other.all()):
            raise AnalysisError("A channel has nothing at all at this frequency.")
        return {"amplitude": 20 * np.log10(amplitudes / other)}


TONE = Analysis(
    name="tone",
    description="A sine's peak amplitude, or its decibels against another channel.",
    options=ToneOptions,
    result=Tone,
    computation=_Tone,
    measures=(
        Measure(
            "tone", "Peak amplitude, or dB against the channel `relative_to`.", {"": Figure("amplitude")}
        ),
    ),
)

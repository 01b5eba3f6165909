"""Spectra over time."""

from typing import Any

from pydantic import Field

from implantlab.analysis.definition import QUICK_WINDOWS, Analysis, Computation, Result, Row, Span
from implantlab.analysis.options import hertz_option, points_option, window_option
from implantlab.analysis.spectra import Welch, column_edges_s, frequency_count
from implantlab.analysis.traces import Trace
from implantlab.settings import Settings


class SpectrogramOptions(Settings):
    window_s: float = window_option(1)
    max_hz: float | None = hertz_option(100, "Up to", "The highest frequency to give.")
    columns: int = points_option(400, "Columns")


class Spectrogram(Result):
    times_s: list[float]
    frequencies_hz: list[float]
    density: list[list[Row]] = Field(description="By channel, then time, then frequency, in unit²/Hz.")


class _Spectrogram(Computation):
    def __init__(self, options: SpectrogramOptions, span: Span) -> None:
        super().__init__(options, span)
        window_s, windows = options.window_s, span.duration_s / options.window_s
        span.check_window(window_s)
        size = frequency_count(window_s, options.max_hz, span.stream) * min(options.columns, 2 * windows)
        span.check_size(size, "Lower max_hz, or ask for fewer columns.")
        self.quick = windows <= QUICK_WINDOWS
        edges_s = column_edges_s(span.start_s, span.stop_s, options.columns, window_s)
        self._welch = Welch(window_s, max_hz=options.max_hz, edges_s=edges_s)

    def feed(self, trace: Trace) -> None:
        self._welch.feed(trace)

    def result(self) -> dict[str, Any]:
        spectra = self._welch.spectrogram()
        density = spectra.density.transpose(1, 0, 2)
        return {"times_s": spectra.times_s, "frequencies_hz": spectra.frequencies_hz, "density": density}


SPECTROGRAM = Analysis(
    name="spectrogram",
    description="Spectra over time.",
    options=SpectrogramOptions,
    result=Spectrogram,
    computation=_Spectrogram,
)

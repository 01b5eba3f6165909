"""The mean spectrum, and the power in the usual bands."""

from typing import Any

from pydantic import Field

from implantlab.analysis.definition import (
    QUICK_WINDOWS,
    Analysis,
    ByChannel,
    Computation,
    Record,
    Result,
    Row,
    Span,
)
from implantlab.analysis.options import BANDS, hertz_option, window_option
from implantlab.analysis.spectra import Welch, frequency_count
from implantlab.analysis.traces import Trace
from implantlab.settings import Settings


class SpectrumOptions(Settings):
    window_s: float = window_option(2)
    max_hz: float | None = hertz_option(None, "Up to", "The highest frequency to give.")


class PowerInBand(Record):
    name: str
    low_hz: float
    high_hz: float
    power: Row = Field(description="By channel, in unit².")


class Spectrum(Result):
    frequencies_hz: list[float]
    density: ByChannel = Field(description="By channel, then frequency, in unit²/Hz.")
    windows: int
    bands: list[PowerInBand] = Field(description="Those from delta to gamma that the spectrum covers.")


class _Spectrum(Computation):
    def __init__(self, options: SpectrumOptions, span: Span) -> None:
        super().__init__(options, span)
        span.check_window(options.window_s)
        size = frequency_count(options.window_s, options.max_hz, span.stream)
        span.check_size(size, "Lower max_hz, or shorten window_s.")
        self.quick = span.duration_s / options.window_s <= QUICK_WINDOWS
        self._welch = Welch(options.window_s, max_hz=options.max_hz)

    def feed(self, trace: Trace) -> None:
        self._welch.feed(trace)

    def result(self) -> dict[str, Any]:
        spectrum = self._welch.spectrum()
        hz = spectrum.frequencies_hz
        bands = [
            {"name": name, **band.model_dump(), "power": spectrum.power(band.low_hz, band.high_hz)}
            for name, band in BANDS.items()
            if hz[1] <= band.high_hz - band.low_hz and band.high_hz <= hz[-1]
        ]
        return {
            "frequencies_hz": hz,
            "density": spectrum.density,
            "windows": spectrum.windows,
            "bands": bands,
        }


SPECTRUM = Analysis(
    name="spectrum",
    description="The mean spectrum, and the powers from delta to gamma.",
    options=SpectrumOptions,
    result=Spectrum,
    computation=_Spectrum,
)

"""The power in a band, over time and over the whole span."""

from typing import Any

from pydantic import Field

from implantlab.analysis.definition import (
    QUICK_WINDOWS,
    Analysis,
    ByChannel,
    Computation,
    Figure,
    Measure,
    Result,
    Row,
    Span,
)
from implantlab.analysis.options import AlphaByDefault, points_option, window_option
from implantlab.analysis.spectra import Welch, check_band, power_for_bins
from implantlab.analysis.traces import Trace


class BandPowerOptions(AlphaByDefault):
    window_s: float = window_option(1)
    points: int = points_option(2000)


class BandPower(Result):
    times_s: list[float]
    power: ByChannel = Field(description="By channel, then time, in unit².")
    mean_power: Row = Field(description="By channel, from the span's mean spectrum.")
    peak_hz: Row = Field(description="By channel, where in the band that spectrum is greatest.")


class _BandPower(Computation):
    def __init__(self, options: BandPowerOptions, span: Span) -> None:
        super().__init__(options, span)
        span.check_size(options.points)
        span.check_fits(options.window_s)
        check_band(options, options.window_s, span.stream)
        self.quick = span.duration_s / options.window_s <= QUICK_WINDOWS
        step_s = max(span.duration_s / options.points, options.window_s / 4)
        self._power, self._binner = power_for_bins(options, options.window_s, step_s), span.binner(step_s)
        self._welch = Welch(options.window_s, max_hz=options.high_hz)

    def feed(self, trace: Trace) -> None:
        self._welch.feed(trace)
        # A measure step gives no series, and a rig has no time to spare for one.
        for power in () if self.span.live else self._power.feed(trace):
            self._binner.feed(power)

    def result(self) -> dict[str, Any]:
        spectrum, band = self._welch.spectrum(), (self.options.low_hz, self.options.high_hz)
        figures = {"mean_power": spectrum.power(*band), "peak_hz": spectrum.peak_hz(*band)}
        if self.span.live:
            return figures
        series = self._binner.series()
        return {"times_s": series.times_s, "power": series.values.T, **figures}


BAND_POWER = Analysis(
    name="band-power",
    description="The power in a band over time, its mean, and the frequency in the band with the most.",
    options=BandPowerOptions,
    result=BandPower,
    computation=_BandPower,
    measures=(
        Measure("band_power", "The power in a band.", {"": Figure("mean_power", "{unit}²")}),
        Measure(
            "peak_frequency", "The frequency in a band with the most power.", {"": Figure("peak_hz", "Hz")}
        ),
    ),
)

"""How one channel's power in a band moves with a slow signal, at each lag."""

from typing import Any

from pydantic import Field

from implantlab.analysis.binning import lagged_correlation, without_empty_end
from implantlab.analysis.definition import (
    MAX_BINS,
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
from implantlab.analysis.options import AlphaByDefault, Input, Name, window_option
from implantlab.analysis.spectra import check_band, power_for_bins
from implantlab.analysis.traces import AnalysisError, Trace
from implantlab.settings import setting
from implantlab.signals import Channel

MAX_LAGS = 1000
_QUICK_PAIRS = 300_000


class CorrelationOptions(AlphaByDefault):
    with_stream: Name = setting("chemical", title="With", description="The slow signal's stream.")
    with_channel: str | None = setting(
        None, title="Its channel", description="By default its first.", max_length=200
    )
    window_s: float | None = window_option(None, "Of each spectrum. By default the step, within 1 to 4 s.")
    step_s: float = setting(1, title="Step", description="Of both series.", unit="s", ge=0.01, le=3600)
    max_lag_s: float = setting(30, title="Longest lag", description="Either way.", unit="s", ge=0, le=86_400)


class Correlation(Result):
    with_channel: Channel
    lags_s: list[float] = Field(description="At a positive lag the other signal follows the band's power.")
    r: Row
    peak_lag_s: float
    peak_r: float
    times_s: list[float]
    power: Row
    level: Row = Field(description="The other signal.")


class _Correlation(Computation):
    def __init__(self, options: CorrelationOptions, span: Span) -> None:
        super().__init__(options, span)
        step_s = options.step_s
        window_s = options.window_s or min(max(1.0, step_s), 4.0)
        span.check_window(window_s)
        check_band(options, window_s, span.stream)
        steps, lags = span.duration_s / step_s, options.max_lag_s / step_s
        if steps > MAX_BINS or lags > MAX_LAGS:
            raise AnalysisError(
                f"A correlation takes at most {MAX_BINS:,} steps, and lags of {MAX_LAGS:,}. Lengthen step_s."
            )
        self.quick = steps * lags <= _QUICK_PAIRS and span.duration_s / window_s <= QUICK_WINDOWS
        self._power = power_for_bins(options, window_s, step_s)
        self._powers, self._levels = span.binner(step_s), span.binner(step_s)
        other = Input(stream=options.with_stream, channels=(options.with_channel or 0,))
        self.readers.append(Reader(other, span.streams, self._levels.feed))

    def feed(self, trace: Trace) -> None:
        for power in self._power.feed(trace):
            self._powers.feed(power)

    def result(self) -> dict[str, Any]:
        power, level = self._powers.series(), self._levels.series()
        correlation = lagged_correlation(*without_empty_end(power, level), max_lag_s=self.options.max_lag_s)
        lag_s, r = correlation.peak
        return {
            "with_channel": self.readers[1].stream.channels[0],
            "lags_s": correlation.lags_s,
            "r": correlation.r,
            "peak_lag_s": lag_s,
            "peak_r": r,
            "times_s": power.times_s,
            "power": power.values[:, 0],
            "level": level.values[:, 0],
        }


CORRELATION = Analysis(
    name="correlation",
    description="The correlation of one channel's power in a band with a slow signal, at each lag.",
    options=CorrelationOptions,
    result=Correlation,
    computation=_Correlation,
    measures=(
        Measure(
            "correlation",
            "The strongest correlation of a band's power with a slow signal, and the latter's lag.",
            {"r": Figure("peak_r", "1"), "lag_s": Figure("peak_lag_s", "s")},
        ),
    ),
    one_channel=True,
)

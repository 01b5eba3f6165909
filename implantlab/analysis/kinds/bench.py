"""Bench tests on one channel: distortion with a tone at its input, and noise with the input grounded."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from implantlab.analysis.conditioning import check_frequency
from implantlab.analysis.definition import Analysis, Computation, Figure, Measure, Result, Span
from implantlab.analysis.traces import AnalysisError, Trace
from implantlab.settings import SettingError, Settings, setting
from implantlab.signals import Floats

MAX_SAMPLES = 500_000


class _Unbroken(Computation):
    """Measures the span's longest stretch with no gap, and tells its length as `measured_s`."""

    def __init__(self, options: Any, span: Span) -> None:
        super().__init__(options, span)
        if span.duration_s * span.stream.rate_hz > MAX_SAMPLES:
            raise AnalysisError(
                f"A bench test takes at most {MAX_SAMPLES:,} samples, which here is "
                f"{MAX_SAMPLES / span.stream.rate_hz:.3g} s. Take less time."
            )
        self._runs: list[list[Trace]] = []

    def feed(self, trace: Trace) -> None:
        last = self._runs[-1][-1] if self._runs else None
        if last is None or (last.segment, last.stop) != (trace.segment, trace.start):
            self._runs.append([])
        self._runs[-1].append(trace)

    def result(self) -> dict[str, Any]:
        if not self._runs:
            raise AnalysisError("No sample arrived.")
        run = max(self._runs, key=lambda traces: traces[-1].stop - traces[0].start)
        values, rate_hz = np.concatenate([trace.values[:, 0] for trace in run]), run[0].stream.rate_hz
        try:
            return {"measured_s": len(values) / rate_hz, **self._measure(values, rate_hz)}
        except ValueError as error:
            raise AnalysisError(str(error)) from None

    @abstractmethod
    def _measure(self, values: Floats, rate_hz: float) -> dict[str, float]: ...


class _Stretch(Result):
    measured_s: float = Field(description="The longest stretch with no gap, which alone was measured.")


class DistortionOptions(Settings):
    """The tone is found, so there is nothing to set."""


class Distortion(_Stretch):
    frequency_hz: float
    amplitude: float = Field(description="The tone's peak.")
    thd_percent: float = Field(description="Over harmonics 2 to 6.")
    sndr_db: float
    sfdr_db: float
    enob: float = Field(description="At this amplitude, not corrected to full scale.")


class _Distortion(_Unbroken):
    def _measure(self, values: Floats, rate_hz: float) -> dict[str, float]:
        from implantlab.analysis.bench.tones import dynamic_performance

        found = dynamic_performance(values, rate_hz)
        plain = {
            name: getattr(found, name) for name in ("frequency_hz", "amplitude", "sndr_db", "sfdr_db", "enob")
        }
        return {**plain, "thd_percent": 100 * found.thd}


class NoiseOptions(Settings):
    low_hz: float = setting(1, title="From", description="The band's lower edge.", unit="Hz", gt=0, le=1e6)
    high_hz: float | None = setting(
        None,
        title="To",
        description="Its upper edge. By default half the sample rate.",
        unit="Hz",
        gt=0,
        le=1e6,
    )

    @model_validator(mode="after")
    def _is_a_band(self) -> Self:
        if self.high_hz is not None and self.high_hz <= self.low_hz:
            message = f"high_hz is {self.high_hz:g}, but must be above low_hz, which is {self.low_hz:g}."
            raise SettingError(message, field="high_hz", value=self.high_hz, limit=self.low_hz)
        return self


class Noise(_Stretch):
    rms: float = Field(description="In the band.")
    density: float = Field(description="The root of the band's mean power density, in the unit per √Hz.")


class _Noise(_Unbroken):
    def __init__(self, options: NoiseOptions, span: Span) -> None:
        super().__init__(options, span)
        check_frequency("low_hz", options.low_hz, span.stream)
        if options.high_hz is not None:
            check_frequency("high_hz", options.high_hz, span.stream)

    def _measure(self, values: Floats, rate_hz: float) -> dict[str, float]:
        from implantlab.analysis.bench.noise import band_noise

        low_hz, high_hz = self.options.low_hz, self.options.high_hz or rate_hz / 2
        rms = band_noise(values, rate_hz, low_hz, high_hz)
        return {"rms": rms, "density": rms / (high_hz - low_hz) ** 0.5}


class EfficiencyOptions(NoiseOptions):
    current_ua: float = setting(
        title="Supply current", description="All that one amplifier draws.", unit="µA", gt=0, le=1e6
    )
    bandwidth_hz: float = setting(
        title="Bandwidth", description="Between the amplifier's corners.", unit="Hz", gt=0, le=1e6
    )


class Efficiency(Noise):
    nef: float = Field(description="At 300 K. The converter's noise is counted with the amplifier's.")


class _Efficiency(_Noise):
    def __init__(self, options: EfficiencyOptions, span: Span) -> None:
        super().__init__(options, span)
        if self.unit != "V":
            raise AnalysisError(
                f"NEF needs volts at the electrode, and this channel is in {self.unit}. Choose another."
            )

    def _measure(self, values: Floats, rate_hz: float) -> dict[str, float]:
        from implantlab.analysis.bench.noise import noise_efficiency_factor

        found, options = super()._measure(values, rate_hz), self.options
        return found | {
            "nef": noise_efficiency_factor(found["rms"], options.current_ua * 1e-6, options.bandwidth_hz)
        }


DISTORTION = Analysis(
    name="distortion",
    description="The largest tone, with its THD, SNDR, SFDR and effective bits.",
    options=DistortionOptions,
    result=Distortion,
    computation=_Distortion,
    measures=(
        Measure(
            "thd", "The largest tone's harmonics 2 to 6, in percent of it.", {"": Figure("thd_percent", "%")}
        ),
        Measure("sndr", "The largest tone over all noise and distortion.", {"": Figure("sndr_db", "dB")}),
        Measure("enob", "Effective bits, from the SNDR at the tone's own size.", {"": Figure("enob", "bit")}),
    ),
    one_channel=True,
    needs_scipy=True,
)
NOISE = Analysis(
    name="noise",
    description="The rms and the mean density of noise in a band.",
    options=NoiseOptions,
    result=Noise,
    computation=_Noise,
    measures=(
        Measure(
            "noise_density", "The mean density of noise in a band.", {"": Figure("density", "{unit}/√Hz")}
        ),
    ),
    one_channel=True,
    needs_scipy=True,
)
NEF = Analysis(
    name="nef",
    description="The noise efficiency factor of a grounded channel, from its current and bandwidth.",
    options=EfficiencyOptions,
    result=Efficiency,
    computation=_Efficiency,
    measures=(
        Measure("nef", "The noise efficiency factor of a grounded channel.", {"": Figure("nef", "1")}),
    ),
    one_channel=True,
    needs_scipy=True,
)

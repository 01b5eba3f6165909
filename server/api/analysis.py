"""Analyses of a session, also while it records. `docs/analysis.md` has their methods."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Response

from implantlab.analysis import AnalysisError, Band, Conditioning, Seizures, Spikes, Transients
from implantlab.analysis.conditioning import check_conditioning, filters
from implantlab.recording import Recording
from implantlab.settings import validate
from server.api import analysis_replies as replies
from server.api.common import TheLab, Who
from server.api.samples import Span, TheSpan
from server.errors import Invalid
from server.jobs.tasks import encode
from server.lab import Lab
from server.sessions import analyses
from server.sessions.analyses import Answer, Source

router = APIRouter(prefix="/sessions/{id}/analysis", tags=["analysis"])

MAX_VALUES_READ = 4_000_000_000
_LIGHT_VALUES = 300_000
_LIGHT_WINDOWS = 2000
"""Up to these, the work takes less than starting a process for it would."""

Hertz = Annotated[float, Query(ge=0, le=1e6, allow_inf_nan=False)]
MaybeHertz = Annotated[float | None, Query(ge=0.001, le=1e6, allow_inf_nan=False)]
Window = Annotated[float, Query(ge=0.01, le=600, allow_inf_nan=False, description="Of each spectrum.")]
Length = Annotated[float, Query(ge=0, le=86_400, allow_inf_nan=False)]
Number = Annotated[float | None, Query(allow_inf_nan=False)]
Points = Annotated[int, Query(ge=1, le=20_000, description="The most to give.")]


@dataclass
class Cleaning:
    reference: Annotated[
        str | None, Query(max_length=200, description='"average", "median" or a channel\'s name.')
    ] = None
    highpass_hz: MaybeHertz = None
    lowpass_hz: MaybeHertz = None
    notch_hz: MaybeHertz = None


@dataclass
class Asked:
    """The part of a session that a request names."""

    id: str
    span: TheSpan
    cleaning: Annotated[Cleaning, Depends()]
    lab: TheLab
    caller: Who

    def source(self, *, prefer: str | None = None, one_channel: bool = False) -> Source:
        recording, span = self.lab.sessions.open(self.caller, self.id), self.span
        if span.stream is None and prefer in recording.streams:
            span = replace(span, stream=prefer)
        return _source(recording, span, self.cleaning, one_channel)


def _source(recording: Recording, span: Span, cleaning: Cleaning, one_channel: bool) -> Source:
    stream, chosen = span.resolve(recording)
    if one_channel and len(span.channels or ()) > 1:
        raise Invalid("This analysis reads one channel. Name only one.", field="channels")
    chosen, known = chosen[:1] if one_channel else chosen, recording.channels(stream)
    parts = recording.select(stream, span.start_s, span.stop_s, None).parts
    if not parts:
        raise Invalid(f"The session is {recording.duration_s:g} s long, and has no sample in that span.")
    width = len(chosen if cleaning.reference is None else known)
    if (values := sum(part.stop - part.start for part in parts) * width) > MAX_VALUES_READ:
        raise Invalid(
            f"That span holds {values:,} values, and the lab analyses {MAX_VALUES_READ:,} at once. "
            "Choose a shorter one, or export the session and use implantlab.analysis.",
            limit=MAX_VALUES_READ,
        )
    options = validate(Conditioning, vars(cleaning) | {"channels": chosen})
    fastest = max((part.stream for part in parts), key=lambda each: each.rate_hz)
    try:
        check_conditioning(options, replace(fastest, channels=known))
    except AnalysisError as error:
        raise Invalid(str(error)) from None
    stop_s = min(parts[-1].stop_s, span.stop_s or parts[-1].stop_s)
    channels = tuple(known[at] for at in chosen)
    return Source(recording.folder, stream, span.start_s, stop_s, options, channels, fastest.rate_hz, values)


def _answer(
    lab: Lab, analyse: Callable[..., Answer], source: Source, *, heavy: bool = False, **options: Any
) -> Response:
    work = partial(encode, partial(analyse, source, **options))
    heavy = heavy or source.length_s / options.get("window_s", 1) > _LIGHT_WINDOWS
    try:
        # Filters need SciPy, which stays out of the server's own process.
        light = source.values <= _LIGHT_VALUES and not heavy and not filters(source.conditioning)
        return Response(work() if light else lab.jobs.run(work), media_type="application/json")
    except AnalysisError as error:
        raise Invalid(str(error)) from None


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _band(low_hz: float | None, high_hz: float | None) -> Band:
    return validate(Band, _given(low_hz=low_hz, high_hz=high_hz))


Part = Annotated[Asked, Depends()]


@router.get("/filtered", response_model=replies.Filtered)
def get_filtered(part: Part, points: Points = 2000) -> Response:
    """An envelope of the re-referenced and filtered signal."""
    return _answer(part.lab, analyses.filtered, part.source(), points=points)


@router.get("/spectrum", response_model=replies.Spectrum)
def get_spectrum(part: Part, window_s: Window = 2, max_hz: MaybeHertz = None) -> Response:
    return _answer(part.lab, analyses.spectrum, part.source(), window_s=window_s, max_hz=max_hz)


@router.get("/spectrogram", response_model=replies.Spectrogram)
def get_spectrogram(
    part: Part, window_s: Window = 1, max_hz: MaybeHertz = 100, columns: Points = 400
) -> Response:
    source = part.source()
    return _answer(part.lab, analyses.spectrogram, source, window_s=window_s, max_hz=max_hz, columns=columns)


@router.get("/band-power", response_model=replies.BandPower)
def get_band_power(
    part: Part, low_hz: Hertz = 8, high_hz: Hertz = 13, window_s: Window = 1, points: Points = 2000
) -> Response:
    band = _band(low_hz, high_hz)
    return _answer(part.lab, analyses.band_power, part.source(), band=band, window_s=window_s, points=points)


@router.get("/spikes", response_model=replies.SpikeTrains)
def get_spikes(
    part: Part,
    threshold: Annotated[float, Query(allow_inf_nan=False, description="In deviations of the noise.")] = 5,
    polarity: Literal["both", "negative", "positive"] = "both",
    low_hz: Number = None,
    high_hz: Number = None,
    dead_time_ms: Number = None,
    points: Points = 200,
) -> Response:
    """Times, waveforms and rates. The band is 500 to 6,000 Hz unless given."""
    given = _given(low_hz=low_hz, high_hz=high_hz, dead_time_ms=dead_time_ms)
    options = validate(Spikes, given | {"threshold": threshold, "polarity": polarity})
    return _answer(part.lab, analyses.spikes, part.source(), options=options, points=points)


@router.get("/seizures", response_model=replies.SeizureList)
def get_seizures(
    part: Part, ratio: Number = None, threshold_uv: Number = None, min_duration_s: Number = None
) -> Response:
    options = validate(
        Seizures, _given(ratio=ratio, threshold_uv=threshold_uv, min_duration_s=min_duration_s)
    )
    return _answer(part.lab, analyses.seizures, part.source(), options=options)


@router.get("/transients", response_model=replies.TransientList)
def get_transients(
    part: Part,
    threshold: Number = None,
    polarity: Literal["positive", "negative"] = "positive",
    baseline_s: Number = None,
    smoothing_s: Number = None,
    points: Points = 2000,
) -> Response:
    """With the signal and its baseline. The stream is `chemical` by default, if the session has one."""
    given = _given(threshold=threshold, baseline_s=baseline_s, smoothing_s=smoothing_s, polarity=polarity)
    source, options = part.source(prefer="chemical"), validate(Transients, given)
    heavy = len(source.channels) * source.length_s / options.smoothing_s > 5 * _LIGHT_WINDOWS
    return _answer(part.lab, analyses.transients, source, heavy=heavy, options=options, points=points)


@router.get("/calibration", response_model=replies.Calibration)
def get_calibration(
    part: Part,
    label: Annotated[
        str | None, Query(max_length=200, description="Take events with this label for the boluses.")
    ] = None,
    concentration_um: Annotated[
        float, Query(gt=0, le=1e9, allow_inf_nan=False, description="With `label`: what each one adds.")
    ] = 1,
) -> Response:
    """By default the boluses are the session's actions and markers that have a `concentration_um`."""
    source = part.source(prefer="chemical", one_channel=True)
    return _answer(part.lab, analyses.calibration, source, label=label, concentration_um=concentration_um)


@router.get("/average", response_model=replies.Average)
def get_average(
    part: Part,
    label: Annotated[str, Query(max_length=200, description="Of the events to align on.")],
    before_s: Length = 1,
    after_s: Length = 4,
    subtract_baseline: bool = False,
    low_hz: Annotated[float | None, Query(allow_inf_nan=False, description="Average a band's power.")] = None,
    high_hz: Number = None,
    window_s: Window = 1,
    points: Points = 1000,
) -> Response:
    """The mean around events, of the signal or of its power in a band."""
    band = None if low_hz is None and high_hz is None else _band(low_hz, high_hz)
    options = {"before_s": before_s, "after_s": after_s, "window_s": window_s, "points": points}
    return _answer(
        part.lab,
        analyses.average,
        part.source(),
        heavy=True,
        label=label,
        subtract_baseline=subtract_baseline,
        band=band,
        **options,
    )


@router.get("/correlation", response_model=replies.Correlation)
def get_correlation(
    part: Part,
    low_hz: Hertz = 8,
    high_hz: Hertz = 13,
    with_stream: Annotated[str, Query(max_length=200)] = "chemical",
    with_channel: Annotated[str | None, Query(max_length=200, description="By default its first.")] = None,
    window_s: Window = 1,
    step_s: Annotated[float, Query(ge=0.01, le=3600, allow_inf_nan=False)] = 1,
    max_lag_s: Length = 30,
) -> Response:
    """Between one channel's power in a band and a slow signal, at each lag."""
    source, band = part.source(one_channel=True), _band(low_hz, high_hz)
    span = replace(part.span, stream=with_stream, channels=[with_channel] if with_channel else None)
    other = _source(part.lab.sessions.open(part.caller, part.id), span, Cleaning(), True)
    heavy = other.values > _LIGHT_VALUES or source.length_s * max_lag_s / step_s**2 > _LIGHT_VALUES
    options = {"window_s": window_s, "step_s": step_s, "max_lag_s": max_lag_s}
    return _answer(part.lab, analyses.correlation, source, heavy=heavy, other=other, band=band, **options)

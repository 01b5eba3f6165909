"""Foreseeing a phase of a rhythm, by the endpoint-corrected Hilbert transform (Schreglmann et al., 2021).

The transform's last sample is one complex filter applied to the latest window. Here that filter follows the
rhythm's frequency, and its own delay at that frequency is taken out. Each aim is checked a few cycles later
with a zero-phase filter, which corrects what a rhythm that is no sine wave adds.
"""

import cmath
import math
from collections import deque
from typing import Literal, Self

import numpy as np
from pydantic import ConfigDict, model_validator

from implantlab.analysis.counting import DetectionList, Listing
from implantlab.analysis.definition import Analysis, DetectorKind
from implantlab.analysis.detectors import Detector, detected
from implantlab.analysis.options import Band
from implantlab.analysis.stimuli import Holder, Stimuli, blank_label_option, blank_option
from implantlab.analysis.traces import AnalysisError, Continuity, Piece, Trace
from implantlab.settings import SettingError, setting
from implantlab.signals import Counts, Event, Floats, Stream

_STEPS_A_CYCLE = 24
_WINDOW_CYCLES = 5
_CENTRES = 33
_HALF_WIDTH = 0.28
"""Of the filter that follows the rhythm, as a share of its frequency."""
_FREQUENCY_CYCLES, _STRENGTH_CYCLES, _CORRECTION_AIMS = 5, 80, 30
"""What the running frequency, amplitude and correction are each averaged over."""
_LATEST_WEIGHT = 0.4  # of the last cycle's frequency, beside the running one
_STRONG, _SUSTAINED, _STEADY = 0.95, 0.6, 0.11
_MOST_CORRECTION = math.radians(40)
_WIDEST = 4


class Phase(Band):
    """A strong and steady rhythm in a band is about to reach a phase. It follows one channel: the first."""

    model_config = ConfigDict(title="Phase of a rhythm")

    kind: Literal["phase"] = "phase"
    phase_deg: float = setting(
        0,
        title="Phase",
        description="0 is the peak, 90 falling and 180 the trough.",
        unit="°",
        ge=-360,
        le=360,
    )
    lead_ms: float = setting(
        20, title="Lead", description="How far it looks ahead of the last sample.", unit="ms", ge=0, le=1000
    )
    min_share: float = setting(
        0.4, title="Least share", description="Of the signal's power that the rhythm must have.", ge=0, le=0.9
    )
    blank_ms: float = blank_option()
    blank_label: str | None = blank_label_option()

    @model_validator(mode="after")
    def _holds_one_rhythm(self) -> Self:
        if self.low_hz < (least_hz := max(0.1, self.high_hz / _WIDEST)):
            raise SettingError(
                f"low_hz is {self.low_hz:g}, but so wide a band has no one phase. "
                f"Raise it to {least_hz:g} or more.",
                field="low_hz",
                value=self.low_hz,
                limit=least_hz,
            )
        return self


def _kernel(
    length: int, rate_hz: float, low_hz: float, high_hz: float, order: int, *, causal: bool
) -> Counts:
    """`(length,)` weights for a Butterworth band's analytic signal at a window's end, or its middle."""
    cycles = np.arange(1, (length + 1) // 2)
    frequencies_hz = cycles * rate_hz / length
    s = 1j * (frequencies_hz**2 - low_hz * high_hz) / (frequencies_hz * (high_hz - low_hz))
    response = 1 / (s + 1) if order == 1 else 1 / (s * s + math.sqrt(2) * s + 1)
    at = length - 1 if causal else length // 2
    turns = np.exp(2j * np.pi * np.outer(at - np.arange(length), cycles) / length)
    return np.asarray(turns @ (response if causal else np.abs(response) ** 2) * 2 / length)


class _Tracker:
    """Follows one unbroken stretch, a step at a time."""

    def __init__(self, options: Phase, rate_hz: float) -> None:
        low_hz, high_hz = options.low_hz, options.high_hz
        self._options, self._rate_hz = options, rate_hz
        self._cycle = round(rate_hz / math.sqrt(low_hz * high_hz))
        self._length = length = _WINDOW_CYCLES * self._cycle | 1
        self.span = length + self._cycle
        """The steps that `step` needs."""
        self._band = _kernel(length, rate_hz, low_hz, high_hz, 2, causal=True)
        self._judge = _kernel(length, rate_hz, low_hz, high_hz, 2, causal=False)
        edge = math.hypot(1, _HALF_WIDTH) + _HALF_WIDTH
        centres_hz = np.linspace(low_hz, high_hz, _CENTRES).tolist()
        self._ages = 2j * np.pi * (np.arange(length) - length + 1) / rate_hz
        self._kernels = []
        for hz in centres_hz:
            kernel = _kernel(length, rate_hz, hz / edge, hz * edge, 1, causal=True)
            # A short window lets in some of the negative frequency, which would make the amplitude ripple.
            image = (np.exp(-self._ages * hz) @ kernel) / np.conj(np.exp(self._ages * hz) @ kernel)
            self._kernels.append((kernel - image * kernel.conj()) / (1 - abs(image) ** 2))
        self._correction = 0.0
        self._checked = 0
        self.restart()

    def restart(self) -> None:
        self._steps = 0
        self._turn = self._last = 0j
        self._power = 0.0
        self._aims_s: deque[float] = deque()
        self._to_go = self._next_s = -math.inf

    def step(self, values: Floats, spreads: Floats, time_s: float) -> tuple[float, float, float] | None:
        """For `(span,)` values up to `time_s`: the aim's time, frequency and amplitude, if one is due.

        Each value is the mean of a step's samples, and `spreads` has their variance.
        """
        options, window = self._options, values[self._cycle :]
        self._steps += 1
        self._check_aims(window, time_s)
        in_band = complex(window @ self._band)
        weight = max(1 / self._steps, 1 / (_FREQUENCY_CYCLES * self._cycle))
        self._turn += (in_band * self._last.conjugate() - self._turn) * weight
        self._last = in_band
        usual_hz = min(
            max(cmath.phase(self._turn) * self._rate_hz / math.tau, options.low_hz), options.high_hz
        )
        share = (usual_hz - options.low_hz) / (options.high_hz - options.low_hz)
        kernel = self._kernels[round(share * (_CENTRES - 1))]
        now, before = complex(window @ kernel), complex(values[: self._length] @ kernel)
        self._power += (abs(now) ** 2 - self._power) * max(
            1 / self._steps, 1 / (_STRENGTH_CYCLES * self._cycle)
        )
        cycle_s = self._cycle / self._rate_hz
        slip = cmath.phase(now * before.conjugate() * cmath.exp(-1j * math.tau * usual_hz * cycle_s))
        latest_hz = usual_hz + slip / math.tau / cycle_s
        frequency_hz = max(usual_hz + _LATEST_WEIGHT * (latest_hz - usual_hz), options.low_hz / 2)
        phase = cmath.phase(now / complex(np.exp(self._ages * frequency_hz) @ kernel)) + self._correction
        lead_s = options.lead_ms / 1000 + 1 / self._rate_hz
        to_go = (math.radians(options.phase_deg) - phase - math.tau * frequency_hz * lead_s) % math.tau
        passed, self._to_go = to_go - self._to_go > math.pi and self._steps > self._cycle, to_go
        if not passed or time_s < self._next_s:
            return None
        strong = abs(now) ** 2 > max(_STRONG**2 * self._power, 2 * options.min_share * float(window.var()))
        # The means let a little of what is faster, such as hum, alias into the band: at most half of this.
        leak = 2 * usual_hz / (self._rate_hz - usual_hz)
        strong &= abs(now) ** 2 > 2 * leak**2 * float(np.median(spreads))
        steady = abs(before) > _SUSTAINED * abs(now) and abs(latest_hz / usual_hz - 1) < _STEADY
        if not (strong and steady and options.low_hz < latest_hz < options.high_hz and np.ptp(window)):
            return None
        self._next_s = time_s + 0.5 / frequency_hz
        self._aims_s.append(time_s + lead_s - (math.tau - to_go) / math.tau / frequency_hz)
        self._frequency_hz = frequency_hz
        return self._aims_s[-1], frequency_hz, abs(now)

    def _check_aims(self, window: Floats, time_s: float) -> None:
        middle_s = time_s - (self._length // 2) / self._rate_hz
        while self._aims_s and self._aims_s[0] <= middle_s:
            since = math.tau * self._frequency_hz * (middle_s - self._aims_s.popleft())
            error = cmath.phase(complex(window @ self._judge)) - since - math.radians(self._options.phase_deg)
            self._checked += 1
            self._correction += math.sin(error) / min(self._checked + 8, _CORRECTION_AIMS)
            self._correction = min(max(self._correction, -_MOST_CORRECTION), _MOST_CORRECTION)


class PhaseDetector(Detector):
    """Detects a "phase" event ahead of its time, with `frequency_hz`, `amplitude` and `within_s`.

    `within_s` is an eighth of a cycle: an action that comes later than that has missed the phase.
    """

    def __init__(self, options: Phase) -> None:
        self._options = options
        self.stimuli = Stimuli(options.blank_ms, options.blank_label)
        self._holder, self._continuity = Holder(self.stimuli), Continuity()
        self._rate_hz = 0.0
        self._notice: list[str] = []

    def feed(self, piece: Piece) -> list[Event]:
        held = (self._holder.feed(trace) for trace in self._traces(piece))
        return [event for trace in held if len(trace.values) for event in self._follow(trace)]

    def notices(self) -> list[str]:
        return self._notice

    def _follow(self, trace: Trace) -> list[Event]:
        options, stream = self._options, trace.stream
        if stream.rate_hz != self._rate_hz:
            _check(options, stream)
            self._rate_hz = stream.rate_hz
            self._stride = max(
                1, int(stream.rate_hz / math.sqrt(options.low_hz * options.high_hz) / _STEPS_A_CYCLE)
            )
            self._tracker = _Tracker(options, stream.rate_hz / self._stride)
        if self._continuity.broken_by(trace):
            self._tracker.restart()
            self._rest = self._steps = self._spreads = np.zeros(0)
        name, stride, span = stream.channels[0].name, self._stride, self._tracker.span
        if len(stream.channels) > 1:
            self._notice = [f"Only the first channel, {name}, was followed."]
        samples = np.concatenate((self._rest, trace.values[:, 0]))
        whole = len(samples) // stride * stride
        rows = samples[:whole].reshape(-1, stride)
        steps = np.concatenate((self._steps, rows.mean(axis=1)))
        spreads = np.concatenate((self._spreads, rows.var(axis=1)))
        self._spreads = spreads[1 - span :]
        known, self._rest, self._steps = len(self._steps), samples[whole:], steps[1 - span :]
        events = []
        for stop in range(max(span, known + 1), len(steps) + 1):
            if not math.isfinite(steps[stop - span : stop].sum()):  # The channel was switched off.
                self._tracker.restart()
                continue
            decided_s = trace.segment.time_of(trace.stop - len(self._rest) - (len(steps) - stop) * stride - 1)
            middle_s = decided_s - (stride - 1) / 2 / stream.rate_hz
            if aim := self._tracker.step(steps[stop - span : stop], spreads[stop - span : stop], middle_s):
                data = {"frequency_hz": aim[1], "amplitude": aim[2], "within_s": 1 / 8 / aim[1]}
                events.append(
                    detected("phase", aim[0], channel=name, decided_s=decided_s, duration_s=0, **data)
                )
        return events


def _check(options: Phase, stream: Stream) -> None:
    if options.high_hz > stream.rate_hz / 4:
        raise AnalysisError(
            f"high_hz is {options.high_hz:g}, but stream {stream.name!r} at {stream.rate_hz:g} S/s shows "
            "a phase "
            f"only up to {stream.rate_hz / 4:g} Hz. Lower it, or sample faster."
        )


PHASE = Analysis(
    name="phase",
    description="Each time that a strong rhythm was foreseen to reach a phase.",
    options=Phase,
    result=DetectionList,
    computation=Listing,
    detector=DetectorKind(Phase, PhaseDetector, _check),
)

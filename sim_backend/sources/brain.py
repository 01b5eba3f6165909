"""Field potentials from the scalp, the cortex or the hippocampus. docs/sources.md lists the parameters."""

import math
from dataclasses import dataclass

import numpy as np

from implantlab.settings import Settings
from implantlab.signals import Event, Floats
from sim_backend.sources import hippocampus, units
from sim_backend.sources.pages import Pages
from sim_backend.sources.settings import Brain, Site
from sim_backend.sources.source import Drive, Source
from sim_backend.sources.subject import Subject
from sim_backend.sources.transients import Transients
from sim_backend.sources.waves import EVOKED_S, PAGE_S, ColouredNoise, evoked, ramp, rhythm_phase


@dataclass(frozen=True, slots=True)
class _Site:
    """The background's density goes as `1 / (knee**exponent + f**exponent)` up to `top_hz`."""

    background_v: float
    knee_hz: float
    exponent: float
    top_hz: float
    shared: float  # the share of the background's power that all inputs have in common
    alpha_v: float  # rms, with the eyes closed
    seizure_v: float
    rate_hz: int


_SITES: dict[Site, _Site] = {
    "scalp": _Site(15e-6, 1.0, 1.4, 150, 0.5, 40e-6, 250e-6, 1024),
    "cortex": _Site(50e-6, 3.0, 2.0, 300, 0.3, 70e-6, 900e-6, 2048),
    "hippocampus": _Site(80e-6, 4.0, 2.0, 400, 0.4, 0.0, 1200e-6, 4096),
}
_ALPHA_HZ = 11.0  # Mollazadeh et al. 2009
_ALPHA_WITH_EYES_OPEN = 0.12
# Alpha's amplitude is this power of a narrow-band noise's, which makes it vary as real alpha does.
_ALPHA_BURSTINESS = 1.4
_EVOKED_OVER_BACKGROUND = 3.0
_THIRD_HARMONIC = 0.1


class BrainSource(Source):
    common_mode_leak = 0.0  # the share of common-mode hum that the electrodes turn into signal

    def __init__(self, settings: Brain, inputs: int, subject: Subject) -> None:
        self._inputs, self._subject = inputs, subject
        self._site_name = settings.site
        self._site = site = _SITES[settings.site]
        self._length = length = round(site.rate_hz * PAGE_S)
        self._background = ColouredNoise(
            subject.seed,
            "background",
            rows=inputs + 1,
            length=length,
            top_hz=site.top_hz,
            density=lambda f: (
                ramp(4 - 4 * f / site.top_hz) / (site.knee_hz**site.exponent + f**site.exponent)
            ),
        )
        self._wander = ColouredNoise(
            subject.seed, "wander", rows=5, length=length, top_hz=2, density=lambda f: np.exp(-2 * f**2)
        )
        self._transients = Transients(subject.seed, settings.site, inputs)
        self._pages = Pages(self._render, rate_hz=site.rate_hz, length=length)
        self._revision = subject.revision
        self.retune(settings, subject.now_s)

    def retune(self, settings: Settings, now_s: float) -> bool:
        if not isinstance(settings, Brain) or settings.site != self._site_name:
            return False
        self._settings = settings
        self._transients.retune(settings, now_s)
        self.grid_hz = units.GRID_HZ if settings.units else 8 * self._site.top_hz
        self._units = None
        if settings.units:
            self._units = units.Units(
                self._subject.seed,
                units=settings.units,
                inputs=self._inputs,
                trough_v=settings.unit_uv * 1e-6,
                spikes_per_burst=settings.spikes_per_burst,
                activity=self._subject.circulation.level,
            )
        return True

    def at(self, times_s: Floats) -> Drive:
        if self._revision != self._subject.revision:
            self._revision = self._subject.revision
            self._pages.forget()
        volts = self._pages.at(times_s)
        if self._units is not None:
            self._units.add_to(volts, times_s)
        settings = self._settings
        if not (settings.mains_uv or settings.mains_common_mode_mv):
            return Drive(volts)
        phase = 2 * math.pi * (settings.mains_hz * times_s % 1)
        hum = np.sin(phase) + _THIRD_HARMONIC * np.sin(3 * phase)
        volts += (
            settings.mains_uv * 1e-6 + settings.mains_common_mode_mv * 1e-3 * self.common_mode_leak
        ) * hum
        return Drive(volts, common_mode=settings.mains_common_mode_mv * 1e-3 * hum)

    def events(self, start_s: float, stop_s: float) -> list[Event]:
        found = self._units.events(start_s, stop_s) if self._units and self._settings.log_spikes else []
        seed, settings, active = self._subject.seed, self._settings, self._subject.circulation.on
        found += self._transients.events(start_s, stop_s, brain_active=active)
        if self._site_name == "hippocampus" and active:
            found += hippocampus.events(
                seed, start_s, stop_s, ripples=settings.log_ripples, asleep=settings.asleep
            )
        return found

    def _render(self, page: int) -> Floats:
        site, subject = self._site, self._subject
        times_s = page * PAGE_S + np.arange(self._length) / site.rate_hz
        noise, wander = self._background.page(page), self._wander.page(page)
        volts = noise[1:] * (site.background_v * math.sqrt(1 - site.shared))
        volts += noise[0] * (site.background_v * math.sqrt(site.shared))

        # Input 0 is nearest to whatever happens: O1 on the scalp, the focus of a seizure.
        nearness = np.linspace(1, 0.4, self._inputs)[:, None]
        if site.alpha_v:
            alpha_v = site.alpha_v if subject.traits.alpha_uv is None else subject.traits.alpha_uv * 1e-6
            volts += nearness * (alpha_v * self._alpha(times_s, wander))
        else:
            asleep = self._settings.asleep
            volts += hippocampus.rhythms(subject.seed, page, times_s, wander, self._inputs, asleep=asleep)
        seizures = subject.seizures(times_s[-1])
        for seizure in seizures:
            if seizure.end_s + seizure.depression_s > times_s[0]:
                volts *= seizure.background(times_s)
        for seizure in seizures:
            if seizure.end_s + 1 > times_s[0]:
                spread = nearness[abs(np.arange(self._inputs) - (subject.traits.focus or 0))]
                volts += spread * (site.seizure_v * seizure.discharge(times_s, wander[3:]))
        self._transients.add_to(volts, times_s, neural=True)
        pulses_s = subject.pulses_s
        for pulse_s in pulses_s[(pulses_s > times_s[0] - EVOKED_S) & (pulses_s < times_s[-1])].tolist():
            near = slice(*np.searchsorted(times_s, (pulse_s, pulse_s + EVOKED_S)))
            response = _EVOKED_OVER_BACKGROUND * site.background_v * evoked(times_s[near] - pulse_s)
            volts[:, near] += nearness * response
        volts = self._starved(volts, times_s, wander[2])
        self._transients.add_to(volts, times_s, neural=False)
        return volts

    def _alpha(self, times_s: Floats, wander: Floats) -> Floats:
        """Of unit variance with the eyes closed."""
        power = (wander[3] ** 2 + wander[4] ** 2) / 2
        size = np.sqrt(2 * power**_ALPHA_BURSTINESS / math.gamma(1 + _ALPHA_BURSTINESS))
        closed = 0.0 if self._settings.asleep else self._subject.eyes_closed.level(times_s)
        size *= _ALPHA_WITH_EYES_OPEN + (1 - _ALPHA_WITH_EYES_OPEN) * closed
        alpha_hz = self._subject.traits.alpha_hz or _ALPHA_HZ
        return np.asarray(size * np.sin(rhythm_phase(times_s, alpha_hz, 0.3 * wander[0])))

    def _starved(self, volts: Floats, times_s: Floats, slow_noise: Floats) -> Floats:
        """Without blood flow activity fades. It comes back in bursts, which lengthen until they join."""
        flow = self._subject.circulation.level(times_s)
        if flow.min() > 1 - 1e-6:
            return volts
        bursts = ramp(2 * (slow_noise + 8 * flow - 3))
        return np.asarray(volts * np.maximum(flow**2, bursts * np.sqrt(flow)))

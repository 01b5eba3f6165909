"""The current at a carbon fibre, in a beaker or in tissue. docs/sources.md lists the parameters."""

import math

import numpy as np

from implantlab.settings import Settings
from implantlab.signals import Event, Floats
from sim_backend.circuits.noise import Noise
from sim_backend.seeds import generator
from sim_backend.sources.episodes import Episodes
from sim_backend.sources.settings import ANALYTES, Beaker, Tissue
from sim_backend.sources.source import Drive, Source
from sim_backend.sources.subject import Subject

_STEP_S = 0.01
_KEPT_STEPS = 100

# All assumed.
_LEAK_A_PER_MV = 20e-12 / 700
_CHARGING_A_PER_MV = 2e-12  # the double layer's current just after a step of the holding potential
_CHARGING_S = 2.0
_DRIFT_MEMORY_S = 3600.0
_ISCHAEMIC_RISE_S = 60.0
_TRANSIENT_S = (0.15, 0.35)
_TRANSIENT_HZ = 50.0  # the rate of pulses that releases as much as a spontaneous burst does


class FibreSource(Source):
    """Steps concentration and current forward on a grid of its own, whatever the converter's rate."""

    def __init__(self, settings: Beaker | Tissue, holding_mv: float, subject: Subject) -> None:
        self._settings, self._holding_mv, self._subject = settings, holding_mv, subject
        self._analyte = ANALYTES[settings.analyte]
        self._noise = Noise(generator(subject.seed, "drift"), 1, batch=1024)
        self._added_um = 0.0
        self._bulk_um = self._sensed_um = self._analyte.resting_um if isinstance(settings, Tissue) else 0.0
        self._drift_a = self._charging_a = 0.0
        self._start_s, self._first = subject.now_s, 0
        self._trace = [_LEAK_A_PER_MV * holding_mv + self._sensitivity * self._sensed_um]
        self._transients = Episodes(subject.seed, "transient", _TRANSIENT_S)
        self.retune(settings, subject.now_s)

    @property
    def _sensitivity(self) -> float:
        fibre = self._settings
        if (own := self._subject.traits.sensitivity_pa_per_um) is not None:
            fibre = fibre.model_copy(update={"sensitivity_pa_per_um": own})
        return fibre.sensitivity_a_per_um(self._holding_mv)

    def retune(self, settings: Settings, now_s: float) -> bool:
        if not isinstance(settings, type(self._settings)) or settings.analyte != self._settings.analyte:
            return False
        self._settings = settings
        if isinstance(settings, Tissue):
            self._transients.set_rate(settings.transients_per_min, now_s)
        return True

    def events(self, start_s: float, stop_s: float) -> list[Event]:
        return self._transients.events(start_s, min(stop_s, self._subject.depolarised_from_s))

    def hold(self, holding_mv: float) -> None:
        self._charging_a += _CHARGING_A_PER_MV * (holding_mv - self._holding_mv)
        self._holding_mv = holding_mv

    def add_bolus(self, concentration_um: float) -> None:
        self._added_um += concentration_um
        self._subject.log(
            "bolus",
            analyte=self._settings.analyte,
            concentration_um=concentration_um,
            total_um=self._added_um,
            sensitivity_a_per_um=self._sensitivity,
        )

    def flush(self) -> None:
        self._added_um = 0.0
        self._subject.log("beaker flushed")

    def at(self, times_s: Floats) -> Drive:
        steps = (times_s - self._start_s) / _STEP_S
        self._extend(math.floor(steps[-1]) + 2 - self._first - len(self._trace))
        # Times seldom go back, so most of the trace is not needed.
        skipped = min(max(math.floor(steps[0]) - self._first, 0), len(self._trace) - 1)
        known = np.arange(float(self._first + skipped), self._first + len(self._trace))
        amperes = np.interp(steps, known, self._trace[skipped:])
        self._first += max(len(self._trace) - _KEPT_STEPS, 0)
        del self._trace[:-_KEPT_STEPS]
        return Drive(amperes[None])

    def _extend(self, steps: int) -> None:
        if steps <= 0:
            return
        settings = self._settings
        bulk = self._stir(settings, steps) if isinstance(settings, Beaker) else self._release(settings, steps)
        kicks = self._noise.take(steps)[0] * (settings.drift_pa_per_min * 1e-12 * math.sqrt(_STEP_S / 60))
        follow = -math.expm1(-_STEP_S / self._analyte.electrode_lag_s)
        leak_a, sensitivity = _LEAK_A_PER_MV * self._holding_mv, self._sensitivity
        sensed, drift, charging, trace = self._sensed_um, self._drift_a, self._charging_a, self._trace
        forgotten, still_charging = _STEP_S / _DRIFT_MEMORY_S, 1 - _STEP_S / _CHARGING_S
        for concentration, kick in zip(bulk, kicks.tolist(), strict=True):
            sensed += follow * (concentration - sensed)
            drift += kick - drift * forgotten
            charging *= still_charging
            trace.append(leak_a + drift + charging + sensitivity * sensed)
        self._sensed_um, self._drift_a, self._charging_a = sensed, drift, charging

    def _stir(self, beaker: Beaker, steps: int) -> list[float]:
        follow = -math.expm1(-_STEP_S / beaker.mixing_s)
        kept = 1 - self._analyte.beaker_loss_per_s * _STEP_S
        bulk = []
        for _ in range(steps):
            self._added_um *= kept
            self._bulk_um += follow * (self._added_um - self._bulk_um)
            bulk.append(self._bulk_um)
        return bulk

    def _release(self, tissue: Tissue, steps: int) -> list[float]:
        """Release by pulses against Michaelis-Menten uptake. Depolarised tissue only leaks."""
        analyte, subject = self._analyte, self._subject
        last = self._first + len(self._trace) - 1
        # A step takes the pulses of the step before it: its own may not have been asked for yet.
        edges_s = self._start_s + (last - 1 + np.arange(steps + 1)) * _STEP_S
        pulses = np.diff(np.searchsorted(subject.pulses_s, edges_s - _STEP_S / 10)).astype(np.float64)
        for burst in self._transients.during(edges_s[0], edges_s[-1]):
            firing = (burst.start_s <= edges_s[:-1]) & (edges_s[:-1] < burst.start_s + burst.duration_s)
            pulses += firing * (burst.size * _TRANSIENT_HZ * _STEP_S)
        tonic = analyte.uptake_um_per_s * analyte.resting_um / (analyte.uptake_km_um + analyte.resting_um)
        vmax = analyte.uptake_um_per_s * tissue.uptake_percent / 100
        level, leaks_from_s, bulk = self._bulk_um, subject.depolarised_from_s, []
        for time_s, count in zip(edges_s[1:].tolist(), pulses.tolist(), strict=True):
            if time_s >= leaks_from_s:
                level += (analyte.ischaemic_um - level) * _STEP_S / _ISCHAEMIC_RISE_S
            else:
                supplied = level + count * analyte.release_um_per_pulse + tonic * _STEP_S
                level = supplied / (1 + vmax * _STEP_S / (analyte.uptake_km_um + level))
            bulk.append(level)
        self._bulk_um = level
        return bulk

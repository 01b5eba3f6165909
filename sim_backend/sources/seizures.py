"""A seizure's course, and what stimulation does to it. Every parameter is assumed."""

import math
from dataclasses import dataclass

import numpy as np

from implantlab.implants.stimulation import Stimulate
from implantlab.signals import Floats
from sim_backend.seeds import generator
from sim_backend.sources.waves import ramp
from sim_backend.traits import PUBLISHED, Traits

# Each seizure draws its own traits from these ranges.
_FIRST_HZ = (5.0, 9.0)
_LAST_HZ = (2.0, 4.0)
_SIZE = (0.8, 1.35)
_SHARPNESS = (16.0, 30.0)
_WAVE = (0.3, 0.6)

_SUPPRESSED = 0.35  # what is left of the background during the depression
_LONGEST_DEPRESSION_S = 45.0

_RHEOBASE_UA = 100.0  # the least current that drives the focus from the electrode in it
_CHRONAXIE_US = 200.0
_DOUBLING_ELECTRODES = 2.0  # this far from the focus, the threshold is twice as high
_PULSES_TO_DISRUPT = 2.5  # at full recruitment, just after the onset
_ENTRENCHED_S = 10.0  # at this age, a pulse is half as effective
_BEST_CHANCE = 0.95


@dataclass(slots=True)
class Seizure:
    seed: int
    onset_s: float
    natural_end_s: float
    end_s: float
    ended_by: str = "itself"

    @property
    def depression_s(self) -> float:
        """A longer seizure leaves a longer one."""
        return min(self.end_s - self.onset_s, _LONGEST_DEPRESSION_S)

    def traits(self) -> dict[str, float]:
        ranges = {
            "first_hz": _FIRST_HZ,
            "last_hz": _LAST_HZ,
            "size": _SIZE,
            "sharpness": _SHARPNESS,
            "wave": _WAVE,
        }
        rng = generator(self.seed, "seizure traits", round(self.onset_s * 1000))
        return {name: rng.uniform(*ends) for name, ends in ranges.items()}

    def background(self, times_s: Floats) -> Floats:
        """The share of the ordinary activity that goes on. It is displaced, and returns slowly."""
        recovered = ramp((times_s - self.end_s) / max(self.depression_s, 1e-3))
        return 1 - (1 - _SUPPRESSED) * ramp((times_s - self.onset_s) / 0.5) * (1 - recovered)

    def discharge(self, times_s: Floats, wander: Floats) -> Floats:
        """Spikes and waves that grow, slow down and turn irregular. `wander` is two rows of slow noise."""
        traits, age_s = self.traits(), times_s - self.onset_s
        progress = np.clip(age_s / (self.natural_end_s - self.onset_s), 0, 1)
        cycles = age_s * (traits["first_hz"] + (traits["last_hz"] - traits["first_hz"]) * progress / 2)
        phase = 2 * math.pi * cycles + (1.2 + 1.4 * progress) * wander[0]
        sharpness = traits["sharpness"]
        spike = np.exp(sharpness * (np.cos(phase) - 1)) - 1 / math.sqrt(
            2 * math.pi * sharpness
        )  # less its mean
        size = traits["size"] * (0.75 + 0.45 * ramp(2 * progress)) * np.exp(0.12 * wander[1])
        present = ramp(age_s / 0.1) * ramp(1 + (self.end_s - times_s) / 0.2)
        return np.asarray(present * size * (traits["wave"] * np.sin(phase) - spike))

    def chances(self, train: Stimulate, pulses_s: Floats, subject: Traits = PUBLISHED) -> Floats:
        """For each pulse, the chance that the train has ended the seizure by then.

        The threshold follows a strength-duration curve, and rises with the square of the distance from
        the focus. A subject's own threshold is sharp, so that a few seizures are enough to find it.
        """
        distance = (train.electrode - (subject.focus or 0)) / _DOUBLING_ELECTRODES
        threshold_ua = _RHEOBASE_UA * (1 + _CHRONAXIE_US / train.phase_us) * (1 + distance**2)
        drive = (train.current_ua / threshold_ua) ** 4
        if subject.threshold_ua is not None:
            usual_ua = _RHEOBASE_UA * (1 + _CHRONAXIE_US / 100)
            drive = (drive * (usual_ua / subject.threshold_ua) ** 4) ** 16
        effect = drive / (1 + drive) / (1 + (pulses_s - self.onset_s) / _ENTRENCHED_S)
        total = np.cumsum(effect * (pulses_s < self.natural_end_s))
        return np.asarray(-_BEST_CHANCE * np.expm1(-total / _PULSES_TO_DISRUPT))

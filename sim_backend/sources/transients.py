"""Brief events in a field potential: artifacts, interictal spikes and the waves of sleep. All are assumed."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from implantlab.signals import Event, Floats
from sim_backend.seeds import generator
from sim_backend.sources.episodes import Episode, Episodes
from sim_backend.sources.settings import Brain, Site
from sim_backend.sources.waves import ramp

_SPINDLES_PER_MIN = 5.0
_SLOW_WAVES_PER_MIN = 25.0
_SPINDLE_HZ = 13.0
_CHEWS_HZ = 1.5
_MUSCLE_HZ = (25.0, 140.0)


def _window(age_s: Floats, episode: Episode) -> Floats:
    return np.asarray(np.sin(math.pi * age_s / episode.duration_s) ** 2)


def _noise(age_s: Floats, episode: Episode, band_hz: tuple[float, float], tones: int) -> Floats:
    """Of unit variance, and a function of time alone."""
    rng = generator(episode.key, "episode")
    hz, phases = rng.uniform(*band_hz, (tones, 1)), rng.uniform(0, 2 * math.pi, (tones, 1))
    return np.asarray(np.sin(2 * math.pi * hz * age_s + phases).sum(axis=0) * math.sqrt(2 / tones))


def _blink(age_s: Floats, episode: Episode) -> Floats:
    """The lid falls faster than it rises."""
    return np.asarray(np.sin(math.pi * (age_s / episode.duration_s) ** 0.7) ** 2)


def _chewing(age_s: Floats, episode: Episode) -> Floats:
    bites = np.sin(math.pi * _CHEWS_HZ * age_s) ** 4 * ramp((episode.duration_s - age_s) / 0.2)
    return np.asarray(bites * _noise(age_s, episode, _MUSCLE_HZ, 24))


def _movement(age_s: Floats, episode: Episode) -> Floats:
    return _window(age_s, episode) * _noise(age_s, episode, (0.5, 4.0), 4)


def _interictal(age_s: Floats, episode: Episode) -> Floats:
    """A sharp trough 40 ms in, and then a slow wave."""
    return np.asarray(0.4 * _window(age_s, episode) - np.exp(-0.5 * ((age_s - 0.04) / 0.011) ** 2))


def _spindle(age_s: Floats, episode: Episode) -> Floats:
    return np.asarray(_window(age_s, episode) * np.sin(2 * math.pi * _SPINDLE_HZ * age_s))


def _slow_wave(age_s: Floats, episode: Episode) -> Floats:
    return np.asarray(-2 * _window(age_s, episode) * np.cos(math.pi * age_s / episode.duration_s) / 0.77)


@dataclass(frozen=True, slots=True)
class _Kind:
    """`peak_uv` is at each of `_SITES`. `across` scales it at the first and the last input."""

    shape: Callable[[Floats, Episode], Floats]
    per_min: Callable[[Brain], float]
    lasts_s: tuple[float, float]
    peak_uv: tuple[float, float, float]
    across: tuple[float, float] = (1.0, 1.0)
    neural: bool = True


_KINDS = {
    "blink": _Kind(_blink, lambda s: s.blinks_per_min, (0.2, 0.4), (200, 40, 10), (1, 1.5), neural=False),
    "chewing": _Kind(_chewing, lambda s: s.chewing_per_min, (2, 6), (80, 80, 150), neural=False),
    "movement": _Kind(
        _movement, lambda s: s.movements_per_min, (0.5, 2), (300, 300, 500), (1, 0.6), neural=False
    ),
    "interictal spike": _Kind(
        _interictal, lambda s: s.interictal_spikes_per_min, (0.25, 0.4), (150, 600, 1000), (1, 0.4)
    ),
    "spindle": _Kind(_spindle, lambda s: _SPINDLES_PER_MIN * s.asleep, (0.6, 1.8), (40, 120, 100)),
    "slow wave": _Kind(_slow_wave, lambda s: _SLOW_WAVES_PER_MIN * s.asleep, (0.8, 1.6), (80, 250, 300)),
}
_SITES: tuple[Site, ...] = ("scalp", "cortex", "hippocampus")


class Transients:
    def __init__(self, seed: int, site: Site, inputs: int) -> None:
        self._episodes = {label: Episodes(seed, label, kind.lasts_s) for label, kind in _KINDS.items()}
        self._peaks_v = {
            label: 1e-6 * kind.peak_uv[_SITES.index(site)] * np.linspace(*kind.across, inputs)[:, None]
            for label, kind in _KINDS.items()
        }
        self._kinds: dict[str, _Kind] = {}  # those whose rate is not zero

    def retune(self, settings: Brain, now_s: float) -> None:
        for label, kind in _KINDS.items():
            self._episodes[label].set_rate(kind.per_min(settings), now_s)
        self._kinds = {label: kind for label, kind in _KINDS.items() if kind.per_min(settings)}

    def add_to(self, volts: Floats, times_s: Floats, *, neural: bool) -> None:
        """Add those that the brain makes, or else those that come from outside it."""
        for label, kind in self._kinds.items():
            for episode in (
                self._episodes[label].during(times_s[0], times_s[-1]) if kind.neural == neural else ()
            ):
                near = slice(
                    *np.searchsorted(times_s, (episode.start_s, episode.start_s + episode.duration_s))
                )
                shape = kind.shape(times_s[near] - episode.start_s, episode)
                volts[:, near] += self._peaks_v[label] * (episode.size * shape)

    def events(self, start_s: float, stop_s: float, *, brain_active: bool) -> list[Event]:
        labels = [label for label, kind in self._kinds.items() if brain_active or not kind.neural]
        return [event for label in labels for event in self._episodes[label].events(start_s, stop_s)]

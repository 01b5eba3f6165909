"""A rat's hippocampus: theta and gamma while it walks, sharp waves and ripples while it rests."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from implantlab.signals import Event, Floats
from sim_backend.seeds import generator
from sim_backend.sources.behaviour import walk_near
from sim_backend.sources.waves import PAGE_S, ramp, rhythm_phase

# Theta's size and its variation are set from a recording of CA1 (docs/sources.md). The rest is assumed.
_THETA_HZ, _THETA_V = 8.0, 950e-6
_THETA_SWING = 0.36
_GAMMA_HZ, _GAMMA_V = 60.0, 120e-6
_RIPPLES_PER_S = 0.3
_RIPPLE_HZ, _RIPPLE_V = (140.0, 200.0), 120e-6
_RIPPLE_S = (0.04, 0.1)
_SHARP_WAVE_V = 300e-6


class Ripple(NamedTuple):
    start_s: float
    duration_s: float
    frequency_hz: float


@lru_cache(maxsize=1024)  # enough for all the rigs that share a process
def _ripple(seed: int, page: int, asleep: bool) -> Ripple | None:
    """A page holds at most one, clear of its ends."""
    rng = generator(seed, "ripple", page)
    start_s = page * PAGE_S + rng.uniform(0.15, PAGE_S - 0.25)
    walk_start_s, walk_end_s = walk_near(seed, start_s)
    walking = not asleep and walk_start_s - 0.5 < start_s < walk_end_s + 0.5
    if rng.random() > _RIPPLES_PER_S * PAGE_S or walking:
        return None
    return Ripple(start_s, rng.uniform(*_RIPPLE_S), rng.uniform(*_RIPPLE_HZ))


def rhythms(seed: int, page: int, times_s: Floats, wander: Floats, inputs: int, *, asleep: bool) -> Floats:
    """`(inputs, samples)` volts. The first half of the inputs lie in CA1 and the rest in CA3."""
    in_ca1 = (np.arange(inputs) < (inputs + 1) // 2)[:, None]
    volts = np.zeros((inputs, len(times_s)))
    start_s, end_s = walk_near(seed, times_s[0])
    if start_s < times_s[-1] and times_s[0] < end_s and not asleep:
        phase, size = rhythm_phase(times_s, _THETA_HZ, wander[0]), 1 + _THETA_SWING * np.tanh(wander[1])
        size *= ramp((times_s - start_s) / 0.3) * ramp((end_s - times_s) / 0.3)
        cosine, sine = size * np.cos(phase), size * np.sin(phase)
        gamma = (size + cosine) / 2 * np.sin(2 * math.pi * (_GAMMA_HZ * times_s % 1) + 6 * wander[1])
        lag = np.linspace(0, math.pi / 2, inputs)[:, None]
        volts += _THETA_V * np.cos(lag) * cosine + _THETA_V * np.sin(lag) * sine + _GAMMA_V * gamma
    if ripple := _ripple(seed, page, asleep):
        age_s = times_s - ripple.start_s - ripple.duration_s / 2
        near = np.abs(age_s) < 1.5 * ripple.duration_s
        envelope = np.exp(-0.5 * (4 * age_s[near] / ripple.duration_s) ** 2)
        oscillation = _RIPPLE_V * np.cos(2 * math.pi * ripple.frequency_hz * age_s[near])
        volts[:, near] += envelope * (np.where(in_ca1, 1.0, 0.3) * oscillation - _SHARP_WAVE_V)
    return volts


def events(seed: int, start_s: float, stop_s: float, *, ripples: bool, asleep: bool) -> list[Event]:
    found = [
        Event(begin_s, "theta", "truth", end_s - begin_s)
        for begin_s, end_s in {walk_near(seed, start_s), walk_near(seed, stop_s)}
        if not asleep
    ]
    for page in range(int(start_s // PAGE_S), int(stop_s // PAGE_S) + 1) if ripples else ():
        if ripple := _ripple(seed, page, asleep):
            data = {"frequency_hz": ripple.frequency_hz}
            found.append(Event(ripple.start_s, "ripple", "truth", ripple.duration_s, data))
    return [event for event in found if start_s <= event.time_s < stop_s]

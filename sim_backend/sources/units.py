"""Single neurons near the electrodes."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from implantlab.signals import Event, Floats
from sim_backend.seeds import generator
from sim_backend.sources.waves import PAGE_S

GRID_HZ = 20e3

# All assumed.
_RATES_HZ = (3.0, 10.0)
_REFRACTORY_S = 3e-3
_WITHIN_BURST_S = 6e-3  # the mean interval, beyond the refractory period
_TROUGH_WIDTH_S = (0.11e-3, 0.16e-3)
_FURTHER_UNIT = 0.6  # each further unit on an input, against the one before
_BEFORE_S, _AFTER_S = 0.8e-3, 2e-3


class Units:
    """Unit u lies at input `u % inputs`. A spike's time is that of its trough.

    `activity` gives, for rising times, the share of spikes that happen.
    """

    def __init__(
        self,
        seed: int,
        *,
        units: int,
        inputs: int,
        trough_v: float,
        spikes_per_burst: float,
        activity: Callable[[Floats], Floats],
    ) -> None:
        self._seed, self._inputs, self._activity = seed, inputs, activity
        self._spikes_per_burst = spikes_per_burst
        traits = generator(seed, "units").random((units, 2))
        self._rates_hz = np.interp(traits[:, 0], (0, 1), _RATES_HZ)
        self._widths_s = np.interp(traits[:, 1], (0, 1), _TROUGH_WIDTH_S)
        self._troughs_v = trough_v * _FURTHER_UNIT ** (np.arange(units) // inputs)
        self._pages: dict[int, tuple[Floats, NDArray[np.intp], Floats]] = {}

    def add_to(self, volts: Floats, times_s: Floats) -> None:
        spikes_s, units = self._between(times_s[0] - _AFTER_S, times_s[-1] + _BEFORE_S)
        firsts, stops = np.searchsorted(times_s, (spikes_s - _BEFORE_S, spikes_s + _AFTER_S)).tolist()
        for spike_s, unit, first, stop in zip(spikes_s.tolist(), units.tolist(), firsts, stops, strict=True):
            age = (times_s[first:stop] - spike_s) / self._widths_s[unit]
            shape = 0.35 * np.exp(-0.5 * ((age - 4) / 2) ** 2) - 1.05 * np.exp(-0.5 * age**2)
            volts[unit % self._inputs, first:stop] += self._troughs_v[unit] * shape

    def events(self, start_s: float, stop_s: float) -> list[Event]:
        spikes_s, units = self._between(start_s, stop_s)
        return [
            Event(time_s, "spike", "truth", data={"unit": unit, "channel": unit % self._inputs})
            for time_s, unit in zip(spikes_s.tolist(), units.tolist(), strict=True)
        ]

    def _between(self, start_s: float, stop_s: float) -> tuple[Floats, NDArray[np.intp]]:
        span = range(int(start_s // PAGE_S), int(stop_s // PAGE_S) + 1)
        self._pages = {n: page for n, page in self._pages.items() if n >= span.start - 2}
        for number in span:
            if number not in self._pages:
                self._pages[number] = self._draw(number)
        times_s, units, chances = map(np.concatenate, zip(*(self._pages[n] for n in span), strict=True))
        wanted = (start_s <= times_s) & (times_s < stop_s) & (chances < self._activity(times_s))
        return times_s[wanted], units[wanted]

    def _draw(self, page: int) -> tuple[Floats, NDArray[np.intp], Floats]:
        rng = generator(self._seed, "spikes", page)
        trains = []
        for bursts in rng.poisson(self._rates_hz * PAGE_S / self._spikes_per_burst):
            # A page's bursts follow one another, with the time that they leave free dealt out at random.
            sizes = rng.geometric(1 / self._spikes_per_burst, bursts)
            steps_s = _REFRACTORY_S + rng.exponential(_WITHIN_BURST_S, sizes.sum())
            steps_s[np.cumsum(sizes) - 1] = _REFRACTORY_S
            free_s = np.sort(rng.uniform(0, max(PAGE_S - steps_s.sum(), 0), bursts))
            within_s = free_s.repeat(sizes) + np.cumsum(steps_s) - steps_s
            trains.append(page * PAGE_S + within_s[within_s <= PAGE_S - _REFRACTORY_S])
        times_s = np.concatenate(trains)
        units = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
        order = np.argsort(times_s)
        return times_s[order], units[order], rng.random(len(order))

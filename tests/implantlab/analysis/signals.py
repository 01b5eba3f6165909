"""Signals to analyse, and ways to cut them up."""

import numpy as np

from implantlab.device import DeviceContext
from implantlab.settings import merge, validate
from implantlab.signals import Block, Event
from implantlab.timeline import Timeline
from server.drivers import load_driver


def simulate(model, settings, seconds, actions=(), seed=1):
    """Each stream's blocks by name, and the events under "events"."""
    driver, timeline = load_driver(model, {}), Timeline()
    device = driver.open(merge(driver.settings_model(), settings), DeviceContext(timeline, None, seed))
    for time_s, name, parameters in actions:
        device.advance(time_s)
        device.act(name, validate(driver.actions[name], parameters))
        timeline.mark(Event(time_s, name, "action", data=parameters))
    device.advance(seconds)
    found = {"events": []}
    for item in timeline.drain():
        if isinstance(item, Block | Event):
            found.setdefault("events" if isinstance(item, Event) else item.stream.name, []).append(item)
    return found


def recut(traces, largest, seed=0):
    """The same samples in pieces of 1 to `largest`."""
    rng = np.random.default_rng(seed)
    for trace in traces:
        first = 0
        while first < len(trace.values):
            stop = first + int(rng.integers(1, largest + 1))
            yield trace.part(first, stop)
            first = stop


def joined(traces):
    return np.concatenate([trace.values for trace in traces])


def sine(frequency_hz, seconds, rate_hz, amplitude=1.0):
    return amplitude * np.sin(2 * np.pi * frequency_hz * np.arange(round(seconds * rate_hz)) / rate_hz)


def noise(samples, channels=1, seed=0):
    return np.random.default_rng(seed).standard_normal((samples, channels))


def f1(found_s, true_s, tolerance_s):
    """Each true time is matched to at most one detection."""
    left, hits = sorted(found_s), 0
    for time_s in true_s:
        if near := [t for t in left if abs(t - time_s) <= tolerance_s]:
            left.remove(near[0])
            hits += 1
    return 2 * hits / (len(found_s) + len(true_s))

"""A rig stepped by hand, through the same connection that a worker uses."""

import time

import numpy as np

from implantlab.device import DeviceContext
from implantlab.settings import merge, validate
from implantlab.signals import Block, Event, Gap
from implantlab.timeline import Timeline
from server.drivers import load_driver
from server.worker.connection import Connection


class Clock:
    def __init__(self):
        self.now_s = 0.0

    def __call__(self):
        return self.now_s


class Items(list):
    def blocks(self, stream="potential"):
        return [item for item in self if isinstance(item, Block) and item.stream.name == stream]

    def counts(self, stream="potential"):
        return np.concatenate([block.counts for block in self.blocks(stream)])

    def indices(self, stream="potential"):
        return np.concatenate([np.arange(block.start, block.stop) for block in self.blocks(stream)])

    def gaps(self, stream="potential"):
        """(start, length, cause), with the pieces of one outage joined."""
        gaps = []
        for gap in (item for item in self if isinstance(item, Gap) and item.stream.name == stream):
            if gaps and sum(gaps[-1][:2]) == gap.start:
                gaps[-1] = (gaps[-1][0], gaps[-1][1] + gap.length, gaps[-1][2])
            else:
                gaps.append((gap.start, gap.length, gap.cause))
        return gaps

    def causes(self, stream="potential"):
        """Why each segment that has samples began."""
        return list({block.segment.number: block.segment.cause for block in self.blocks(stream)}.values())

    def events(self, label=None):
        return [item for item in self if isinstance(item, Event) and label in (None, item.label)]


class Rig:
    def __init__(self, driver, options, settings=None, *, clock=None):
        self.driver = load_driver(driver, options)
        self.clock = clock or Clock()
        self.items, self._closed = Items(), False
        values = validate(self.driver.settings_model, settings or {})
        self.connection = Connection(self.driver, values, seed=0, files=None, clock=self.clock)
        self.timeline = self.connection.timeline

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    @property
    def state(self):
        return self.connection.state

    @property
    def reached(self):
        return self.timeline.next_index(self.timeline.segments[0].stream.name)

    def step(self):
        if not self._closed:
            self.connection.step()
        self.items += self.timeline.drain()

    def run(self, seconds, step_s=0.05):
        for _ in range(round(seconds / step_s)):
            self.clock.now_s += step_s
            self.step()

    def until(self, condition, patience_s=20):
        """Step, leaving the clock alone, until what another thread delivers has met a condition."""
        limit = time.monotonic() + patience_s
        self.step()
        while not condition():
            assert time.monotonic() < limit, (
                f"Still waiting. The rig is {self.state}: {self.connection.problem}"
            )
            time.sleep(0.003)
            self.step()

    def configure(self, **patch):
        settings = merge(self.connection.settings, patch)
        self.driver.check(settings, None)
        self.connection.use(lambda device: device.configure(settings))
        self.connection.settings = settings

    def act(self, name, **parameters):
        values = validate(self.driver.actions[name], parameters)
        self.connection.use(lambda device: device.act(name, values))

    def make_safe(self):
        self.connection.use(lambda device: device.make_safe())

    def close(self):
        self._closed = True
        self.connection.close()
        self.items += self.timeline.drain()


def simulate(model, settings, seconds, *, seed=0, files=None):
    """What the simulated rig gives."""
    driver, timeline = load_driver(model, {}), Timeline()
    driver.open(validate(driver.settings_model, settings), DeviceContext(timeline, files, seed)).advance(
        seconds
    )
    return Items(timeline.drain())

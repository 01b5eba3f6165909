"""What the twins' tests share."""

from dataclasses import dataclass

import numpy as np

from implantlab.implants.registry import BUILT_IN, find_implant
from implantlab.signals import Gap

DRIVERS = {name: find_implant(name).load_twin() for name in BUILT_IN}


@dataclass
class ArraySignal:
    name: str
    unit: str
    rate_hz: float
    values: np.ndarray

    @property
    def n_samples(self):
        return len(self.values)

    def read(self, start, stop):
        return self.values[start:stop]


def replay(*channels):
    return {"kind": "replay", "file": "any", "channels": list(channels)}


def gaps(items):
    return [item for item in items if isinstance(item, Gap)]


def times_of(probe, label):
    return [event.time_s for event in probe.events if event.label == label]

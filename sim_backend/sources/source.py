"""The contract between a source and the circuit that it drives."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from implantlab.settings import Settings
from implantlab.signals import Event, Floats


class Drive(NamedTuple):
    """`differential` is `(inputs, samples)` in V or A. The next two broadcast to it, in V.

    `centred` says that the signal swings about zero, so that its first value is no offset.
    """

    differential: Floats
    common_mode: Floats | None = None
    supply: Floats | None = None
    centred: bool = False

    def of_input(self, number: int) -> "Drive":
        def row(values: Floats | None) -> Floats | None:
            return None if values is None else np.broadcast_to(values, self.differential.shape)[number]

        return Drive(
            self.differential[number : number + 1], row(self.common_mode), row(self.supply), self.centred
        )


class Input(Protocol):
    """What a circuit sees of whichever source is plugged in."""

    @property
    def inputs(self) -> int: ...

    @property
    def grid_hz(self) -> float:
        """The slowest sampling that does the signal justice."""

    def at(self, times_s: Floats) -> Drive: ...


class Source(ABC):
    """One kind of signal. Successive calls go forward in time, or back by less than a second."""

    grid_hz: float = 0.0

    @abstractmethod
    def at(self, times_s: Floats) -> Drive:
        """The signal at `(samples,)` rising times."""

    def events(self, start_s: float, stop_s: float) -> list[Event]:
        """The ground truth that begins in a span. Spans follow one another."""
        return []

    def retune(self, settings: Settings, now_s: float) -> bool:
        """Take other settings and keep the state, if they describe the same source. False if they do not."""
        return False

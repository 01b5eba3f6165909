"""What `lab.toml` lets a real stimulator do."""

import math
from typing import Self

from pydantic import model_validator

from implantlab.device import ActionError, Figure
from implantlab.implants.electrodes import Electrode
from implantlab.implants.stimulation import (
    ChargeLimits,
    Stimulate,
    check_electrode,
    check_limit,
    dose,
    stimulating_figures,
)
from implantlab.settings import SettingError, setting
from implantlab.signals import Event


class StimulusLimits(ChargeLimits):
    """Nothing here has a default that permits more: whoever wires a stimulator states its limits."""

    max_current_ua: float = setting(title="Current", description="Of each phase.", unit="µA", gt=0)
    max_phase_us: float = setting(title="Phase", description="Each one's length.", unit="µs", gt=0)
    max_pulses: int = setting(title="Pulses", description="In one train.", ge=1)
    max_frequency_hz: float = setting(title="Frequency", description="Of the pulses.", unit="Hz", gt=0)
    rest_s: float = setting(0, title="Rest", description="From one train's end to the next.", unit="s", ge=0)
    electrode: Electrode | None = setting(None, title="Electrode", description="The one that it is wired to.")

    @model_validator(mode="after")
    def _knows_the_area(self) -> Self:
        if self.electrode is None and (self.max_charge_density_uc_per_cm2, self.max_shannon_k) != (
            None,
            None,
        ):
            raise SettingError(
                "A limit on charge density or on Shannon's k needs the electrode's area. "
                "Give stimulator.electrode an area_um2.",
                field="electrode",
            )
        return self

    @property
    def electrodes(self) -> int:
        return 1

    def figures(self) -> list[Figure]:
        return stimulating_figures(self.electrode) if self.electrode else []

    def check(self, train: Stimulate) -> None:
        check_electrode(train, self.electrodes)
        check_limit("current_ua", train.current_ua, self.max_current_ua)
        check_limit("phase_us", train.phase_us, self.max_phase_us)
        check_limit("pulses", train.pulses, self.max_pulses)
        check_limit("frequency_hz", train.frequency_hz if train.pulses > 1 else 0, self.max_frequency_hz)
        self.check_dose(train, self.electrode)


class Trains:
    """Admits trains of pulses, one at a time and with their rests."""

    def __init__(self, limits: StimulusLimits) -> None:
        self._limits = limits
        self._ends_s = -math.inf

    def running(self, now_s: float) -> bool:
        return now_s < self._ends_s

    def check(self, train: Stimulate, now_s: float | None) -> None:
        """Raises `ActionError` for a train that is past the limits, or that may not begin at `now_s`."""
        self._limits.check(train)
        if now_s is None:
            return
        if self.running(now_s):
            raise ActionError("The last train is still running. Wait for its end.")
        if (wait_s := self._ends_s + self._limits.rest_s - now_s) > 0:
            raise ActionError(
                f"This rig rests {self._limits.rest_s:g} s between trains. Try again in {wait_s:.1f} s."
            )

    def admit(self, train: Stimulate, now_s: float) -> Event:
        """Raises `ActionError`, or gives the event to log once the train has begun."""
        self.check(train, now_s)
        lasts_s = (train.pulses - 1) / train.frequency_hz + 2e-6 * train.phase_us
        self._ends_s = now_s + lasts_s
        data = train.model_dump(mode="json") | dose(train, self._limits.electrode)
        return Event(now_s, "stimulus", "device", lasts_s, data)

    def stop(self, now_s: float) -> list[Event]:
        """The event to log, if a train was cut short."""
        if not self.running(now_s):
            return []
        self._ends_s = now_s
        return [Event(now_s, "stimulus stopped", "device")]

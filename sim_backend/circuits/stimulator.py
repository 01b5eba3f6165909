"""A biphasic stimulator beside the recording electrodes, and WINeR-7's switches against its artifact."""

from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from implantlab.device import ActionError
from implantlab.implants.electrodes import Electrode
from implantlab.implants.stimulation import Stimulate, dose
from implantlab.signals import Floats

# Assumed, except that the residue and the switches' times are calibrated to the two recovery times.
_PICKUP_OHM = 100.0  # volts between the recording electrodes for each ampere through the saline
_RESIDUE_SHARE = 0.017  # of the voltage that one phase puts on the electrode's capacitance
_FURTHEST_SHARE = 0.5  # of the artifact, at the other end of the row of electrodes
_RESIDUE_S = 0.25e-3
_GUARD_S = 0.025e-3  # the switches open this much before a pulse
_BALANCING_S = 0.03e-3  # and stay so this much after it
_LEFT_BY_BALANCING = 1e-3
_TAIL_S = 20 * _RESIDUE_S


@dataclass(frozen=True, slots=True)
class _Pulse:
    start_s: float
    phase_s: float
    current_a: float
    residue_v: float
    electrode: int

    @property
    def end_s(self) -> float:
        return self.start_s + 2 * self.phase_s

    def pickup_v_s(self, times_s: Floats) -> Floats:
        """The integral, up to each time, of the voltage that the current drops across the saline."""
        unreturned_s = np.maximum(self.phase_s - np.abs(times_s - self.start_s - self.phase_s), 0)
        return np.asarray(-_PICKUP_OHM * self.current_a * unreturned_s)

    def residue_v_s(self, times_s: Floats) -> Floats:
        """The same for the voltage that is left on the electrodes afterwards."""
        drained = -np.expm1(-np.maximum(times_s - self.end_s, 0) / _RESIDUE_S)
        return np.asarray(self.residue_v * _RESIDUE_S * drained)


class Stimulator:
    def __init__(self, inputs: int) -> None:
        self._places = np.linspace(0, 1, inputs)[:, None]
        self._pulses: list[_Pulse] = []

    def start(self, train: Stimulate, electrode: Electrode, now_s: float) -> list[float]:
        """Begin a train, and give the time of each of its pulses."""
        if self._pulses and self._pulses[-1].start_s - _GUARD_S > now_s:
            raise ActionError("The last train is still running. Wait for its end.")
        first_s = max([now_s + _GUARD_S, *(pulse.end_s for pulse in self._pulses[-1:])])
        starts_s = [first_s + number / train.frequency_hz for number in range(train.pulses)]
        phase_s, current_a = train.phase_us * 1e-6, train.current_ua * 1e-6
        residue_v = _RESIDUE_SHARE * current_a * phase_s / electrode.capacitance_f
        self._pulses += [
            _Pulse(start_s, phase_s, current_a, residue_v, train.electrode) for start_s in starts_s
        ]
        return starts_s

    def stop(self, now_s: float) -> int:
        """Cancel the pulses that have not begun, and say how many. One under way ends, to stay balanced."""
        kept = [pulse for pulse in self._pulses if pulse.start_s - _GUARD_S <= now_s]
        cancelled, self._pulses = len(self._pulses) - len(kept), kept
        return cancelled

    def disturb(
        self, volts: Floats, times_s: Floats, step_s: float, *, rejection: bool, balancing: bool
    ) -> None:
        """Turn the electrodes' `(inputs, samples)` volts into what the amplifiers see, in place."""
        while self._pulses and self._pulses[0].end_s + _TAIL_S < times_s[0]:
            del self._pulses[0]
        begun = list(takewhile(lambda pulse: pulse.start_s - _GUARD_S <= times_s[-1], self._pulses))
        for pulse in begun:
            near = slice(*np.searchsorted(times_s, (pulse.start_s - _GUARD_S, pulse.end_s + _TAIL_S)))
            # Each sample takes the mean over its step. Point samples would leave the two phases unequal.
            cell_s = times_s[near] + np.array([[-step_s / 2], [step_s / 2]])
            area = pulse.residue_v_s(cell_s) * (_LEFT_BY_BALANCING if rejection and balancing else 1)
            if not rejection:
                area += pulse.pickup_v_s(cell_s)
            nearness = 1 - (1 - _FURTHEST_SHARE) * np.abs(self._places - self._places[pulse.electrode])
            volts[:, near] += nearness * ((area[1] - area[0]) / step_s)
        for pulse in begun if rejection else ():
            blanked = slice(*np.searchsorted(times_s, (pulse.start_s - _GUARD_S, pulse.end_s + _BALANCING_S)))
            volts[:, blanked] = 0


def within_compliance(train: Stimulate, electrode: Electrode, compliance_v: float) -> Stimulate:
    """The train with the most current that the stimulator can keep up for a whole phase."""
    needed_v = dose(train, electrode)["electrode_v"]
    if needed_v <= compliance_v:
        return train
    return train.model_copy(update={"current_ua": train.current_ua * compliance_v / needed_v})

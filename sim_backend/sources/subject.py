"""The person or animal on the bench: the state that electrical and chemical sources share."""

import math
from functools import lru_cache, partial

import numpy as np

from implantlab.device import ActionError
from implantlab.implants.stimulation import Stimulate
from implantlab.signals import Event, Floats
from sim_backend.seeds import generator
from sim_backend.sources.seizures import Seizure
from sim_backend.traits import PUBLISHED, Traits

# All assumed.
_ALPHA_LAG_S = 0.25
_SILENCE_S = 4.0  # time constant of the EEG's fall after the heart stops
_RECOVERY_S = 60.0
_DEPOLARISATION_S = 60.0  # from the arrest until transmitters pour out
_SEIZURE_SLOT_S = 60.0

_MEMORY_S = 60.0  # longer than any circuit lags behind the clock


class Switch:
    """Something that is on or off, and a level between 0 and 1 that follows it with a lag."""

    def __init__(self, *, on: bool, rise_s: float, fall_s: float) -> None:
        self._lags_s = {True: rise_s, False: fall_s}
        self._changes = [(-math.inf, on, float(on))]  # time, new state, level at that time

    @property
    def on(self) -> bool:
        return self._changes[-1][1]

    @property
    def since_s(self) -> float:
        return self._changes[-1][0]

    def set(self, on: bool, now_s: float) -> None:
        level = float(self.level(np.array([now_s]))[0])
        while len(self._changes) > 1 and self._changes[1][0] < now_s - _MEMORY_S:
            del self._changes[0]
        self._changes.append((now_s, on, level))

    def level(self, times_s: Floats) -> Floats:
        levels = np.full(len(times_s), self._changes[0][2])
        for since_s, on, start in self._changes:
            if math.isfinite(since_s):
                first = int(np.searchsorted(times_s, since_s))
                levels[first:] = on + (start - on) * np.exp((since_s - times_s[first:]) / self._lags_s[on])
        return levels


def _seizure_draw(seed: int, slot: int) -> tuple[float, float, float]:
    rng = generator(seed, "seizure", slot)
    onset_s = slot * _SEIZURE_SLOT_S + rng.uniform(5, 25)
    return rng.random(), onset_s, onset_s + rng.uniform(10, 34)


class Subject:
    """`revision` rises whenever something is done that changes the future."""

    def __init__(self, seed: int, start_s: float, traits: Traits = PUBLISHED) -> None:
        self.traits = traits
        self.seed, self.now_s, self.revision = seed, start_s, 0
        self.eyes_closed = Switch(on=False, rise_s=_ALPHA_LAG_S, fall_s=_ALPHA_LAG_S)
        self.circulation = Switch(on=True, rise_s=_RECOVERY_S, fall_s=_SILENCE_S)
        self.pulses_s: Floats = np.zeros(0)
        self._seizures_per_hour = 0.0
        self._seizure_draw = lru_cache(maxsize=4)(partial(_seizure_draw, seed))
        self._seizures: list[Seizure] = []
        self._log: list[Event] = []

    def advance(self, until_s: float) -> list[Event]:
        """Move the clock on, and give the ground truth of the time passed."""
        for seizure in self._spontaneous(until_s):
            self._start(seizure)
        found = [event for event in self._log if event.time_s < until_s]
        if found:
            self._log = [event for event in self._log if event.time_s >= until_s]
        for seizure in self._seizures:
            if self.now_s <= seizure.end_s < until_s:
                data = {"ended_by": seizure.ended_by, "lasted_s": seizure.end_s - seizure.onset_s}
                found.append(Event(seizure.end_s, "seizure end", "truth", data=data))
                found.append(Event(seizure.end_s, "postictal depression", "truth", seizure.depression_s))
        self.now_s = until_s
        return found

    def log(self, label: str, *, after_s: float = 0.0, duration_s: float = 0.0, **data: object) -> None:
        self._log.append(Event(self.now_s + after_s, label, "truth", duration_s, data))
        self.revision += 1

    def set_eyes(self, *, closed: bool) -> None:
        if closed != self.eyes_closed.on:
            self.eyes_closed.set(closed, self.now_s)
            self.log("eyes closed" if closed else "eyes open")

    def set_seizure_rate(self, per_hour: float) -> None:
        self._seizures_per_hour = per_hour
        self.revision += 1

    def seizures(self, until_s: float) -> list[Seizure]:
        """Recent and present ones, and those that will begin before a time if nothing is done."""
        return [*self._seizures, *self._spontaneous(until_s)]

    def induce_seizure(self, duration_s: float) -> None:
        if not self.circulation.on:
            raise ActionError("A brain without blood flow cannot seize. Resuscitate first.")
        if any(seizure.end_s > self.now_s for seizure in self._seizures):
            raise ActionError("A seizure is already under way. Wait for its end.")
        self._start(Seizure(self.seed, self.now_s, self.now_s + duration_s, self.now_s + duration_s))
        self.revision += 1

    def stimulate(self, train: Stimulate, pulses_s: list[float]) -> float | None:
        """A train begins. Gives its chance of ending the seizure that is under way, if there is one."""
        for seizure in self._seizures:
            if seizure.onset_s <= pulses_s[0] < seizure.end_s:
                chances = seizure.chances(train, np.array(pulses_s), self.traits)
                draw = generator(self.seed, "stimulation", round(pulses_s[0] * 1e6)).random()
                if draw < chances[-1]:
                    self._end_seizures(pulses_s[int(np.searchsorted(chances, draw))], "stimulation")
                return float(chances[-1])
        return None

    def cancel_stimulation(self) -> None:
        """The train stops short, so a seizure that it was going to end runs its course."""
        for seizure in self._seizures:
            if seizure.ended_by == "stimulation" and seizure.end_s > self.now_s + 1e-3:
                seizure.end_s, seizure.ended_by = seizure.natural_end_s, "itself"
                self.revision += 1

    def arrest(self) -> None:
        if not self.circulation.on:
            raise ActionError("The heart has already stopped. Resuscitate first.")
        self.circulation.set(False, self.now_s)
        self._end_seizures(self.now_s, "cardiac arrest")
        self.log("cardiac arrest")
        self.log("EEG silent", after_s=3 * _SILENCE_S)
        self.log("anoxic depolarisation", after_s=_DEPOLARISATION_S)

    def resuscitate(self) -> None:
        if self.circulation.on:
            raise ActionError("The heart is beating. There is nothing to resuscitate.")
        self.circulation.set(True, self.now_s)
        self._log = [event for event in self._log if event.time_s <= self.now_s]
        self.log("circulation restored")

    @property
    def depolarised_from_s(self) -> float:
        """From when the tissue, starved of oxygen, leaks transmitter. Infinite while the heart beats."""
        return math.inf if self.circulation.on else self.circulation.since_s + _DEPOLARISATION_S

    def evoke(self, pulses: int, frequency_hz: float) -> None:
        if len(self.pulses_s) and self.pulses_s[-1] > self.now_s:
            raise ActionError("The last train is still running. Wait for its end.")
        recent = self.pulses_s[self.pulses_s > self.now_s - _MEMORY_S]
        self.pulses_s = np.concatenate((recent, self.now_s + np.arange(pulses) / frequency_hz))
        self.log("evoked release", duration_s=pulses / frequency_hz, pulses=pulses, frequency_hz=frequency_hz)

    def stop_evoking(self) -> None:
        if len(self.pulses_s) and self.pulses_s[-1] > self.now_s:
            self.pulses_s = self.pulses_s[self.pulses_s <= self.now_s]
            self.log("evoked release stopped")

    def _start(self, seizure: Seizure) -> None:
        self._seizures = [old for old in self._seizures if old.end_s > self.now_s - _MEMORY_S] + [seizure]
        self._log.append(Event(seizure.onset_s, "seizure onset", "truth", data=seizure.traits()))

    def _end_seizures(self, at_s: float, cause: str) -> None:
        for seizure in self._seizures:
            if seizure.onset_s <= at_s < seizure.end_s:
                seizure.end_s, seizure.ended_by = at_s, cause
                self.revision += 1

    def _spontaneous(self, until_s: float) -> list[Seizure]:
        """At most one a slot, and none while another is under way."""
        if not self._seizures_per_hour or not self.circulation.on:
            return []
        found = []
        for slot in range(int(self.now_s // _SEIZURE_SLOT_S), int(until_s // _SEIZURE_SLOT_S) + 1):
            chance, onset_s, end_s = self._seizure_draw(slot)
            due = (
                chance < self._seizures_per_hour * _SEIZURE_SLOT_S / 3600 and self.now_s <= onset_s < until_s
            )
            if due and all(other.end_s <= onset_s for other in self._seizures):
                found.append(Seizure(self.seed, onset_s, end_s, end_s))
        return found

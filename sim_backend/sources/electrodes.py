"""The sockets that sources plug into, and the actions that each source allows."""

import cmath
import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence

from implantlab.device import ActionError, Files
from implantlab.settings import Replay, Settings
from implantlab.signals import Event, Floats
from sim_backend import actions
from sim_backend.sources.brain import BrainSource
from sim_backend.sources.chemistry import FibreSource
from sim_backend.sources.files import replayed_signals
from sim_backend.sources.instruments import Generator, Level
from sim_backend.sources.replay import Player
from sim_backend.sources.settings import Beaker, Brain, ConstantCurrent, Contacts, Sine, SineCurrent, Tissue
from sim_backend.sources.source import Drive, Source
from sim_backend.sources.subject import Subject


class Socket(ABC):
    """Holds one source at a time. A source lives on through every change that it can follow."""

    def __init__(self, inputs: int, subject: Subject, files: Files) -> None:
        self.inputs, self._subject, self._files = inputs, subject, files
        self._source: Source = Level(0.0, inputs)
        self._settings: Settings | None = None
        self._wiring: tuple[int, ...] = ()

    @property
    def grid_hz(self) -> float:
        return self._source.grid_hz

    def at(self, times_s: Floats) -> Drive:
        return self._source.at(times_s)

    def events(self, start_s: float, stop_s: float) -> list[Event]:
        return self._source.events(start_s, stop_s)

    def _plug(self, settings: Settings, wiring: Sequence[int], *, group: str, unit: str) -> None:
        now_s = self._subject.now_s
        if isinstance(settings, Replay):
            if (settings, tuple(wiring)) != (self._settings, self._wiring):
                signals = replayed_signals(settings, self._files, group=group, unit=unit, inputs=len(wiring))
                if settings != self._settings:
                    self._replay_start_s = now_s
                self._source = Player(signals, wiring, self.inputs, self._replay_start_s)
        elif settings != self._settings and not self._source.retune(settings, now_s):
            self._source = self._build(settings)
        self._settings, self._wiring = settings, tuple(wiring)

    @abstractmethod
    def _build(self, settings: Settings) -> Source: ...

    @abstractmethod
    def act(self, parameters: Settings) -> None:
        """Do an action, or raise `ActionError` if the source does not allow it."""


class Electrodes(Socket):
    """The amplifiers' inputs. `noise_v2_per_hz` is the electrodes' thermal noise, if they are in use."""

    noise_v2_per_hz = 0.0

    def plug(
        self, settings: Settings, contacts: Contacts, *, input_f: float, read_out: Sequence[int] | None = None
    ) -> None:
        """`input_f` is each amplifier's input capacitance.

        A replay's channels go to the inputs that are `read_out`: by default, all in turn.
        """
        self._plug(settings, range(self.inputs) if read_out is None else read_out, group="source", unit="V")
        self._contacts = contacts
        self.noise_v2_per_hz = contacts.noise_v2_per_hz if isinstance(settings, Brain) else 0.0
        if isinstance(settings, Brain) and isinstance(self._source, BrainSource):
            self._source.common_mode_leak = contacts.common_mode_leak(settings.mains_hz, input_f)
        self._subject.set_seizure_rate(settings.seizures_per_hour if isinstance(settings, Brain) else 0.0)

    def impedance(self, channel: str, frequency_hz: float) -> tuple[float, float]:
        """Ohms and degrees. Each channel has its own place within the mismatch, the same at every start."""
        if not isinstance(self._settings, Brain):
            raise ActionError('Only a subject is recorded through electrodes. Set source.kind to "brain".')
        place = zlib.crc32(channel.encode()) / 2**32 - 0.5
        ohm = self._contacts.impedance_ohm(frequency_hz) * (1 + place * self._contacts.mismatch_percent / 100)
        return abs(ohm), math.degrees(cmath.phase(ohm))

    def _build(self, settings: Settings) -> Source:
        if isinstance(settings, Brain):
            return BrainSource(settings, self.inputs, self._subject)
        if isinstance(settings, Sine):
            return Generator(settings, self.inputs, self._subject.now_s)
        return Level(0.0, self.inputs)

    def act(self, parameters: Settings) -> None:
        if not isinstance(self._settings, Brain):
            raise ActionError('This action needs a living subject. Set source.kind to "brain".')
        if isinstance(parameters, actions.InduceSeizure):
            self._subject.induce_seizure(parameters.duration_s)
        elif isinstance(parameters, actions.CloseEyes | actions.OpenEyes):
            if self._settings.site == "hippocampus":
                raise ActionError('The hippocampus has no alpha. Set source.site to "scalp" or "cortex".')
            self._subject.set_eyes(closed=isinstance(parameters, actions.CloseEyes))
        else:
            _act_on_heart(parameters, self._subject)


class WorkingElectrode(Socket):
    """The potentiostat's input."""

    def plug(self, settings: Settings, *, holding_mv: float) -> None:
        self._holding_mv = holding_mv
        self._plug(settings, [0], group="chemistry", unit="A")
        if isinstance(self._source, FibreSource):
            self._source.hold(holding_mv)

    def _build(self, settings: Settings) -> Source:
        if isinstance(settings, Beaker | Tissue):
            return FibreSource(settings, self._holding_mv, self._subject)
        if isinstance(settings, SineCurrent):
            return Generator(settings, 1, self._subject.now_s)
        assert isinstance(settings, ConstantCurrent)
        return Level(settings.current_na * 1e-9, 1)

    @property
    def in_tissue(self) -> bool:
        return isinstance(self._settings, Tissue)

    def act(self, parameters: Settings) -> None:
        if isinstance(parameters, actions.AddBolus | actions.AddSample | actions.FlushBeaker):
            if not (isinstance(self._settings, Beaker) and isinstance(self._source, FibreSource)):
                raise ActionError('This action needs the beaker. Set chemistry.kind to "beaker".')
            if isinstance(parameters, actions.AddBolus):
                self._source.add_bolus(parameters.concentration_um)
            elif isinstance(parameters, actions.AddSample):
                self._source.add_bolus(self._subject.traits.sample_um or 0.0)
            else:
                self._source.flush()
        elif not self.in_tissue:
            raise ActionError('This action needs the fibre in the brain. Set chemistry.kind to "tissue".')
        elif isinstance(parameters, actions.EvokeRelease):
            self._subject.evoke(parameters.pulses, parameters.frequency_hz)
        else:
            _act_on_heart(parameters, self._subject)


def _act_on_heart(parameters: Settings, subject: Subject) -> None:
    if isinstance(parameters, actions.CardiacArrest):
        subject.arrest()
    elif isinstance(parameters, actions.Resuscitate):
        subject.resuscitate()
    else:
        raise ActionError(f"This rig cannot do {type(parameters).__name__}.")

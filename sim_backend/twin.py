"""A twin is an implant and its bench up to the receiver's input. A device adds the receiver."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, Generic

import numpy as np
from numpy.typing import NDArray

from implantlab.device import Device, DeviceContext, Files
from implantlab.implants.impedance import MeasureImpedance, impedance_event
from implantlab.settings import Settings, SettingsT
from implantlab.signals import Event, Stream
from sim_backend.sources.electrodes import Electrodes, Socket
from sim_backend.sources.subject import Subject
from sim_backend.traits import PUBLISHED, Traits, without_ground_truth

_LONGEST_STEP_S = 2.0


@dataclass(frozen=True, slots=True)
class Transmission:
    """A stretch of telemetry, in the form that the implant's receiver takes (docs/telemetry.md).

    `samples` counts, by stream, the samples that fell due in it, whether or not they got through.
    `silence` says why nothing was sent, and is empty if something was.
    """

    telemetry: Any
    samples: Mapping[str, int]
    silence: str = ""


def _no_files(file: str) -> Any:
    raise ValueError(f"Cannot replay {file!r}: this twin was made without `files`.")


class Twin(ABC, Generic[SettingsT]):
    """Usable alone, to feed a stand-in for real hardware: call `transmit` with rising times."""

    inputs: int

    def __init__(
        self,
        settings: SettingsT,
        *,
        seed: int = 0,
        files: Files = _no_files,
        start_s: float = 0.0,
        traits: Traits = PUBLISHED,
    ) -> None:
        self.settings = settings
        self._seed, self._files = seed, files
        self._subject = Subject(seed, start_s, traits)
        self._electrodes = Electrodes(self.inputs, self._subject, files)
        self._sockets: list[Socket] = [self._electrodes]
        self._events: list[Event] = []
        self._build()

    @property
    def now_s(self) -> float:
        return self._subject.now_s

    def transmit(self, until_s: float) -> list[Transmission]:
        """Run on to `until_s`, and give what the implant has sent by then."""
        sent = []
        while (start_s := self.now_s) < until_s:
            stop_s = min(until_s, start_s + _LONGEST_STEP_S)
            self._events += self._subject.advance(stop_s)
            sent += self._run()
            for socket in self._sockets:
                self._events += socket.events(start_s, stop_s)
        return sent

    def drain_events(self) -> list[Event]:
        """The ground truth and the link's events since the last call, in order of time."""
        events, self._events = self._events, []
        if events and self._subject.traits.given:
            events = without_ground_truth(events)
        return sorted(events, key=attrgetter("time_s"))

    def flush(self) -> list[Transmission]:
        """Send every finished sample now, without waiting for its frame to fill."""
        return []

    def act(self, parameters: Settings) -> None:
        """Do the action that these are the parameters of."""
        self._electrodes.act(parameters)

    def impedances(self, frequency_hz: float) -> list[tuple[str, float, float]]:
        """Each channel's name, ohms and degrees."""
        return [
            (channel.name, *self._electrodes.impedance(channel.name, frequency_hz))
            for channel in self.streams()[0].channels
        ]

    def make_safe(self) -> None:
        """Stop any stimulation."""

    @abstractmethod
    def _build(self) -> None:
        """Make the circuits for `self.settings`."""

    @abstractmethod
    def _run(self) -> list[Transmission]:
        """Catch up with `now_s`."""

    @abstractmethod
    def configure(self, settings: SettingsT) -> None:
        """Take new settings from now on. Call `flush` first."""

    @abstractmethod
    def streams(self) -> tuple[Stream, ...]:
        """The streams of the present settings, with `link` last."""

    @abstractmethod
    def housekeeping(self, samples: int) -> NDArray[np.float32]:
        """The next `(samples, channels)` of the `link` stream, none of them later than `now_s`."""


class TwinDevice(Device[SettingsT]):
    """A twin with its receiver, writing to a timeline."""

    def __init__(self, twin: Twin[SettingsT], context: DeviceContext) -> None:
        self._twin, self._timeline = twin, context.timeline
        self._streams = twin.streams()
        for stream in self._streams:
            self._timeline.open(stream, start_s=context.start_s, cause=context.cause)
        self._listen()

    @abstractmethod
    def _listen(self) -> None:
        """Set the receiver up for the twin's present settings."""

    @abstractmethod
    def _receive(self, transmission: Transmission) -> None: ...

    def advance(self, until_s: float) -> None:
        twin, timeline = self._twin, self._timeline
        while twin.now_s < until_s:
            for transmission in twin.transmit(min(until_s, twin.now_s + _LONGEST_STEP_S)):
                self._receive(transmission)
            if (due := timeline.segment("link").index_at(twin.now_s) - timeline.next_index("link")) > 0:
                timeline.write("link", twin.housekeeping(due))
            for event in twin.drain_events():
                timeline.mark(event)

    def configure(self, settings: SettingsT) -> None:
        if settings == self._twin.settings:
            return
        for transmission in self._twin.flush():
            self._receive(transmission)
        self._twin.configure(settings)
        before, self._streams = self._streams, self._twin.streams()
        for stream in self._streams:
            if stream not in before:
                self._timeline.open(stream, start_s=self._segment_start_s(stream.name), cause="settings")
        self._listen()

    def _segment_start_s(self, name: str) -> float:
        """When a stream that has just changed its form begins: by default, at its next sample."""
        return self._timeline.next_time_s(name)

    def act(self, name: str, parameters: Settings) -> None:
        if isinstance(parameters, MeasureImpedance):
            values = self._twin.impedances(parameters.frequency_hz)
            self._timeline.mark(impedance_event(self._twin.now_s, parameters.frequency_hz, values))
        else:
            self._twin.act(parameters)

    def make_safe(self) -> None:
        self._twin.make_safe()

    def close(self) -> None:
        self.make_safe()

    def _declare_lost(self, before: Mapping[str, int], transmission: Transmission, cause: str) -> None:
        """Whatever fell due after the indices `before` and has not been written will never come."""
        for name, samples in transmission.samples.items():
            owed = before[name] + samples - self._timeline.next_index(name)
            self._timeline.skip(name, owed, transmission.silence or cause)

"""An open base station: one kind passes frames on, the other times pulses."""

import logging
import math
from abc import abstractmethod
from typing import Any

import numpy as np

from hw_backend.jitter_buffer import COUNTER_RESET, OVERFLOW, JitterBuffer
from hw_backend.outputs import outputs_event
from hw_backend.port import Port
from hw_backend.station import packets
from hw_backend.station.options import HOLDING_SETTING, SerialOptions
from hw_backend.stimulus import Trains
from hw_backend.vendor import Opening
from implantlab.device import Device, DeviceContext, DeviceError
from implantlab.implants import ChipSettings, FramedTelemetry, PulseTelemetry
from implantlab.implants.stimulation import Stimulate
from implantlab.implants.words import bits_of
from implantlab.settings import Settings, changes
from implantlab.signals import Event

log = logging.getLogger(__name__)

REPEAT_S = 0.5
"""The settings are sent this often. They restore a station that has restarted, and feed its watchdog."""
ANSWER_S = 2.0
APPLY_S = 0.1


class _Station(Device[Any]):
    def __init__(self, options: SerialOptions, settings: ChipSettings, context: DeviceContext) -> None:
        opening = Opening(context)
        self._options, self._timeline = options, context.timeline
        self._settings: Any = settings
        self._port = Port(
            options.port,
            "station",
            buffer_mb=options.buffer_mb,
            baudrate=options.baud_rate,
            rtscts=options.rtscts,
        )
        self._now_s, self._told_s = opening.start_s, -math.inf
        self._closed = False
        self._buffer = JitterBuffer(
            context.timeline, settings.streams(), start_s=self._now_s, cause=context.cause
        )

    @abstractmethod
    def _decode(self, data: bytes) -> None: ...

    @abstractmethod
    def _settings_packet(self) -> bytes: ...

    def advance(self, until_s: float) -> None:
        self._now_s = until_s
        data, dropped = self._port.take()
        if dropped:
            self._buffer.note_loss(OVERFLOW)
        self._decode(data)
        self._buffer.flush(until_s)
        if until_s - self._told_s >= REPEAT_S:
            self._tell()

    def _tell(self) -> None:
        self._told_s = self._now_s
        self._port.write(self._settings_packet())

    def make_safe(self) -> None:
        self._port.write(packets.packet(packets.SAFE))

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        self._buffer.release()
        try:
            self.make_safe()
        except DeviceError as error:
            if self._options.holding or self._options.stimulator:
                log.error("The outputs are left to the station's watchdog. %s", error)
                self._timeline.mark(Event(self._now_s, "outputs could not be made safe", "device"))
        finally:
            self._port.close()


class FrameStation(_Station):
    """The holding potential is first sent by the first `advance`."""

    def __init__(self, options: SerialOptions, settings: ChipSettings, context: DeviceContext) -> None:
        super().__init__(options, settings, context)
        self._framed = FramedTelemetry.among(options.implant.telemetry)
        self._parked = False
        self._driven_mv: float | None = None
        self._deaf_until_s: float | None = None
        self._listen()

    def _listen(self) -> None:
        self._receiver = self._framed.receiver(self._buffer.staged, self._settings)

    def _decode(self, data: bytes) -> None:
        if self._deaf_until_s is None:
            self._receiver.feed(bits_of(data))
        elif self._now_s >= self._deaf_until_s:
            self._deaf_until_s = None
            self._buffer.declare_lost(self._now_s, "settings")

    def _settings_packet(self) -> bytes:
        values = changes({}, self._settings.model_dump(mode="json"))
        holding, holding_mv = self._options.holding, values.pop(HOLDING_SETTING, None)
        if holding is not None:
            values["chemical.safe_holding_mv"] = holding.safe_mv
            values[HOLDING_SETTING] = holding.safe_mv if self._parked else holding_mv
        return packets.settings_packet(values)

    def _tell(self) -> None:
        super()._tell()
        if (holding := self._options.holding) is not None:
            driven_mv = None if self._parked else self._settings.chemical.holding_mv
            if driven_mv != self._driven_mv:
                self._driven_mv = driven_mv
                values = {HOLDING_SETTING: holding.safe_mv if driven_mv is None else driven_mv}
                self._timeline.mark(outputs_event(self._now_s, values, safe=self._parked))

    def configure(self, settings: Any) -> None:
        if self._options.holding is not None:
            self._options.holding.check(settings.chemical.holding_mv)
        before, self._settings, self._parked = self._settings, settings, False
        self._tell()
        if settings.streams() != before.streams():
            self._buffer.release()
            self._buffer = JitterBuffer(
                self._timeline, settings.streams(), start_s=self._now_s, cause="settings"
            )
            self._listen()
            # A frame does not say at which gain it was taken, so those still on their way are dropped.
            self._deaf_until_s = self._now_s + self._framed.frame_s(before) + APPLY_S

    def act(self, name: str, parameters: Settings) -> None:
        if name == "drive_outputs":
            self.configure(self._settings)
        else:
            super().act(name, parameters)

    def make_safe(self) -> None:
        self._parked = True
        super().make_safe()
        self._tell()


class PulseStation(_Station):
    """Each packet says which register was in force, so a change of gain falls on the right sample."""

    def __init__(self, options: SerialOptions, settings: ChipSettings, context: DeviceContext) -> None:
        super().__init__(options, settings, context)
        self._packets = packets.Packets()
        self._pulses = PulseTelemetry.among(options.implant.telemetry)
        self._receiver = self._pulses.receiver(self._buffer.staged)
        self._in_force = self._pulses.register(settings)
        self._asked = {self._in_force}
        self._differs_since_s: float | None = None
        self._last_tick: int | None = None
        self._trains = Trains(options.stimulator) if options.stimulator else None
        self._unconfirmed: list[Event] = []

    def _settings_packet(self) -> bytes:
        return packets.register_packet(self._pulses.register(self._settings))

    def _decode(self, data: bytes) -> None:
        run: list[tuple[packets.Ticks, packets.Ticks]] = []
        for kind, payload in self._packets.feed(data):
            if kind == packets.TRAIN_BEGUN and len(payload) == 8:
                self._feed(run)
                self._confirm(int.from_bytes(payload))
            elif kind == packets.PULSES and (pulses := packets.read_pulses(payload)):
                register, rises, falls = pulses
                if self._is_asked(register):
                    restarted = self._last_tick is not None and rises[0] < self._last_tick
                    if restarted or register != self._in_force:
                        self._feed(run)
                        self._turn_to(register, restarted=restarted)
                    run.append((rises, falls))
                    self._last_tick = int(rises[-1])
        self._feed(run)
        while self._unconfirmed and self._now_s - self._unconfirmed[0].time_s > ANSWER_S:
            event = self._unconfirmed.pop(0)
            self._timeline.mark(Event(event.time_s, "stimulus not confirmed", "device", data=event.data))

    def _feed(self, run: list[tuple[packets.Ticks, packets.Ticks]]) -> None:
        if run:
            rises, falls = zip(*run, strict=True)
            self._receiver.feed(np.concatenate(rises), np.concatenate(falls))
            run.clear()

    def _is_asked(self, register: int) -> bool:
        wanted = self._pulses.register(self._settings)
        if register == wanted:
            self._asked, self._differs_since_s = {wanted}, None
        elif self._differs_since_s is None:
            self._differs_since_s = self._now_s
        elif self._now_s - self._differs_since_s > ANSWER_S:
            raise DeviceError(
                f"The station on {self._options.port} keeps the register {register:#010x}, and does not take "
                f"{wanted:#010x}. Check the line to the station, and that its firmware obeys R packets."
            )
        return register in self._asked

    def _turn_to(self, register: int, *, restarted: bool) -> None:
        staged, self._in_force = self._buffer.staged, register
        stream = self._pulses.stream(register)
        if restarted or stream != staged.segment(stream.name).stream:
            cause = COUNTER_RESET if restarted else "settings"
            staged.open(stream, start_s=staged.next_time_s(stream.name), cause=cause)
        if restarted:
            self._receiver = self._pulses.receiver(staged)

    def _confirm(self, tick: int) -> None:
        if not self._unconfirmed:
            return
        event, staged = self._unconfirmed.pop(0), self._buffer.staged
        after_s = math.inf if self._last_tick is None else (tick - self._last_tick) * self._pulses.tick_s
        if abs(after_s) > ANSWER_S:
            self._timeline.mark(event)
        else:
            time_s = staged.next_time_s(staged.segments[0].stream.name) + after_s
            staged.mark(Event(time_s, event.label, event.kind, event.duration_s, event.data))

    def configure(self, settings: ChipSettings) -> None:
        self._settings, self._differs_since_s = settings, None
        self._asked.add(self._pulses.register(settings))
        self._tell()

    def act(self, name: str, parameters: Settings) -> None:
        if isinstance(parameters, Stimulate) and self._trains is not None:
            self._unconfirmed.append(self._trains.admit(parameters, self._now_s))
            self._port.write(packets.train_packet(parameters))
        else:
            super().act(name, parameters)

    def make_safe(self) -> None:
        super().make_safe()
        for event in self._trains.stop(self._now_s) if self._trains else ():
            self._timeline.mark(event)

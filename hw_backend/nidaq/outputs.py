"""The card's outputs: DACs that follow settings, the converter clock and the stimulator's trigger."""

import operator
from collections.abc import Sequence
from typing import Any

from hw_backend.nidaq.card import RESERVED, Card
from hw_backend.nidaq.options import ConverterClock, Output, Stimulator
from hw_backend.stimulus import Trains
from hw_backend.vendor import library
from implantlab.device import ActionError, DeviceError
from implantlab.implants.stimulation import Stimulate
from implantlab.settings import SettingError, Settings
from implantlab.signals import Event

_FOLLOWS = {"potential.gate_bias_v": "potential.highpass_hz"}
_TRIGGER_DELAY_S = 1e-3  # lets the current's DAC settle


def check_outputs(outputs: Sequence[Output], settings: Settings) -> None:
    for output in outputs:
        value, (low, high) = operator.attrgetter(output.setting)(settings), output.span
        if not low <= float(f"{value:.12g}") <= high:
            field = _FOLLOWS.get(output.setting, output.setting)
            raise SettingError(
                f"{output.setting} is {value:g}, but this rig's {output.channel} allows {low:g} to {high:g}. "
                f"Change {field}, or have the output's limits changed in lab.toml.",
                field=field,
                value=value,
                limit=[low, high],
            )


class Dac:
    """Opens at its safe value."""

    def __init__(
        self, card: Card, key: str, channel: str, range_v: tuple[float, float], safe_v: float
    ) -> None:
        self._card, self._what, self._safe_v = card, f"{key} ({channel})", safe_v
        with card.using(self._what):
            task = card.task(key.replace(".", "-"))
            task.ao_channels.add_ao_voltage_chan(channel, min_val=range_v[0], max_val=range_v[1])
            task.start()
            self._writer = library("nidaqmx.stream_writers", extra="ni").AnalogSingleChannelWriter(
                task.out_stream
            )
        self.make_safe()

    def write(self, volts: float) -> None:
        with self._card.using(self._what):
            self._writer.write_one_sample(volts)

    def make_safe(self) -> None:
        self.write(self._safe_v)


class Clock:
    """The converters' clock. It runs for as long as the rig does, and then rests low."""

    def __init__(self, card: Card, wiring: ConverterClock) -> None:
        self._card, self._wiring = card, wiring
        self._task: Any = None
        self._asked_hz = self._given_hz = 0.0

    def run(self, frequency_hz: float) -> float:
        """The frequency that the counter gives over the one asked for."""
        card, wiring = self._card, self._wiring
        if frequency_hz != self._asked_hz:
            if self._task is not None:
                card.discard(self._task)
            with card.using(f"converter_clock ({wiring.counter})"):
                self._task = task = card.task("clock")
                channel = task.co_channels.add_co_pulse_chan_freq(
                    wiring.counter, freq=frequency_hz, duty_cycle=0.5, idle_state=card.constants.Level.LOW
                )
                if wiring.terminal:
                    channel.co_pulse_term = wiring.terminal
                task.timing.cfg_implicit_timing(sample_mode=card.constants.AcquisitionType.CONTINUOUS)
                self._asked_hz, self._given_hz = frequency_hz, float(channel.co_pulse_freq)
                task.start()
        return self._given_hz / self._asked_hz


class Trigger:
    """A counter's train is timed by the card, and ends by itself even if this process dies."""

    def __init__(self, card: Card, wiring: Stimulator) -> None:
        self._card, self._wiring, self._trains = card, wiring, Trains(wiring)
        self._what = f"stimulator ({wiring.counter or wiring.line})"
        self._armed = False
        self._current = None
        if wiring.current_channel and wiring.ua_per_volt:
            top_v = wiring.max_current_ua / wiring.ua_per_volt
            self._current = Dac(card, "stimulator.current_channel", wiring.current_channel, (0, top_v), 0)
        with card.using(self._what):
            self._task = task = card.task("stimulator")
            if wiring.counter:
                self._channel = task.co_channels.add_co_pulse_chan_freq(
                    wiring.counter, idle_state=card.constants.Level.LOW, initial_delay=_TRIGGER_DELAY_S
                )
                if wiring.terminal:
                    self._channel.co_pulse_term = wiring.terminal
            else:
                task.do_channels.add_do_chan(wiring.line)
                task.start()
                writers = library("nidaqmx.stream_writers", extra="ni")
                self._line = writers.DigitalSingleChannelWriter(task.out_stream)
                self._line.write_one_sample_one_line(False)

    def check_counter_is_free(self) -> None:
        """On M Series and older cards a train also takes the paired counter. Reserving sends no pulse."""
        card, wiring = self._card, self._wiring
        if not wiring.counter or wiring.max_pulses == 1:
            return
        with card.using(self._what):
            finite = card.constants.AcquisitionType.FINITE
            self._task.timing.cfg_implicit_timing(sample_mode=finite, samps_per_chan=wiring.max_pulses)
            try:
                self._task.control(card.constants.TaskMode.TASK_RESERVE)
                self._task.control(card.constants.TaskMode.TASK_UNRESERVE)
            except card.daq.errors.Error as error:
                if getattr(error, "error_code", None) in RESERVED:
                    raise DeviceError(
                        f"{self._what} cannot time a train: the counter is in use, or its partner is, which "
                        "an M Series or older card needs too. Take converter_clock from another card, "
                        "or set stimulator.max_pulses to 1."
                    ) from error
                if not card.unimplemented(error):
                    raise

    def start(self, train: Stimulate, now_s: float) -> Event:
        wiring = self._wiring
        if wiring.dial_ua not in (None, train.current_ua):
            raise ActionError(
                f"current_ua is {train.current_ua:g}, but this rig's stimulator is set by hand to "
                f"{wiring.dial_ua:g}. Ask for that, or have its dial and stimulator.dial_ua changed."
            )
        self.tend(now_s)
        if self._armed:
            raise ActionError("The last train is still running. Wait for its end.")
        event = self._trains.admit(train, now_s)
        self._armed = True
        if self._current and wiring.ua_per_volt:
            self._current.write(train.current_ua / wiring.ua_per_volt)
        with self._card.using(self._what):
            if wiring.counter:
                self._channel.co_pulse_freq = train.frequency_hz
                self._channel.co_pulse_duty_cyc = 2e-6 * train.phase_us * train.frequency_hz
                finite = self._card.constants.AcquisitionType.FINITE
                self._task.timing.cfg_implicit_timing(sample_mode=finite, samps_per_chan=train.pulses)
                self._task.start()
            else:
                self._line.write_one_sample_one_line(True)
                self._line.write_one_sample_one_line(False)
        return event

    def tend(self, now_s: float) -> None:
        """Take the current back to zero once a train has ended."""
        if self._armed and not self._trains.running(now_s):
            with self._card.using(self._what):
                ended = not self._wiring.counter or self._task.is_task_done()
            if ended:
                self.stop(now_s)

    def stop(self, now_s: float) -> list[Event]:
        try:
            with self._card.using(self._what):
                if self._wiring.counter:
                    self._task.stop()
                else:
                    self._line.write_one_sample_one_line(False)
        finally:
            if self._current:
                self._current.make_safe()
        self._armed = False
        return self._trains.stop(now_s)

"""An open NI rig."""

import hashlib
import logging
import operator
import platform
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from hw_backend.jitter_buffer import JitterBuffer
from hw_backend.nidaq.card import Card
from hw_backend.nidaq.decoders import Port, converter_clock_hz, decoder_for, nominal_rate_hz, streams_of
from hw_backend.nidaq.options import Analog, NidaqOptions
from hw_backend.nidaq.outputs import Clock, Dac, Trigger, check_outputs
from hw_backend.nidaq.sampler import Sampler
from hw_backend.nidaq.watchdog import Watchdog
from hw_backend.outputs import outputs_event
from hw_backend.ttl import Edges, Input
from hw_backend.vendor import Opening
from implantlab.device import Device, DeviceContext, DeviceError
from implantlab.implants.stimulation import Stimulate
from implantlab.settings import Settings
from implantlab.signals import Event, Floats

log = logging.getLogger(__name__)

_READS_AT_ONCE = 4  # a backlog is worked off over several steps, so that commands still get through


class NidaqDevice(Device[Any]):
    """Opens with its outputs safe, and drives them from its first `advance`."""

    def __init__(self, options: NidaqOptions, settings: Settings, context: DeviceContext) -> None:
        opening, self._lab_clock = Opening(context), context.clock
        self._options, self._settings, self._timeline = options, settings, context.timeline
        owner = hashlib.sha256(f"{platform.node()} {options.model_dump_json()}".encode()).hexdigest()[:12]
        self._card = card = Card(options.server, timeout_s=options.timeout_s, owner=owner)
        self._edges = Edges(
            [
                Input(int(ttl.line.lower().rpartition("line")[2]), ttl.line, ttl.label, ttl.edge)
                for ttl in options.ttl
            ]
        )
        self._driven: dict[str, float] | None = None
        self._starting, self._closed = True, False
        try:
            self._watchdog = Watchdog(card, options)
            self._dacs = [
                Dac(card, f"outputs.{number}.channel", out.channel, (out.min_v, out.max_v), out.safe_v)
                for number, out in enumerate(options.outputs)
            ]
            self._trigger = Trigger(card, options.stimulator) if options.stimulator else None
            self._clock = Clock(card, options.converter_clock) if options.converter_clock else None
            self._set_up()
            if self._trigger is not None:
                self._trigger.check_counter_is_free()
            with card.using("input"):
                self._sampler.start()
            self._watchdog.start()
        except BaseException:
            card.close()
            raise
        self._now_s, self._now_at = opening.start_s, self._lab_clock()
        self._begin(self._now_s, context.cause)

    def _set_up(self) -> None:
        options, settings = self._options, self._settings
        self._sampler = Sampler(self._card, options, nominal_rate_hz(options, settings))
        self._speed = 1.0
        if isinstance(options.input, Analog):
            self._speed = self._sampler.rate_hz / options.input.rate_hz
        elif self._clock is not None:
            self._speed = self._clock.run(converter_clock_hz(options, settings))

    def _begin(self, start_s: float, cause: str) -> None:
        streams = streams_of(self._options, self._settings, self._speed)
        self._buffer = JitterBuffer(self._timeline, streams, start_s=start_s, cause=cause)
        self._decoder = decoder_for(self._buffer, self._options, self._settings, self._speed)

    @property
    def _present_s(self) -> float:
        """The lab's present, with the time that the card has taken since the lab last told it."""
        return self._now_s + self._lab_clock() - self._now_at

    def advance(self, until_s: float) -> None:
        self._now_s, self._now_at = until_s, self._lab_clock()
        self._watchdog_reset(until_s)
        if self._starting:
            self._drive()
        self._take_in()
        if self._trigger is not None:
            self._trigger.tend(until_s)

    def _watchdog_reset(self, now_s: float | None = None) -> None:
        """After a hang, the outputs go back to what the holder asked for, and the recording tells of it."""
        if self._watchdog.reset(now_s):
            self._timeline.mark(Event(self._now_s, "watchdog made the outputs safe", "device"))
            self._stop_stimulus()
            if self._driven:
                self._driven = None
                self._drive()

    def _take_in(self) -> None:
        sampler = self._sampler
        with self._card.using("input"):
            try:
                waiting = sampler.available()
                for _ in range(_READS_AT_ONCE):
                    if waiting:
                        volts, port = sampler.read(min(waiting, sampler.most))
                        self._decode(volts, port, waiting)
                        waiting -= len(port)
            except Exception as error:
                if not self._card.overflowed(error):
                    raise
                sampler.stop()
                sampler.start()
                self._edges.forget()
                self._decoder.overflowed(self._present_s)
        self._buffer.flush(self._now_s)

    def _decode(self, volts: Floats, port: Port, waiting: int) -> None:
        """`waiting` counts the samples from the first of these to the present."""
        fed = 0
        for sample, event in self._edges.find(port, self._now_s):
            self._decoder.feed(volts[:, fed:sample], port[fed:sample])
            time_s = self._decoder.present_s(self._now_s - (waiting - sample) / self._sampler.rate_hz)
            self._buffer.staged.mark(replace(event, time_s=time_s))
            fed = sample
        self._decoder.feed(volts[:, fed:], port[fed:])

    def configure(self, settings: Settings) -> None:
        options, before = self._options, self._settings
        check_outputs(options.outputs, settings)
        self._settings = settings
        reformed = streams_of(options, settings, self._speed) != streams_of(options, before, self._speed)
        if nominal_rate_hz(options, settings) != nominal_rate_hz(options, before) or self._clock_changed(
            before
        ):
            self._buffer.release()
            self._sampler.close()
            self._set_up()
            with self._card.using("input"):
                self._sampler.start()
            self._edges.forget()
            self._begin(self._present_s, "settings")
        elif reformed:
            self._buffer.release()
            self._begin(self._now_s, "settings")
        elif settings != before:
            self._decoder.tune(settings)
        self._watchdog_reset()
        self._drive()

    def _clock_changed(self, before: Settings) -> bool:
        clock_hz = partial(converter_clock_hz, self._options)
        return self._clock is not None and clock_hz(before) != clock_hz(self._settings)

    def _drive(self) -> None:
        self._starting = False
        outputs = self._options.outputs
        volts = {out.channel: out.volts(operator.attrgetter(out.setting)(self._settings)) for out in outputs}
        if volts and volts != self._driven:
            self._driven = volts
            for dac, level_v in zip(self._dacs, volts.values(), strict=True):
                dac.write(level_v)
            self._timeline.mark(outputs_event(self._now_s, volts, safe=False))

    def act(self, name: str, parameters: Settings) -> None:
        self._watchdog_reset()
        if isinstance(parameters, Stimulate) and self._trigger is not None:
            event = self._trigger.start(parameters, self._present_s)
            self._timeline.mark(replace(event, time_s=self._present_s))
        elif name == "drive_outputs":
            self._drive()
        else:
            super().act(name, parameters)

    def make_safe(self) -> None:
        self._starting = False
        was_driven, self._driven = self._driven, None
        with suppress(DeviceError):  # An expired watchdog refuses every write.
            self._watchdog_reset()
        # One output that fails must not keep the others live. The last one pushed is called first.
        with ExitStack() as each:
            for dac in self._dacs:
                each.callback(dac.make_safe)
            each.callback(self._stop_stimulus)
        if was_driven:
            volts = {out.channel: out.safe_v for out in self._options.outputs}
            self._timeline.mark(outputs_event(self._now_s, volts, safe=True))

    def _stop_stimulus(self) -> None:
        for event in self._trigger.stop(self._now_s) if self._trigger else ():
            self._timeline.mark(event)

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        self._buffer.release()
        try:
            self.make_safe()
        except DeviceError as error:
            log.error("The outputs could not be made safe, and may hold their last values. %s", error)
            self._timeline.mark(Event(self._now_s, "outputs could not be made safe", "device"))
        finally:
            self._card.close()

"""An open Intan rig.

RHX shuts its command port when a client leaves, and only a person can open it again. So whatever can be
mended over that connection is mended in place, and the device fails only when RHX itself is gone.
"""

import logging
from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from hw_backend.counted import CountedStreams, Run
from hw_backend.intan.blocks import COUNTER_RANGE, Blocks
from hw_backend.intan.commands import Refused
from hw_backend.intan.controller import Controller
from hw_backend.intan.impedance import measure
from hw_backend.intan.options import IntanOptions
from hw_backend.intan.stimulation import LoadStimulus, Rhs
from hw_backend.stimulus import Trains
from hw_backend.ttl import Edges, numbered_inputs
from hw_backend.vendor import Opening, in_background
from implantlab.device import ActionError, Device, DeviceContext, DeviceError
from implantlab.implants.impedance import NOT_MEASURED, MeasureImpedance, impedance_event
from implantlab.implants.stimulation import Stimulate
from implantlab.settings import Settings
from implantlab.signals import Channel, Event, Stream

log = logging.getLogger(__name__)

_VOLTS_PER_COUNT = 0.195e-6
_AUDIT_S = 1.0
_OUT_OF_STEP_S = 0.3
_MEASURING = "impedance measurement"


class IntanDevice(Device[Settings]):
    def __init__(self, options: IntanOptions, context: DeviceContext) -> None:
        opening, self._lab_clock = Opening(context), context.clock
        self._options, self._timeline = options, context.timeline
        self._controller = controller = Controller(options)
        try:
            controller.identify()
            if wrong := [ttl.line for ttl in options.ttl or () if ttl.line not in controller.lines]:
                lines = f"{controller.lines[0]} to {controller.lines[-1]}"
                raise DeviceError(
                    f"ttl has line {wrong[0]}, but this controller has {lines}. Correct lab.toml."
                )
            self._rhs = Rhs(controller, options.stimulator) if options.stimulator else None
            if self._rhs and self._rhs.armed:
                controller.stop()
                self._rhs.disarm()
            controller.choose_outputs()
            controller.connect()
            controller.start()
        except BaseException:
            controller.close()
            raise
        self._trains = Trains(options.stimulator) if options.stimulator else None
        self._edges = Edges(numbered_inputs(options.ttl, controller.lines, "DIGITAL-IN-{:02}".format))
        self._now_s = self._heard_s = self._in_step_s = self._audited_s = opening.start_s
        self._now_at = self._lab_clock()
        self._begin(context.cause)
        self._audit: Future[bool] | None = None
        self._measuring: Future[tuple[float, list[tuple[str, float, float]]]] | None = None
        self._next_counter: int | None = None
        self._own_restart = False

    def drives_outputs(self) -> bool:
        return self._rhs is not None

    def _stream(self) -> Stream:
        channels = tuple(Channel(name, "V", _VOLTS_PER_COUNT) for name in self._controller.channels)
        return Stream("potential", self._controller.rate_hz, channels, "int16", (-32768, 32767))

    def _begin(self, cause: str) -> None:
        self._blocks = Blocks(len(self._controller.channels) + bool(self._controller.digital))
        self._streams = CountedStreams(
            self._timeline, [self._stream()], start_s=self._now_s, cause=cause, modulus=COUNTER_RANGE
        )

    @property
    def _present_s(self) -> float:
        return self._now_s + self._lab_clock() - self._now_at

    def advance(self, until_s: float) -> None:
        self._now_s, self._now_at = until_s, self._lab_clock()
        connected = self._take_in()
        if self._measuring is not None:
            self._follow_measurement(self._measuring)
        elif not connected:
            self._controller.connect()
            self._note("waveform port connected again")
        elif not self._outputs_hold():
            self._restore_outputs()
        elif until_s - self._heard_s > self._options.reconnect_s:
            self._heard_s = until_s
            self._restore_outputs()
            self._controller.start()

    def _take_in(self) -> bool:
        if (received := self._controller.receive()) is None:
            return False
        runs = self._blocks.feed(received)
        newer = sum(len(run.counts) for run in runs)
        for run in runs:
            newer -= len(run.counts)
            self._write(run, newer)
        if runs:
            self._heard_s = self._now_s
        if self._blocks.in_step:
            self._in_step_s = self._now_s
        return True

    def _write(self, run: Run, newer: int) -> None:
        segment, count = self._timeline.segment("potential"), len(self._controller.channels)
        counts = (run.counts[:, :count] ^ 0x8000).view(np.int16)
        first_s = self._streams.write(Run(run.counter, counts), self._now_s, newer=newer)
        if self._timeline.segment("potential") is not segment:
            if self._rhs and not self._own_restart:  # Whoever stopped it may have uploaded another train.
                self._rhs.loaded = None
            self._own_restart = False
        if run.counter != self._next_counter:
            self._edges.forget()
        self._next_counter = (run.counter + len(counts)) % COUNTER_RANGE
        if self._controller.digital:
            for sample, event in self._edges.find(run.counts[:, count], self._now_s):
                self._timeline.mark(replace(event, time_s=first_s + sample / self._controller.rate_hz))

    def _outputs_hold(self) -> bool:
        """One channel exchanged for another leaves the blocks in step, so RHX is also asked now and then."""
        audit = self._audit
        if audit is not None and audit.done():
            self._audit = None
            if not audit.result():
                return False
        elif audit is None and self._now_s - self._audited_s >= _AUDIT_S:
            self._audited_s = self._now_s
            self._audit = in_background(self._controller.outputs_are_as_chosen)
        return self._now_s - self._in_step_s < _OUT_OF_STEP_S

    def _restore_outputs(self) -> None:
        controller, changed = self._controller, not self._blocks.in_step
        if not changed and controller.outputs_are_as_chosen():
            return
        self._timeline.mark(
            Event(
                max(0.0, self._now_s - 2 * _AUDIT_S),
                "outputs were changed in RHX: channels here may be mixed up",
                "device",
                min(self._now_s, 2 * _AUDIT_S),
            )
        )
        digital, self._audit = controller.digital, None
        controller.choose_outputs()
        if self._stream() != self._streams.streams[0] or digital != controller.digital:
            self._begin("channels changed")
        else:
            self._blocks.in_step = True
        self._in_step_s = self._now_s + _OUT_OF_STEP_S

    def _note(self, label: str, **data: str) -> None:
        self._timeline.mark(Event(self._now_s, label, "device", data=data))

    def configure(self, settings: Settings) -> None:
        """RHX holds the rate and the filters."""

    def act(self, name: str, parameters: Settings) -> None:
        if self._measuring is not None:
            raise ActionError("The rig is measuring impedances. Wait for the result.")
        if isinstance(parameters, MeasureImpedance):
            self._refuse_to_interrupt()
            self._stop(_MEASURING)
            if self._rhs:
                self._rhs.disarm()
            commands, folder = self._controller.commands, self._options.impedance_dir
            self._measuring = in_background(lambda: measure(commands, parameters.frequency_hz, folder))
        elif isinstance(parameters, Stimulate) and self._rhs and self._trains:
            self._stimulate(self._rhs, self._trains, parameters)
        else:
            super().act(name, parameters)

    def _stimulate(self, rhs: Rhs, trains: Trains, asked: Stimulate) -> None:
        trains.check(asked, self._present_s if not isinstance(asked, LoadStimulus) else None)
        train = rhs.rounded(asked)
        self._take_in()
        if not rhs.is_loaded(train):
            rhs.check_present(train)
            self._refuse_to_interrupt()
            self._stop("stimulus upload")
            rhs.load(train)
            self._start()
            if self._controller.commands.run_mode() == "stop":
                raise ActionError(
                    "RHX is not running, so it passes no train. Close any dialog that it shows."
                )
        if not isinstance(asked, LoadStimulus):
            rhs.check_ready(self._present_s)
            event = trains.admit(train, self._present_s)
            rhs.trigger(event.time_s + event.duration_s)
            self._timeline.mark(event)

    def _refuse_to_interrupt(self) -> None:
        if self._trains and self._trains.running(self._present_s):
            raise ActionError("The last train is still running. Wait for its end.")
        if self._controller.commands.run_mode() in ("record", "trigger"):
            raise ActionError(
                "This would stop RHX, which is recording to a file of its own. Set it to Run first."
            )

    def _stop(self, cause: str) -> None:
        self._controller.stop()
        self._take_in()
        self._streams.restart_cause = cause

    def _start(self) -> None:
        self._own_restart, self._heard_s = True, self._present_s
        self._controller.start()

    def _follow_measurement(self, measuring: "Future[tuple[float, list[tuple[str, float, float]]]]") -> None:
        self._streams.pause(self._now_s, _MEASURING)
        if not measuring.done():
            return
        self._measuring = None
        try:
            frequency_hz, values = measuring.result()
            kept = [value for value in values if value[0] in self._controller.channels]
            self._timeline.mark(impedance_event(self._now_s, frequency_hz, kept))
        except Refused as error:
            log.warning("%s", error)
            self._note(NOT_MEASURED, reason=str(error))
        self._start()

    def make_safe(self) -> None:
        if self._disarm():
            self._start()

    def _disarm(self) -> bool:
        if not (self._rhs and self._trains and self._rhs.armed):
            return False
        self._stop("stimulator disarmed")
        for event in self._trains.stop(self._present_s):
            self._timeline.mark(event)
        self._rhs.disarm()
        return True

    def close(self) -> None:
        try:
            self._disarm()
        except DeviceError as error:
            log.error("The stimulator could not be disarmed. %s", error)
            self._note("outputs could not be made safe")
        finally:
            self._controller.close(politely=self._measuring is None)

"""Trains of an RHS controller. Their parameters can be uploaded only while it is stopped."""

import math
from collections.abc import Iterable

from pydantic import ConfigDict

from hw_backend.intan.commands import Refused
from hw_backend.intan.controller import Controller, wait_until
from hw_backend.intan.options import Stimulator
from implantlab.device import ActionError, DeviceError
from implantlab.implants.stimulation import Stimulate

_STEPS = 255
_MOST_ROUNDING = 0.1
_UPLOAD_S = 10.0


class LoadStimulus(Stimulate):
    """Upload a train without passing it, so that the same train later starts at once and leaves no gap."""

    model_config = ConfigDict(title="Load a stimulus")


class Rhs:
    def __init__(self, controller: Controller, wiring: Stimulator) -> None:
        self._controller, self._commands, self._wiring = controller, controller.commands, wiring
        if controller.kind != "ControllerStimRecord":
            raise DeviceError(
                f"stimulator is given, but RHX runs a {controller.kind}, which has none. "
                "Leave it out of lab.toml."
            )
        self._present = controller.amplifier_channels()
        if missing := [name for name in wiring.channels if name not in self._present]:
            raise DeviceError(f"stimulator.channels has {missing[0]}, which RHX lacks. Correct lab.toml.")
        self._step_ua = float(self._commands.get("StimStepSizeMicroAmps")[0])
        self.armed = bool(self._enabled(wiring.channels))
        """Whether a channel of the rig's would answer the trigger key. A killed process leaves one so."""
        self.loaded: Stimulate | None = None

    def rounded(self, train: Stimulate) -> Stimulate:
        """What the chip can pass: never more current, longer phases or a faster train than was asked."""
        sample_us = 1e6 / self._controller.rate_hz
        if train.current_ua > _STEPS * self._step_ua:
            raise ActionError(
                f"current_ua is {train.current_ua:g}, but with its step of {self._step_ua:g} µA RHX gives "
                "at most "
                f"{_STEPS * self._step_ua:g}. Ask for less, or start RHX with a larger step."
            )
        given = {"frequency_hz": 1e6 / sample_us / math.ceil(1e6 / sample_us / train.frequency_hz - 1e-9)}
        for name, step in (("current_ua", self._step_ua), ("phase_us", sample_us)):
            asked = getattr(train, name)
            given[name] = round(math.floor(asked / step + 1e-3) * step, 3)
            if given[name] < (1 - _MOST_ROUNDING) * asked:
                raise ActionError(
                    f"{name} is {asked:g}, but this controller has steps of {step:.4g}, and would give "
                    f"{given[name]:g}. Ask for a multiple of the step."
                )
        return train.model_copy(update=given)

    def is_loaded(self, train: Stimulate) -> bool:
        if self.loaded is None or self.loaded.model_dump() != train.model_dump():
            return False
        return self._holds(train) and self._commands.run_mode() != "stop"

    def load(self, train: Stimulate) -> None:
        """Stop the controller first.

        One key fires every channel that is armed, so the others are disarmed.
        """
        channel = self._wiring.channels[train.electrode]
        self.loaded, self.armed = None, True
        others = [name for name in self._enabled(self._present) if name != channel]
        self._disable(others)
        self._commands.do(*(f"set {name} {value}" for name, value in self._parameters(train).items()))
        if not self._holds(train):
            raise DeviceError(f"RHX has not taken the stimulus for {channel}. Check that channel in RHX.")
        for name in (*others, channel):
            self._upload(name)
        self.loaded = train

    def trigger(self) -> None:
        self._commands.do("execute ManualStimTriggerPulse f1")

    def disarm(self) -> None:
        """Stop the controller first, which also ends a train."""
        self.loaded = None
        enabled = self._enabled(self._wiring.channels)
        self._disable(enabled)
        for name in enabled:
            self._upload(name)
        self.armed = False

    def _parameters(self, train: Stimulate) -> dict[str, str]:
        values = {
            "Shape": "Biphasic",
            "Polarity": "NegativeFirst",
            "Source": "KeyPressF1",
            "TriggerEdgeOrLevel": "Edge",
            "TriggerHighOrLow": "High",
            "PulseOrTrain": "PulseTrain" if train.pulses > 1 else "SinglePulse",
        }
        for phase in ("First", "Second"):
            values[f"{phase}PhaseAmplitudeMicroAmps"] = f"{train.current_ua:g}"
            values[f"{phase}PhaseDurationMicroseconds"] = f"{train.phase_us:g}"
        if train.pulses > 1:
            values["NumberOfStimPulses"] = str(train.pulses)
            values["PulseTrainPeriodMicroseconds"] = f"{1e6 / train.frequency_hz:.7g}"
        # A long refractory period, left by somebody else, would swallow triggers without a word.
        values |= {"RefractoryPeriodMicroseconds": "1000", "StimEnabled": "True"}
        return {f"{self._wiring.channels[train.electrode]}.{name}": value for name, value in values.items()}

    def _holds(self, train: Stimulate) -> bool:
        wanted = self._parameters(train)
        try:
            return all(map(_same, wanted.values(), self._commands.get(*wanted)))
        except Refused:
            return False

    def _enabled(self, channels: Iterable[str]) -> list[str]:
        names = list(channels)
        values = self._commands.get(*(f"{name}.StimEnabled" for name in names))
        return [name for name, value in zip(names, values, strict=True) if value.lower() == "true"]

    def _disable(self, channels: Iterable[str]) -> None:
        self._commands.do(*(f"set {name}.StimEnabled False" for name in channels))

    def _upload(self, channel: str) -> None:
        commands = self._commands
        commands.do(f"execute UploadStimParameters {channel}", timeout_s=_UPLOAD_S)
        wait_until(lambda: commands.get("UploadInProgress")[0].lower() == "false", "uploaded", _UPLOAD_S)


def _same(wanted: str, found: str) -> bool:
    try:
        return math.isclose(float(wanted), float(found), rel_tol=1e-4)
    except ValueError:
        return wanted.lower() == found.lower()

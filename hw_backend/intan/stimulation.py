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
_REFRACTORY_US = 1000.0
_BEFORE = ("PreStimAmpSettleMicroseconds", "PostTriggerDelayMicroseconds")
_AFTER = ("PostStimAmpSettleMicroseconds", "PostStimChargeRecovOffMicroseconds")


class LoadStimulus(Stimulate):
    """Upload a train without passing it, so that the same train later starts at once and leaves no gap."""

    model_config = ConfigDict(title="Load a stimulus")


class Rhs:
    def __init__(self, controller: Controller, wiring: Stimulator) -> None:
        self._controller, self._commands, self._wiring = controller, controller.commands, wiring
        if not controller.kind.startswith("ControllerStimRecord"):  # Older versions of RHX add "USB2".
            raise DeviceError(
                f"stimulator is given, but RHX runs a {controller.kind}, which has none. "
                "Leave it out of lab.toml."
            )
        present = controller.amplifier_channels()
        if missing := [name for name in wiring.channels if name not in present]:
            raise DeviceError(f"stimulator.channels has {missing[0]}, which RHX lacks. Correct lab.toml.")
        self._step_ua = float(self._commands.get("StimStepSizeMicroAmps")[0])
        self.armed = bool(self._enabled(wiring.channels))
        """Whether a channel of the rig's would answer the trigger key. A killed process leaves one so."""
        self.loaded: Stimulate | None = None
        self.ends_s = -math.inf
        """When the last train ends."""
        self._unknown = set(wiring.channels)
        """The chip may have these armed: RHX shows what was set, and not what was uploaded."""
        self._timing: dict[str, str] = {}
        self._refractory_us = _REFRACTORY_US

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

    def check_present(self, train: Stimulate) -> None:
        if (channel := self._wiring.channels[train.electrode]) not in self._controller.amplifier_channels():
            raise ActionError(f"RHX no longer has {channel}. Plug its headstage in, and press Rescan Ports.")

    def check_ready(self, now_s: float) -> None:
        """Until its refractory period is over, the controller ignores a trigger without a word."""
        if now_s < self.ends_s + self._refractory_us / 1e6:
            raise ActionError(
                f"The amplifier is settling for {self._refractory_us / 1000:g} ms after the last train. "
                "Try again, or shorten its amp settle and charge recovery in RHX."
            )

    def load(self, train: Stimulate) -> None:
        """Stop the controller first.

        One key fires every channel that is armed, so the others are disarmed.
        """
        channel = self._wiring.channels[train.electrode]
        self.loaded, self.armed = None, True
        self._disarm([name for name in self._controller.amplifier_channels() if name != channel])
        self._unknown.add(channel)
        self._read_timing(channel)
        self._commands.do(*(f"set {name} {value}" for name, value in self._parameters(train).items()))
        if not self._holds(train):
            raise DeviceError(f"RHX has not taken the stimulus for {channel}. Check that channel in RHX.")
        self._upload(channel)
        self.loaded = train

    def trigger(self, ends_s: float) -> None:
        self.ends_s = ends_s
        self._commands.do("execute ManualStimTriggerPulse f1")

    def disarm(self) -> None:
        """Stop the controller first, which also ends a train."""
        self.loaded = None
        self._disarm(
            [name for name in self._controller.amplifier_channels() if name in self._wiring.channels]
        )
        self.armed, self.ends_s = False, -math.inf

    def _disarm(self, channels: list[str]) -> None:
        enabled = self._enabled(channels)
        for name in (*enabled, *sorted(self._unknown.intersection(channels).difference(enabled))):
            self._commands.do(f"set {name}.StimEnabled False")
            self._upload(name)
            self._unknown.discard(name)

    def _read_timing(self, channel: str) -> None:
        """A delay that somebody left would make the train late. Their settling must end within the period."""
        found = {name: self._commands.find(f"{channel}.{name}") for name in (*_BEFORE, *_AFTER)}
        self._refractory_us = max(_REFRACTORY_US, *(float(found[name] or 0) for name in _AFTER))
        self._timing = {name: "0" for name in _BEFORE if found[name] is not None}
        self._timing["RefractoryPeriodMicroseconds"] = f"{self._refractory_us:.7g}"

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
        values |= self._timing | {"StimEnabled": "True"}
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

    def _upload(self, channel: str) -> None:
        commands = self._commands
        commands.do(f"execute UploadStimParameters {channel}", timeout_s=_UPLOAD_S)
        wait_until(lambda: commands.get("UploadInProgress")[0].lower() == "false", "uploaded", _UPLOAD_S)


def _same(wanted: str, found: str) -> bool:
    try:
        return math.isclose(float(wanted), float(found), rel_tol=1e-4)
    except ValueError:
        return wanted.lower() == found.lower()

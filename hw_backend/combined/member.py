"""One device of a combined rig, which fails and comes back without the others."""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

from hw_backend.vendor import in_background
from implantlab.device import ActionError, Device, DeviceContext, DeviceError, Driver
from implantlab.implants.impedance import IMPEDANCE
from implantlab.settings import SettingError, Settings
from implantlab.signals import Event, Item
from implantlab.timeline import Timeline

log = logging.getLogger(__name__)

_RETRY_S = 2.0
_CLOSING_S = 10.0
_Opened = tuple[Device[Any], Timeline, Settings]


class Member:
    """Opening and closing can take seconds, so they are done beside the rig's thread."""

    def __init__(self, name: str, driver: Driver[Any], settings: Settings, context: DeviceContext) -> None:
        self.name, self.driver, self.settings, self._context = name, driver, settings, context
        self.device: Device[Any] | None = None
        self.timeline = Timeline()
        self.problem: str | None = None
        self.has_outputs = self.parked = self.maybe_live = False
        self._acted = False  # An action can arm an output and leave the rig parked.
        self._retry_s = 0.0
        self._closing: Future[None] | None = None
        self._opening: Future[_Opened] | None = None
        self._begin_opening(context.start_s)

    def _begin_opening(self, start_s: float) -> None:
        def open_device(settings: Settings = self.settings) -> _Opened:
            context = replace(self._context, timeline=Timeline(), start_s=start_s)
            return self.driver.open(settings, context), context.timeline, settings

        self._opening = in_background(open_device)

    def finish_opening(self) -> None:
        """Wait for the device. If it does not open, `problem` says why."""
        if (opening := self._opening) is None:
            return
        self._opening = None
        try:
            self.device, self.timeline, settings = opening.result()
        except Exception as error:
            self._note(error)
            return
        self.problem, self.maybe_live = None, False
        self.has_outputs = not self.driver.simulated and self.device.drives_outputs()
        if settings != self.settings:
            self.try_to(lambda device: device.configure(self.settings))
        if self.parked:
            self.make_safe()

    def act(self, name: str, parameters: Settings) -> bool:
        self.parked &= name != "drive_outputs"
        self._acted |= self.device is not None
        return self.try_to(lambda device: device.act(name, parameters))

    def make_safe(self) -> None:
        self.try_to(lambda device: device.make_safe())
        self.parked, self._acted = True, False

    def reconnect(self, now_s: float) -> bool:
        """Call it at each step while the device is away. True once it is back."""
        if self._opening is not None:
            if not self._opening.done():
                return False
            self.finish_opening()
            self._retry_s = now_s + _RETRY_S
        elif self._closing is not None:
            if self._closing.done():
                self._closing, self._retry_s = None, now_s + _RETRY_S
        elif now_s >= self._retry_s:
            self._begin_opening(now_s)
        return self.device is not None

    def drain(self) -> list[Item]:
        """A device that is being closed may still be writing."""
        if self._closing is not None and not self._closing.done():
            return []
        return [
            replace(item, data=item.data | self._tags(item)) if isinstance(item, Event) else item
            for item in self.timeline.drain()
        ]

    def _tags(self, event: Event) -> dict[str, Any]:
        simulated = {"simulated": True} if self.driver.simulated and event.label == IMPEDANCE else {}
        return {"device": self.name, **simulated}

    def try_to(self, call: Callable[[Device[Any]], None]) -> bool:
        """A refusal is raised. Any other failure takes this device offline, and gives False."""
        if (device := self.device) is None:
            return False
        try:
            call(device)
        except (ActionError, SettingError):
            raise
        except Exception as error:
            self._note(error)
            self.device, self.maybe_live = None, self.has_outputs and (self._acted or not self.parked)
            self._closing = in_background(device.close)
            return False
        return True

    def _note(self, error: Exception) -> None:
        problem = str(error) if isinstance(error, DeviceError) else f"The driver failed: {error!r}."
        if problem != self.problem:
            log.warning("%s is offline: %s", self.name, problem, exc_info=not isinstance(error, DeviceError))
        self.problem = problem

    def begin_closing(self) -> None:
        if (device := self.device) is not None:
            self._closing = in_background(device.close)
        elif (opening := self._opening) is not None:
            self._closing = in_background(
                lambda: None if opening.exception() else opening.result()[0].close()
            )
        self.device = self._opening = None

    def finish_closing(self) -> None:
        try:
            if self._closing is not None:
                self._closing.result(_CLOSING_S)
        except Exception:
            log.exception("%s did not close cleanly", self.name)

"""A device that may fall silent, fail and come back, as one unbroken timeline."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from implantlab.device import ActionError, Device, DeviceContext, DeviceError, Driver, Files, PartlyFailing
from implantlab.settings import SettingError, Settings
from implantlab.signals import Event, Stream
from implantlab.timeline import Timeline
from server.worker.clock import DeviceClock
from server.worker.messages import DeviceState

log = logging.getLogger(__name__)

STALL_S = 1.5
RETRY_S = 2.0
MAX_STEP_S = 0.5
"""A simulator that has fallen behind catches up in steps this long, so that commands still get through."""


class Connection:
    """Opens the device at once, raising `DeviceError` if that fails. `clock` is monotonic, in seconds."""

    def __init__(
        self,
        driver: Driver[Any],
        settings: Settings,
        *,
        seed: int,
        files: Files,
        clock: Callable[[], float],
        first_indices: Mapping[str, int] | None = None,
    ) -> None:
        self.timeline = Timeline(first_indices)
        self.settings = settings
        self.state: DeviceState = "acquiring"
        self.problem: str | None = None
        self.time_s = 0.0
        """The present on the timeline, as of the last step."""
        self._driver = driver
        self._seed = seed
        self._files = files
        self._clock = clock
        self._device: Device[Any] | None = None
        self.opened_at = clock()
        """The reading of `clock` at time 0."""
        self._open()
        if driver.simulated and first_indices:  # It catches up, and so keeps to its session's clock.
            self._device_clock = DeviceClock(host_s=self.opened_at, device_s=0.0)
        else:
            self.opened_at = self._heard_at

    @property
    def streams(self) -> list[Stream]:
        return [segment.stream for segment in self.timeline.segments]

    @property
    def speed(self) -> float | None:
        """A real device's rate over its nominal one, measured against this machine's clock."""
        return self._device_clock.speed

    @property
    def present_s(self) -> float:
        """`time_s`, and on a real rig the time that has passed since the last step too."""
        if self._driver.simulated:
            return self.time_s
        return max(self.time_s, self._device_clock.device_time_s(self._clock()))

    @property
    def clock_s(self) -> float:
        """The present, even if a simulator has fallen behind it."""
        return self._device_clock.device_time_s(self._clock())

    def step(self, until_s: float | None = None) -> None:
        """Bring the timeline up to the present, or a simulator to `until_s`, which becomes the present."""
        now = self._clock()
        if until_s is not None:
            self.time_s, self._heard_at = until_s, now
            self._device_clock = DeviceClock(host_s=now, device_s=until_s)
            with suppress(DeviceError):
                self.use(lambda device: device.advance(until_s))
            return
        present_s = max(self.time_s, self._device_clock.device_time_s(now))
        self.time_s = min(present_s, self.time_s + MAX_STEP_S) if self._driver.simulated else present_s
        if self._device is None:
            self._wait_for_device(now)
            return
        try:
            self.use(lambda device: device.advance(self.time_s))
        except DeviceError:
            return
        self._watch(self._clock())
        if self._parts is not None and self.state == "acquiring":
            self.problem = self._parts.problem

    @property
    def unsafe(self) -> bool:
        """Whether a part of the device is away, and may have been left with live outputs."""
        return self._parts is not None and self._parts.unsafe

    def standing_events(self) -> Sequence[Event]:
        return self._device.standing_events() if self._device else ()

    def use(self, call: Callable[[Device[Any]], None]) -> None:
        """Call the device. Any failure but a refusal takes it offline, and is raised as `DeviceError`."""
        if self._device is None:
            raise DeviceError(self.problem)
        try:
            call(self._device)
        except (ActionError, SettingError):
            raise
        except Exception as error:
            self._fail(error)
            raise DeviceError(self.problem) from error

    def close(self) -> None:
        device, self._device = self._device, None
        if device is not None:
            try:
                device.close()
            except Exception:
                log.exception("The device did not close cleanly")

    def _open(self) -> None:
        context = DeviceContext(self.timeline, self._files, self._seed, self.time_s, self._clock)
        self._device = self._driver.open(self.settings, context)
        self.has_outputs = not self._driver.simulated and self._device.drives_outputs()
        self._parts = self._device if isinstance(self._device, PartlyFailing) else None
        self._heard_at = self._clock()
        self._heard_s = self._reached_s()
        self._device_clock = DeviceClock(host_s=self._heard_at, device_s=self.time_s)
        self.state, self.problem = "acquiring", None

    def _reached_s(self) -> float:
        return self.timeline.next_time_s(self.timeline.segments[0].stream.name)

    def _watch(self, now: float) -> None:
        reached_s = self._reached_s()
        if reached_s > self._heard_s:
            self._heard_s, self._heard_at = reached_s, now
            self.state, self.problem = "acquiring", None
            if not self._driver.simulated:
                self._device_clock.observe(host_s=now, device_s=reached_s)
        elif now - self._heard_at > max(STALL_S, 3 / self.timeline.segments[0].stream.rate_hz):
            self.state = "stalled"
            self.problem = "The device has stopped sending. Check its power, its clock and its cables."

    def _fail(self, error: Exception) -> None:
        problem = str(error) if isinstance(error, DeviceError) else f"The driver failed: {error!r}."
        if problem != self.problem:
            log.warning("The device is offline: %s", problem, exc_info=not isinstance(error, DeviceError))
        self.close()
        self.state, self.problem = "offline", problem
        self._retry_at = self._clock() + RETRY_S

    def _wait_for_device(self, now: float) -> None:
        for segment in self.timeline.segments:
            # One sample short of the present, where the next segment may have to begin.
            until_s = self.time_s - 1 / segment.stream.rate_hz
            self.timeline.skip_to(segment.stream.name, until_s, "device offline")
        if now >= self._retry_at:
            try:
                self._open()
            except Exception as error:
                self._fail(error)

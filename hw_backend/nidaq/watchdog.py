"""The card's own watchdog, which parks the DACs when this process dies or hangs."""

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from hw_backend.nidaq.card import Card
from hw_backend.nidaq.options import NidaqOptions
from hw_backend.vendor import library
from implantlab.device import DeviceError

log = logging.getLogger(__name__)

_EXPIRED = -200644
_RESETS_PER_TIMEOUT = 8


class Watchdog:
    """Make it before any other task: a chassis cannot reserve its watchdog beside them."""

    def __init__(self, card: Card, options: NidaqOptions) -> None:
        self._card, self._timeout_s = card, options.watchdog_s
        self._tasks: list[Any] = []
        self._due_s = 0.0
        levels = {output.channel: output.safe_v for output in options.outputs}
        if options.stimulator and options.stimulator.current_channel:
            levels[options.stimulator.current_channel] = 0.0
        devices: dict[str, dict[str, float]] = {}
        for channel, safe_v in levels.items() if options.watchdog != "off" else ():
            # A module's watchdog is that of its chassis.
            devices.setdefault(re.sub(r"Mod\d+$", "", channel.partition("/")[0]), {})[channel] = safe_v
        for device, channels in devices.items():
            with card.using(f"watchdog ({device})"):
                refusal = self._arm(device, channels)
            if refusal and options.watchdog == "required":
                raise DeviceError(
                    f"{device} has no watchdog for its analog outputs ({refusal}). Use a card that has one, "
                    'or set watchdog = "auto" in lab.toml.'
                )
            if refusal:
                log.info("%s has no watchdog for its analog outputs: %s", device, refusal)

    def _arm(self, device: str, levels: Mapping[str, float]) -> str | None:
        """Why the card refuses, if it does."""
        card, task = self._card, None
        state = library("nidaqmx.types", extra="ni").AOExpirationState
        voltage = card.constants.WatchdogAOExpirState.VOLTAGE
        try:
            task = card.watchdog_task(device, self._timeout_s)
            task.cfg_watchdog_ao_expir_states([state(name, volts, voltage) for name, volts in levels.items()])
            task.control(card.constants.TaskMode.TASK_COMMIT)
        except card.daq.errors.Error as error:
            if not isinstance(error, card.daq.DaqError) and not card.unimplemented(error):
                raise
            if task is not None:
                card.discard(task)
            return str(error).splitlines()[0]
        self._tasks.append(task)
        return None

    def start(self) -> None:
        """Call it once the slow setting up is over."""
        with self._card.using("watchdog"):
            for task in self._tasks:
                task.start()

    def reset(self, now_s: float | None = None) -> bool:
        """Put off the expiry; given the time, only now and then. True if it had already come."""
        if now_s is not None:
            if now_s < self._due_s:
                return False
            self._due_s = now_s + self._timeout_s / _RESETS_PER_TIMEOUT
        expired = False
        with self._card.using("watchdog"):
            for task in self._tasks:
                try:
                    task.reset_timer()
                except self._card.daq.DaqError as error:
                    if error.error_code != _EXPIRED:
                        raise
                    task.clear_expiration()
                    with suppress(self._card.daq.DaqError):  # Some cards have stopped it already.
                        task.stop()
                    task.start()
                    expired = True
        return expired

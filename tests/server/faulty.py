"""A real-time rig whose faults a test switches on with files, since it runs in another process."""

import multiprocessing
import os
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from implantlab.device import ActionError, Device, DeviceError, Driver
from implantlab.recording import RecordingWriter
from implantlab.settings import Settings
from implantlab.signals import Channel, Stream

STREAM = Stream("potential", 1000.0, (Channel("a", "V", 1e-6),))


class Switches:
    """`faults` are "silent", "unplugged", "hung", "clock back", "clock forward" and, after
    "slow disk", "disk stalled".

    With "holds its level", it cannot be made safe while unplugged. `output` is what the rig drives.
    """

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)
        self.lab_file = (
            '[[rigs]]\nid = "bench"\ndriver = "tests.server.faulty:FaultyDriver"\n'
            f"options = {{ folder = '{self.folder}' }}\n"
        )

    def __contains__(self, fault):
        return (self.folder / fault).exists()

    def set(self, fault):
        (self.folder / fault).touch()

    def clear(self, fault):
        (self.folder / fault).unlink(missing_ok=True)

    @property
    def pid(self):
        """Of the process that last opened the rig."""
        return int((self.folder / "pid").read_text())

    @property
    def output(self):
        return "live" if "live" in self else "safe"


class _Options(Settings):
    folder: str


def _stall_the_disk_while(switches, fault):
    """This runs in the worker, where a test could not otherwise reach."""
    sync = RecordingWriter.sync

    def stalling(writer):
        for _ in range(6000):
            if fault not in switches:
                break
            switches.set("disk is waited for")
            time.sleep(0.01)
        sync(writer)

    RecordingWriter.sync = stalling


def _step_the_wall_clock_on(switches):
    real = time.time
    time.time = lambda: real() - 3600 * ("clock back" in switches) + 7200 * ("clock forward" in switches)


class _Device(Device):
    def __init__(self, switches, context):
        self._switches, self._timeline = switches, context.timeline
        self._check_cable()
        self._segment = context.timeline.open(STREAM, start_s=context.start_s, cause=context.cause)
        self._zero = time.perf_counter() - context.start_s
        self._was_silent = False
        (draft := switches.folder / "new pid").write_text(str(os.getpid()))
        draft.replace(switches.folder / "pid")
        switches.set("open")
        switches.clear("live")
        if "slow disk" in switches:
            _stall_the_disk_while(switches, "disk stalled")

    def _check_cable(self):
        if "unplugged" in self._switches:
            raise DeviceError("The cable is out. Plug it in.")

    def advance(self, until_s):
        self._check_cable()
        for _ in range(6000):
            if "hung" not in self._switches:
                break
            time.sleep(0.01)
        now_s = time.perf_counter() - self._zero
        if "silent" in self._switches:
            self._was_silent = True
        elif self._was_silent:
            self._was_silent = False
            self._timeline.skip_to("potential", now_s, "device silent")
        else:
            indices = np.arange(self._timeline.next_index("potential"), self._segment.index_at(now_s))
            self._timeline.write("potential", (indices % 30000).astype(np.int16)[:, None])

    def configure(self, settings):
        pass

    def act(self, name, parameters):
        if name == "refuse":
            raise ActionError("This action is always refused.")
        self._switches.set("live")

    def make_safe(self):
        if "holds its level" in self._switches:
            self._check_cable()
        self._switches.clear("live")

    def close(self):
        with suppress(DeviceError):
            self.make_safe()
        self._switches.clear("open")


class FaultyDriver(Driver):
    title = "Faulty bench"
    description = "For tests."
    options_model = _Options
    settings_model = Settings
    actions = {"drive": Settings, "refuse": Settings}  # noqa: RUF012

    def __init__(self, options=None):
        super().__init__(options)
        if multiprocessing.current_process().name == "rig bench":
            _step_the_wall_clock_on(Switches(self.options.folder))

    def streams(self, settings):
        return (STREAM,)

    def open(self, settings, context):
        return _Device(Switches(self.options.folder), context)

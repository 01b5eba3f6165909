"""A stand-in for an EmStat Pico on a pseudo-terminal, written from PalmSens's MethodSCRIPT examples."""

import os
import re
import select
import threading
import time
from contextlib import suppress

import pytest

if not hasattr(os, "openpty"):
    pytest.skip("This system has no pseudo-terminals", allow_module_level=True)

SI = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1}
KNOWN = """var set_pgstat_chan set_pgstat_mode set_max_bandwidth set_range_minmax set_range set_autoranging
set_e cell_on cell_off timer_start timer_get meas_loop_ca pck_start pck_add pck_end endloop on_finished:"""


def literal(text):
    digits, prefix = re.fullmatch(r"(-?\d+)([pnum]?)", text).groups()
    return int(digits) * SI[prefix]


def encoded(value):
    prefix = next(prefix for prefix, factor in SI.items() if abs(value / factor) < 2**27)
    return f"{round(value / SI[prefix]) + 2**27:07X}{prefix or ' '}"


class EmStat:
    """Point `n` of a script, from 0, reads `n` nA.

    Points flow when a test calls `measure`, or after `play`.
    """

    def __init__(self, link):
        self.port, self._link = str(link), link
        self.cell_on, self.script, self.potential_v = False, None, None
        self.lock = threading.RLock()
        self.plug()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.unplug()

    def plug(self):
        import tty

        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        self._link.symlink_to(os.ttyname(self._slave))
        self._plugged, self._loading = True, None
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    def unplug(self):
        if self._plugged:
            self._plugged = False
            self._thread.join()
            with self.lock:
                self._link.unlink()
                os.close(self._master)
                os.close(self._slave)

    def say(self, text):
        with self.lock, suppress(OSError):
            if self._plugged:
                os.write(self._master, text.encode())

    def package(self, status=0, range_index=1):
        self.points += 1
        current = f"ba{encoded((self.points - 1) * 1e-9)},1{status:X},2{range_index:02X},40"
        return f"Peb{encoded(self.points * self.interval_s)};{current}\n"

    def measure(self, points=1, **flags):
        with self.lock:
            for _ in range(points):
                if self.script:
                    self.say(self.package(**flags))
                    if self.points * self.interval_s >= self.run_s - 1e-9:
                        self._finish()

    def fail(self, code):
        """A run-time error skips `on_finished:`."""
        with self.lock:
            self.script = None
            self.say(f"!{code}: Line 14\n")

    def play(self):
        def keep_measuring():
            while self._plugged:
                time.sleep(0.01)
                with self.lock:
                    if self.script:
                        self.measure(int((time.monotonic() - self._began) / self.interval_s) - self.points)

        threading.Thread(target=keep_measuring, daemon=True).start()

    def _finish(self):
        self.cell_on &= "cell_off" not in self.script[self.script.index("on_finished:") :]
        self.script = None
        self.say("*\n\n")

    def _listen(self):
        text = ""
        while self._plugged:
            if select.select([self._master], [], [], 0.01)[0]:
                *lines, text = (text + os.read(self._master, 4096).decode()).split("\n")
                with self.lock:
                    for line in lines:
                        self._handle(line)

    def _handle(self, line):
        if self._loading is not None:
            self._loading.append(line)
            if not line:
                script, self._loading = self._loading[:-1], None
                self._run(script)
        elif line == "Z" and self.script:
            self.say("Z\n")
            self._finish()
        elif line == "e" and not self.script:
            self._loading = []
        elif line:
            self.say(f"{line[0]}!0006\n")

    def _run(self, script):
        if any(line.split()[0] not in KNOWN.split() for line in script):
            return self.say("e!4001: Line 1, Col 1\n")
        self.say("\x13e\x11\n")
        for command, *arguments in map(str.split, script):
            self.cell_on = {"cell_on": True, "cell_off": False}.get(command, self.cell_on)
            if command == "meas_loop_ca":
                self.potential_v, self.interval_s, self.run_s = map(literal, arguments[2:])
                self.script, self.points, self._began = script, 0, time.monotonic()
                return self.say("M0007\n")
        return self.say("\n")

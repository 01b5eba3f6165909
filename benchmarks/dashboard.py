"""What the bench costs a browser: bytes received, script time for each frame drawn, and memory.

python -m benchmarks.dashboard [--minutes 10]  # long enough to judge the memory
"""

import argparse
import re
import socket
import statistics
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from playwright.sync_api import expect

from tests.browser.driving import Tab, chromium
from tests.labs import PASSWORD, ProcessLab

TARGET_KB_PER_S = 100
PROCESSED_KB_PER_S = 50
TARGET_MS = 4
FLAT_PERCENT = 5
SCROLLBACK_S = 300
"""Memory rises until the page holds this much, by design."""
OTHER_VIEWS_S = 20
SETTLING_S = 2

_COUNT_FRAMES = """
window.framesDrawn = 0;
const begin = CanvasRenderingContext2D.prototype.setTransform;
CanvasRenderingContext2D.prototype.setTransform = function (...given) {
  if (this.canvas.tabIndex === 0) window.framesDrawn++;
  return begin.apply(this, given);
};
"""


class Tally:
    """A relay between browser and lab that counts every byte going to the browser, headers included."""

    def __init__(self, port: int) -> None:
        self.received = 0
        self._port = port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        while True:
            browser, _ = self._listener.accept()
            lab = socket.create_connection(("127.0.0.1", self._port))
            for ends in ((browser, lab, False), (lab, browser, True)):
                threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source: socket.socket, sink: socket.socket, counted: bool) -> None:
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                self.received += counted * len(data)
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
        source.close()


class Reading(NamedTuple):
    time_s: float
    received: int
    frames: int
    script_s: float
    script_heap: int
    buffers: int
    nodes: int


class Probe:
    def __init__(self, tab: Tab, tally: Tally) -> None:
        self._page, self._tally = tab.page, tally
        self._tools = tab.context.new_cdp_session(tab.page)
        # The thread's own CPU time, which other work on the machine does not lengthen.
        self._tools.send("Performance.enable", {"timeDomain": "threadTicks"})

    def read(self) -> Reading:
        self._tools.send("HeapProfiler.collectGarbage")
        metrics = {
            each["name"]: each["value"] for each in self._tools.send("Performance.getMetrics")["metrics"]
        }
        heap = self._tools.send("Runtime.getHeapUsage")
        return Reading(
            time.monotonic(),
            self._tally.received,
            self._page.evaluate("window.framesDrawn"),
            metrics["ScriptDuration"],
            heap["usedSize"],
            heap.get("backingStorageSize", 0),
            int(metrics["Nodes"]),
        )

    def watch(self, seconds: float, steps: int = 1) -> list[Reading]:
        """Begins after a pause, in which the view fetches its history and fills its window."""
        self._page.wait_for_timeout(1000 * SETTLING_S)
        expect(self._page.locator(".status-line .state")).to_have_text("Live")
        self._page.wait_for_timeout(1000)
        readings = [self.read()]
        for step in range(1, steps + 1):
            self._page.wait_for_timeout(
                1000 * max(0, readings[0].time_s + seconds * step / steps - time.monotonic())
            )
            readings.append(self.read())
        return readings


def _row(view: str, readings: list[Reading], raw_bytes_per_s: float) -> tuple[float, float]:
    first, last = readings[0], readings[-1]
    seconds, frames = last.time_s - first.time_s, last.frames - first.frames
    if not frames:
        sys.exit(f"Nothing was drawn in the view {view!r}.")
    rate, script_ms = (
        (last.received - first.received) / seconds,
        1000 * (last.script_s - first.script_s) / frames,
    )
    print(
        f"| {view} | {rate / 1000:.1f} | {rate / raw_bytes_per_s:.3f} "
        f"| {script_ms:.2f} | {frames / seconds:.0f} |",
        flush=True,
    )
    return rate / 1000, script_ms


def _memory(readings: list[Reading]) -> None:
    full = [each for each in readings if each.time_s - readings[0].time_s >= SCROLLBACK_S + 25]
    if len(full) < 4:
        print(f"\nMemory is judged with --minutes 10: the scroll-back takes {SCROLLBACK_S} s to fill.")
        return
    print("\n| minute | script heap, MB | array buffers, MB | DOM nodes |\n|---|---|---|---|")
    for each in readings[::2]:
        minute = (each.time_s - readings[0].time_s) / 60
        print(f"| {minute:.1f} | {each.script_heap / 1e6:.2f} | {each.buffers / 1e6:.2f} | {each.nodes} |")
    halves = (full[: len(full) // 2], full[len(full) // 2 :])
    early, late = (statistics.mean(each.script_heap + each.buffers for each in half) for half in halves)
    percent = 100 * (late / early - 1)
    verdict = "flat" if percent < FLAT_PERCENT else "MISSED"
    print(f"\nMemory with the scroll-back full, second half over first: {percent:+.1f}%, {verdict}.")


def _open(tab: Tab, person: Any, rig: str, **settings: Any) -> float:
    person.take(rig, **settings)
    started = person.ok("POST", f"/rigs/{rig}/start")
    tab.open(f"rigs/{rig}")
    expect(tab.page.locator(".status-line .state")).to_have_text("Live")
    return float(started["bytes_per_s"])


def measure(lab: Any, tab: Tab, tally: Tally, minutes: float) -> None:
    ada = lab.person("ada", password=PASSWORD)
    tab.context.add_init_script(_COUNT_FRAMES)
    raw = _open(tab.sign_in("ada"), ada, "winer7", source={"units": 8})
    probe, briefly_s = Probe(tab, tally), min(OTHER_VIEWS_S, 40 * minutes)

    print(
        "| view | kB/s | of recording's rate | script, ms a frame | frames a second |\n|---|---|---|---|---|"
    )
    readings = probe.watch(60 * minutes, steps=max(1, round(2 * minutes)))
    kb_per_s, script_ms = _row(f"winer7 as it opens, {minutes:g} min", readings, raw)
    tab.panel("Spectrogram")
    _row("winer7 with Spectrogram", probe.watch(briefly_s), raw)
    tab.panel("Spikes")
    with_spikes, _ = _row("winer7 with Spikes", probe.watch(briefly_s), raw)
    tab.sees(re.compile(r"[1-9]\d* found"))
    tab.panel("Implant")
    tab.click("Filters")
    tab.page.locator(".popover").get_by_label("High-pass").select_option("300")
    with_filter, _ = _row("winer7 with a display filter", probe.watch(briefly_s), raw)
    expect(tab.status()).not_to_contain_text("not filtered")
    ada.ok("POST", "/rigs/winer7/stop")
    raw = _open(tab, ada, "pattern", potential={"channels": 384, "rate_hz": 30_000})
    _row("384 channels at 30 kS/s, 32 shown", probe.watch(briefly_s), raw)

    _memory(readings)
    met = kb_per_s < TARGET_KB_PER_S and script_ms < TARGET_MS
    print(
        f"Under {TARGET_KB_PER_S} kB/s and {TARGET_MS} ms a frame as it opens: {'met' if met else 'MISSED'}."
    )
    met = max(with_spikes, with_filter) < PROCESSED_KB_PER_S
    print(f"Under {PROCESSED_KB_PER_S} kB/s with spikes, and with a filter: {'met' if met else 'MISSED'}.")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.dashboard", description=__doc__)
    parser.add_argument("--minutes", type=float, default=0.1, help="how long to watch the bench as it opens")
    minutes = parser.parse_args().minutes
    with tempfile.TemporaryDirectory() as folder, ProcessLab(Path(folder)) as lab, chromium() as browser:
        print(f"Chromium {browser.version}, headless with no GPU, 1440 × 900\n", flush=True)
        tally = Tally(lab.port)
        with Tab(browser, tally.url, slow_frames=False, viewport={"width": 1440, "height": 900}) as tab:
            measure(lab, tab, tally, minutes)


if __name__ == "__main__":
    main()

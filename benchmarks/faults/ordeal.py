"""Does the faults to a real lab, and notes by its own clock when each began and ended."""

import random
import sqlite3
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import psutil

from benchmarks.harness.lab import Lab
from benchmarks.harness.processes import PATIENCE_S
from benchmarks.harness.report import Failed

CHANNELS, RATE_HZ = 8, 5000
MARK_EVERY_S = 7
_MARKS = 2000
_KILLS = ("workers", "workers", "server", "everything")
_OTHERS = ("shutdown", "locked database", "full disk")
_KILLS_TO_EACH_OTHER = 20
_LOCKED_S, _FULL_S = 35, 12


@dataclass(frozen=True)
class Fault:
    """Times are the wall clock's. The lab was `back` when it answered again, or had room again."""

    kind: str
    began: float
    back: float
    recording: float
    clock_error_s: float
    """How far the session's time then was from the wall's."""


class Ordeal:
    """A session on the rig `pattern`, and on a private one a run that makes a marker every few seconds."""

    def __init__(self, folder: Path, seed: int) -> None:
        self._folder, self._chance, self._stack = folder, random.Random(seed), ExitStack()
        self.faults: list[Fault] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def run(self, least_s: float, kills: int) -> None:
        self._begin()
        kinds = [_KILLS[number % len(_KILLS)] for number in range(kills)]
        kinds += _OTHERS * max(1, kills // _KILLS_TO_EACH_OTHER)
        self._chance.shuffle(kinds)
        for number, kind in enumerate(kinds):
            share_s = (self.zero + least_s - time.time()) / (len(kinds) - number)
            time.sleep(max(1.0, share_s * self._chance.uniform(0.1, 1.3)))
            self._suffer(kind)
            last = self.faults[-1]
            print(
                f"{number + 1} of {len(kinds)}: {kind}, down for {last.recording - last.began:.1f} s",
                flush=True,
            )
        time.sleep(max(2.0, self.zero + least_s - time.time()))
        self.ended = self.owner.call("POST", f"/sessions/{self.session}/stop")
        self.run_state = self.owner.call("GET", f"/runs/{self.run_id}")["state"]
        self.owner.call("POST", f"/runs/{self.run_id}/cancel")

    def _begin(self) -> None:
        self.lab = Lab(self._folder, self._stack, {"reserve_mb": 40})
        self.owner = self.lab.set_up()
        self._own_rig = self.owner.call("POST", "/rigs", {"model": "pattern"})["id"]
        marks = {"repeat": {"times": _MARKS, "steps": [{"wait_s": MARK_EVERY_S}, {"mark": "due"}]}}
        steps = [{"set": {"potential": {"channels": 1, "rate_hz": 500}}}, {"record": {"steps": [marks]}}]
        protocol = {"rig": self._own_rig, "resume": True, "steps": steps}
        self.run_id = self.owner.call("POST", "/runs", {"protocol": protocol})["id"]
        self.owner.take("pattern", potential={"channels": CHANNELS, "rate_hz": RATE_HZ})
        self.session = self.owner.call("POST", "/sessions", {"rig": "pattern", "resume": True})["id"]
        self.owner.call("DELETE", "/rigs/pattern/lease")
        self._until("Starting", lambda: self._state(self._own_rig) == "recording")
        self.zero = self._session_zero()

    def _suffer(self, kind: str) -> None:
        workers = [each for each in self.lab.process.children() if "spawn_main" in " ".join(_command(each))]
        began = time.time()
        if kind == "locked database":
            self._lock_database(workers)
            return
        if kind == "full disk":
            self._fill_disk()
        elif kind == "workers":
            _kill(workers)
        else:
            self.lab.process.terminate() if kind == "shutdown" else self.lab.process.kill()
            _kill(workers if kind == "everything" else [])
            self._until("Stopping", lambda: self.lab.process.status() == psutil.STATUS_ZOMBIE)
            self.lab = Lab(self._folder, self._stack, {"reserve_mb": 40})
            self.owner.base_url = f"{self.lab.url}/api/v1"  # type: ignore[assignment]
        self._recover(kind, began, time.time())

    def _lock_database(self, workers: list[psutil.Process]) -> None:
        """The workers are killed meanwhile, and must be replaced without it."""
        with closing(sqlite3.connect(self.lab.data_dir / "lab.db", timeout=PATIENCE_S)) as other:
            other.execute("BEGIN IMMEDIATE")
            time.sleep(_LOCKED_S / 2)
            began = time.time()
            _kill(workers)
            self._recover("workers, with the database locked", began, began)
            time.sleep(_LOCKED_S / 2)

    def _fill_disk(self) -> None:
        with (self._folder / "filler").open("wb", buffering=0) as filler:
            for size in (1 << 22, 512):
                with suppress(OSError):
                    while filler.write(bytes(size)):
                        pass
        time.sleep(_FULL_S)
        (self._folder / "filler").unlink()

    def _recover(self, kind: str, began: float, back: float) -> None:
        def resumed_at() -> float | None:
            events = self.lab.recording(self.session).settings_history()
            return self.zero + events[-1][0] if self.zero + events[-1][0] > began - 1 else None

        self._until(
            f"Resuming after a fault ({kind})", lambda: resumed_at() and self._state("pattern") == "recording"
        )
        recording = time.time()
        self._until(f"Resuming the run ({kind})", lambda: self._state(self._own_rig) == "recording")
        self.faults.append(Fault(kind, began, back, recording, self._session_zero() - self.zero))

    def _state(self, rig: str) -> str:
        return str(self.owner.call("GET", f"/rigs/{rig}")["state"])

    def _session_zero(self) -> float:
        """The wall clock at the session's time 0, by the promptest of a few markers."""
        readings = []
        for _ in range(3):
            marker: dict[str, Any] = self.owner.call(
                "POST", f"/sessions/{self.session}/events", {"label": "now"}
            )
            readings.append(time.time() - marker["time_s"])
        return float(min(readings))

    @staticmethod
    def _until(what: str, condition: Callable[[], object]) -> None:
        deadline = time.monotonic() + PATIENCE_S
        while not condition():
            if time.monotonic() > deadline:
                raise Failed(f"{what} took more than {PATIENCE_S:g} s.")
            time.sleep(0.1)


def _command(process: psutil.Process) -> list[str]:
    with suppress(psutil.NoSuchProcess):
        return list(process.cmdline())
    return []


def _kill(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()

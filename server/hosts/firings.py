"""A host's memory of when its rigs' rules fired, which outlasts their workers and the host itself."""

import json
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

from server.background import Background
from server.worker.firings import Firings

_SAVE_S = 0.1


class FiringLog:
    """Each rig's firings are also kept in a file of `folder`, which is written in the background."""

    def __init__(self, folder: Path, background: Background) -> None:
        self._folder = folder
        self._background = background
        self._rigs: dict[str, Firings] = {}
        self._lock = threading.Lock()

    def ago_s(self, rig: str) -> dict[str, list[float]]:
        """Call this before the rig's first `add`. It may wait for the disk."""
        if rig not in self._rigs:
            self._rigs[rig] = self._load(rig)
        with self._lock:
            return self._rigs[rig].ago_s(time.monotonic())

    def add(self, rig: str, rule: str) -> None:
        with self._lock:
            self._rigs[rig].add(rule, time.monotonic())
        self._background.soon(("firings", rig), partial(self._save, rig))

    def _load(self, rig: str) -> Firings:
        with suppress(OSError, ValueError):
            saved = json.loads((self._folder / f"{rig}.firings").read_bytes())
            return Firings(saved["ago_s"], time.monotonic() - max(0.0, time.time() - saved["at"]))
        return Firings({}, 0.0)

    def _save(self, rig: str) -> None:
        draft = self._folder / f"{rig}.firings-new"
        with suppress(OSError):  # A disk that fails is reported by the recording.
            draft.write_text(json.dumps({"ago_s": self.ago_s(rig), "at": time.time()}), encoding="utf-8")
            draft.replace(draft.with_suffix(".firings"))
        self._background.rest(_SAVE_S)

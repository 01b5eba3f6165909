"""A stored detection, as a script sees it."""

import time
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

from implantlab.client import display
from implantlab.client.connection import Connection, LabError, route

_POLL_S = 0.2


class Detection:
    """From `Session.detect` or `Client.detection`. `info` is what `GET /detections/{id}` last said."""

    def __init__(self, lab: Connection, info: dict[str, Any]) -> None:
        self.id: str = info["id"]
        self.info = info
        self._lab = lab
        self._route = route("detections", self.id)

    def __repr__(self) -> str:
        return f"<Detection {self.id} of {self.info['kind']} in {self.info['name']!r}: {self.info['state']}>"

    def _repr_html_(self) -> str:
        facts = {key: self.info[key] for key in ("id", "name", "state", "reason")}
        return display.card(f"Detection of {self.info['kind']}", facts)

    def wait(self) -> Self:
        """Return once it and its session are complete. Raises `LabError` if it ends otherwise."""
        with self._lab.bar(f"Detecting {self.info['kind']}") as show:
            while self.info["state"] in ("queued", "running"):
                show(self.info["progress"])
                time.sleep(_POLL_S)
                self.info = self._lab.patiently("GET", self._route)
        if self.info["state"] != "complete":
            raise LabError(
                f"Detection {self.id} ended as {self.info['state']}. {self.info['reason']}", 409, self.info
            )
        return self

    def cancel(self) -> None:
        self.info = self._lab.request("POST", f"{self._route}/cancel")

    def events(
        self, *, verdict: Literal["accepted", "rejected", "unreviewed"] | None = None
    ) -> list[dict[str, Any]]:
        """Those found so far, in time order."""
        return list(self._lab.pages(f"{self._route}/events", verdict=verdict))

    def judge(
        self, event_id: str, verdict: Literal["accepted", "rejected"] | None, **changes: Any
    ) -> dict[str, Any]:
        """Give or withdraw a verdict. `changes` are a new `label`, `time_s` or `duration_s`."""
        body = {"verdict": verdict, **changes}
        return dict(self._lab.request("PATCH", self._route + route("events", event_id), body))

    def add_event(self, time_s: float, **details: Any) -> dict[str, Any]:
        """Add and accept one that the detector missed. `details` are `duration_s`, `channel` and `label`."""
        return dict(self._lab.request("POST", f"{self._route}/events", {"time_s": time_s, **details}))

    def remove_event(self, event_id: str) -> None:
        """Only one that someone added."""
        self._lab.request("DELETE", self._route + route("events", event_id))

    def save_events(self, path: str | PathLike[str]) -> None:
        """Download the events and their verdicts as CSV."""
        self._lab.download(f"{self._route}/events.csv", Path(path))

    def ranking(self, *, also: Sequence[str] | None = None) -> dict[str, Any]:
        """The events ranked by what the verdicts so far have taught. `also` has other detections' ids."""
        return dict(self._lab.request("GET", f"{self._route}/ranking", also=also))

    def share(self, reviewers: Sequence[str], *, blind: bool | None = None) -> None:
        """Set who may judge the events without seeing the session. `blind` hides its subject and dates."""
        self.info = self._lab.request("PATCH", self._route, {"reviewers": reviewers, "blind": blind})

    def delete(self) -> None:
        """Its verdicts stay with the session."""
        self._lab.request("DELETE", self._route)

"""A stored detection, as a script sees it."""

import time
from typing import Any, Literal, Self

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

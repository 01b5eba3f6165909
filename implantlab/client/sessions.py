"""One session, as a script sees it."""

import json
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from implantlab import envelope_reply
from implantlab.client import display
from implantlab.client.connection import Connection, LabError, route
from implantlab.client.detections import Detection
from implantlab.client.notebooks import SessionArrays
from implantlab.formats import format_of
from implantlab.recording import Envelope
from implantlab.signals import Block, Channel, Event, Floats, Segment, Stream

_POLL_S = 0.2
_FOLLOW_S = 5.0
_VALUES_A_REQUEST = 1_000_000


class Session(SessionArrays):
    """From `Rig.record` or `Client.session`. Leaving a `with` block stops it.

    `info` is what `GET /sessions/{id}` last said. While it records, `state` and `duration_s` ask afresh.
    """

    def __init__(self, lab: Connection, info: dict[str, Any]) -> None:
        self.id: str = info["id"]
        self.info = info
        self._lab = lab
        self._route = route("sessions", self.id)

    def __repr__(self) -> str:
        length = "" if self.info["state"] == "recording" else f", {self.info['duration_s']:g} s"
        return f"<Session {self.id} {self.name!r}: {self.info['state']}{length}>"

    def _repr_html_(self) -> str:
        with suppress(LabError):  # A list leaves out the streams, and a recording grows.
            self.info = self._lab.request("GET", self._route)
        info = self.info
        facts = {
            "id": self.id,
            "state": info["state"],
            "reason": info["reason"],
            "duration": f"{info['duration_s']:g} s",
            "rig": info["rig"] and info["rig"] + " (simulated)" * info["simulated"],
            "owner": info["owner"],
            "subject": (info["subject"] or {}).get("id"),
            "tags": ", ".join(info["tags"]),
            "notes": info["notes"],
        }
        return display.card(f"Session {self.name}", facts, display.streams_table(info.get("streams", ())))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def name(self) -> str:
        return str(self.info["name"])

    @property
    def state(self) -> str:
        return str(self._current()["state"])

    @property
    def duration_s(self) -> float:
        return float(self._current()["duration_s"])

    def wait(self) -> Self:
        """Return once the session is complete. Raises `LabError` if it ends otherwise, or is cut short."""
        planned_s = self.info["planned_s"]
        with self._lab.bar(f"Recording {self.name}") as show:
            while self.info["state"] == "recording":
                show(self.info["duration_s"] / (planned_s or math.inf))
                time.sleep(1.0 if (planned_s or math.inf) - self.info["duration_s"] > 2 else _POLL_S)
                self.info = self._lab.patiently("GET", self._route, resuming=bool(self.info.get("resume")))
        state, reason = self.info["state"], self.info["reason"]
        if state != "complete" or (planned_s and reason):
            raise LabError(
                f"Session {self.id} ended as {state} after {self.info['duration_s']:g} s. {reason}",
                409,
                self.info,
            )
        return self

    def stop(self) -> None:
        self.info = self._lab.request("POST", f"{self._route}/stop")

    def mark(self, label: str, *, time_s: float | None = None, duration_s: float = 0.0) -> Event:
        """Add a marker, by default on the latest sample, which after the end is the last."""
        body = {"label": label, "time_s": time_s, "duration_s": duration_s}
        return _event(self._lab.request("POST", f"{self._route}/events", body))

    def events(self, *, kind: str | None = None) -> list[Event]:
        return [_event(fields) for fields in self._lab.pages(f"{self._route}/events", kind=kind)]

    def gaps(
        self, stream: str | None = None, *, start_s: float = 0.0, stop_s: float | None = None
    ) -> list[dict[str, Any]]:
        """Each one's `start_s`, `duration_s` and `cause`."""
        return list(self._lab.pages(f"{self._route}/gaps", stream=stream, start_s=start_s, stop_s=stop_s))

    def describe(self, **details: Any) -> None:
        """Set `name`, `notes`, `tags`, `shared`, `subject_id` or `subject`, `channels` or `montages`."""
        self.info = self._lab.request("PATCH", self._route, details)

    def blocks(
        self,
        stream: str | None = None,
        *,
        start_s: float = 0.0,
        stop_s: float | None = None,
        channels: Sequence[str] | None = None,
    ) -> Iterator[Block]:
        """A span's samples, fetched piece by piece. `missing_before` counts those in the gap before each."""
        self.info = self._lab.request("GET", self._route)
        stop_s = min(self.info["duration_s"] + 1, math.inf if stop_s is None else stop_s)
        streams = self.info["streams"]
        busiest = max(
            (each["rate_hz"] * len(s["channels"]) for s in streams for each in s["segments"]), default=1
        )
        missing = 0
        while start_s < stop_s:
            until_s = min(stop_s, start_s + _VALUES_A_REQUEST / busiest)
            span = {"stream": stream, "start_s": start_s, "stop_s": until_s, "channels": channels}
            reply = self._lab.request("GET", f"{self._route}/samples", **span)
            for piece in sorted(reply["blocks"] + reply["gaps"], key=lambda piece: piece["start"]):
                if "counts" in piece:
                    yield _block(reply["stream"], piece, missing)
                missing = missing + piece["length"] if "length" in piece else 0
            start_s = until_s

    def envelope(
        self,
        stream: str | None = None,
        *,
        points: int = 2000,
        start_s: float = 0.0,
        stop_s: float | None = None,
        channels: Sequence[str] | None = None,
    ) -> Envelope:
        """Any span's minima and maxima, at the width of a plot."""
        span = {"stream": stream, "start_s": start_s, "stop_s": stop_s, "channels": channels}
        reply = self._lab.get_preferring(
            envelope_reply.MEDIA_TYPE, f"{self._route}/envelope", points=points, **span
        )
        if isinstance(reply, bytes):
            return envelope_reply.decode(reply)[0]
        low, high = (_floats(reply[key]).T for key in ("minimum", "maximum"))
        return Envelope(tuple(Channel(**c) for c in reply["channels"]), _floats(reply["times_s"]), low, high)

    def analyse(self, analysis: str, /, **options: Any) -> dict[str, Any]:
        """One of the lab's analyses, such as `analyse("spectrum", channels=["ch0"], max_hz=40)`.

        The reply's lists of numbers come as arrays, by channel first, with NaN where no sample was.
        """
        name = analysis.replace("_", "-")
        reply = self._lab.request("GET", self._route + route("analysis", name), **options)
        records = _lists_of_records(name)
        return {key: [] if key in records and not each else _with_arrays(each) for key, each in reply.items()}

    def detect(self, kind: str = "seizures", *, wait: bool = True, **options: Any) -> Detection:
        """Store a detection over the whole session. With `wait`, return once both are complete."""
        started = self._lab.request("POST", f"{self._route}/detections", {"kind": kind, **options})
        return Detection(self._lab, started).wait() if wait else Detection(self._lab, started)

    def detections(self, *, kind: str | None = None) -> list[Detection]:
        return [
            Detection(self._lab, each) for each in self._lab.pages("/detections", session=self.id, kind=kind)
        ]

    def days(self) -> list[dict[str, Any]]:
        """For each day, the time recorded and lost, the noise and the detections."""
        return list(self._lab.request("GET", f"{self._route}/days"))

    def export(
        self,
        path: str | PathLike[str],
        *,
        format: str | None = None,
        start_s: float = 0.0,
        stop_s: float | None = None,
        streams: Sequence[str] | None = None,
        channels: Sequence[str] | None = None,
        whole_subject: bool = False,
        positions_um: Mapping[str, tuple[float, float]] | None = None,
    ) -> list[str]:
        """Download the session, in the format of the file's extension.

        A `.zip` is a BIDS data set, to which `whole_subject` adds the subject's other sessions.
        `positions_um` gives electrodes' x and y by name. Returns notices of what the format could not hold.
        """
        path = Path(path)
        span = {"start_s": start_s, "stop_s": stop_s, "streams": streams, "channels": channels}
        more = {"whole_subject": whole_subject, "positions_um": positions_um}
        choice = {"format": format or format_of(path), **span, **{k: v for k, v in more.items() if v}}
        if (notices := self._export_as_job(path, choice)) is None:
            headers = self._lab.download(f"{self._route}/export", path, **choice)
            notices = json.loads(headers["implantlab-notices"])
        return list(notices)

    def export_parts(
        self, path: str | PathLike[str], *, split: str = "hour", follow: bool = False, **options: Any
    ) -> Iterator[tuple[Path, list[str]]]:
        """Download each finished "hour" or "day" as a file, and yield its path and notices.

        The files lie beside `path` and are named after it, as `rat_2031-03-01T14+0100.edf` is after
        `rat.edf`. Those that exist are passed over. With `follow`, this goes on until the session has ended.
        The options are `export`'s `format`, `streams` and `channels`.
        """
        path = Path(path)
        while True:
            self.info = self._lab.patiently("GET", self._route)
            growing = self.info["state"] == "recording"
            for part in self._lab.pages(f"{self._route}/parts", split=split):
                target = path.with_name(f"{path.stem}_{part['name']}{path.suffix}")
                if part["finished"] and not target.exists():
                    yield (
                        target,
                        self.export(target, start_s=part["start_s"], stop_s=part["stop_s"], **options),
                    )
            if not (follow and growing):
                return
            time.sleep(_FOLLOW_S)

    def _export_as_job(self, path: Path, choice: dict[str, Any]) -> list[str] | None:
        """None if the quota has no room for it, and a direct download can give the same."""
        direct = "positions_um" not in choice
        try:
            job = self._lab.request("POST", "/exports", {"session": self.id, **choice})
        except LabError as error:
            if direct and error.problem.get("over_quota"):
                return None
            raise
        job_route = route("exports", job["id"])
        try:
            with self._lab.bar(f"Exporting {self.name}") as show:
                while job["state"] == "running":
                    show(job["progress"])
                    time.sleep(_POLL_S)
                    job = self._lab.request("GET", job_route)
            if direct and job.get("over_quota"):
                return None
            self._lab.download(f"{job_route}/file", path)
        finally:
            with suppress(LabError):  # It expires by itself.
                self._lab.request("DELETE", job_route)
        return list(job["notices"])

    def delete(self, *, permanent: bool = False) -> None:
        """Put the session in the bin. With `permanent`, delete for good one that is already there."""
        self._lab.request("DELETE", self._route, permanent=permanent)

    def restore(self) -> None:
        self.info = self._lab.request("POST", f"{self._route}/restore")

    def _current(self) -> dict[str, Any]:
        if self.info["state"] == "recording":
            self.info = self._lab.request("GET", self._route)
        return self.info


def _floats(values: Any) -> Floats:
    return np.array(values, dtype=np.float64)


def _lists_of_records(name: str) -> set[str]:
    """The fields of an analysis's result that stay lists even when empty, if it is installed here too."""
    from implantlab.analysis.registry import analyses

    if name not in analyses():
        return set()
    fields = analyses()[name].result.model_json_schema()["properties"]
    return {key for key, field in fields.items() if "$ref" in field.get("items", ())}


def _with_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_arrays(each) for key, each in value.items()}
    if isinstance(value, list):
        if not any(isinstance(each, dict | str) for each in value):
            with suppress(ValueError, TypeError):  # Rows of unequal length, or of text, make no array.
                return _floats(value)
        return [_with_arrays(each) for each in value]
    return value


def _event(fields: dict[str, Any]) -> Event:
    return Event(**{key: value for key, value in fields.items() if key in Event.__dataclass_fields__})


def _block(name: str, fields: dict[str, Any], missing_before: int) -> Block:
    channels, limits = tuple(Channel(**c) for c in fields["channels"]), fields.get("limits")
    stream = Stream(name, fields["rate_hz"], channels, fields["dtype"], limits and tuple(limits))
    segment = Segment(fields["segment"], stream, fields["start"], fields["start_s"])
    return Block(segment, fields["start"], np.array(fields["counts"], dtype=stream.dtype), missing_before)

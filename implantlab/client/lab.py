"""The client's entry."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, Self

from pydantic_core import to_json

from implantlab.client.connection import Connection, LabError, route
from implantlab.client.courses import CourseMethods
from implantlab.client.detections import Detection
from implantlab.client.files import File, packed
from implantlab.client.rigs import Rig
from implantlab.client.runs import ProtocolSource, Run, protocol_body
from implantlab.client.sessions import Session


@dataclass(frozen=True)
class Booking:
    id: str
    rig: str
    owner: str
    title: str
    start: datetime
    end: datetime


def _booking(fields: dict[str, Any]) -> Booking:
    start, end = (datetime.fromisoformat(fields[key]) for key in ("start", "end"))
    return Booking(fields["id"], fields["rig"], fields["owner"], fields["title"], start, end)


class Client(CourseMethods):
    """A lab, as one account. `url` and `token` default to IMPLANTLAB_URL and IMPLANTLAB_TOKEN.

    `ca_file` is the certificate to trust, for a lab with its own. `progress=False` hides the progress bars.
    """

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        ca_file: str | os.PathLike[str] | None = None,
        progress: bool = True,
    ) -> None:
        token = (token or os.environ.get("IMPLANTLAB_TOKEN", "")).strip()
        if not (token and token.isascii() and token.isprintable()):
            raise LabError(
                "Give an API token, or set IMPLANTLAB_TOKEN. The dashboard's Account page makes one."
            )
        url = url or os.environ.get("IMPLANTLAB_URL") or "http://127.0.0.1:8000"
        self._lab = Connection(url, token, ca_file=ca_file, progress=progress)

    def __repr__(self) -> str:
        return f"<Client of {self._lab.address}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._lab.close()

    def request(self, method: str, path: str, body: Any = None, /, **query: Any) -> Any:
        """Any route under `/api/v1`, such as `request("GET", "/audit", action="lease")`. Returns its JSON."""
        return self._lab.request(method, path, body, **query)

    def rigs(self) -> list[Rig]:
        return [Rig(self._lab, info["id"]) for info in self._lab.request("GET", "/rigs")]

    def rig(self, id: str) -> Rig:
        return Rig(self._lab, self._lab.request("GET", route("rigs", id))["id"])

    def create_rig(self, model: str | os.PathLike[str], *, name: str | None = None) -> Rig:
        """A private simulated rig. `model` is a model's name, or the path of a chip's .toml file."""
        body = {"model": os.fspath(model), "name": name}
        if Path(model).suffix.lower() == ".toml":
            content = Path(model).expanduser().read_bytes()
            utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
            body |= {"model": "twin", "chip": content.decode("utf-16" if utf16 else "utf-8-sig")}
        return Rig(self._lab, self._lab.request("POST", "/rigs", body)["id"])

    def session(self, id: str) -> Session:
        return Session(self._lab, self._lab.request("GET", route("sessions", id)))

    def sessions(
        self, search: str = "", *, rig: str | None = None, owner: str | None = None, tag: str | None = None
    ) -> Iterator[Session]:
        """Those that you may read and that match, the newest first."""
        found = self._lab.pages("/sessions", q=search, rig=rig, owner=owner, tag=tag)
        return (Session(self._lab, info) for info in found)

    def add_subject(self, name: str, **facts: Any) -> dict[str, Any]:
        """`facts` are such as `species`, `group` and `electrodes`. Its `id` is a session's `subject_id`."""
        return dict(self._lab.request("POST", "/subjects", {"name": name, **facts}))

    def subjects(self, *, group: str | None = None) -> list[dict[str, Any]]:
        """Those that you may read, by name."""
        return list(self._lab.pages("/subjects", group=group))

    def subject(self, id: str) -> dict[str, Any]:
        return dict(self._lab.request("GET", route("subjects", id)))

    def change_subject(self, id: str, /, **facts: Any) -> dict[str, Any]:
        """None clears a fact."""
        return dict(self._lab.request("PATCH", route("subjects", id), facts))

    def delete_subject(self, id: str) -> None:
        """Only one that has no sessions."""
        self._lab.request("DELETE", route("subjects", id))

    def impedances(self, *, subject_id: str | None = None, rig: str | None = None) -> list[dict[str, Any]]:
        """A subject's measurements, or else your own, the newest first."""
        return list(self._lab.pages("/impedances", subject_id=subject_id, rig=rig))

    def analyses(self) -> list[dict[str, Any]]:
        """What `Session.analyse` can do in this lab, with the options of each."""
        return list(self._lab.request("GET", "/analyses"))

    def detectors(self) -> list[dict[str, Any]]:
        """What `Session.detect` can find in this lab, with the options of each."""
        return list(self._lab.request("GET", "/detectors"))

    def detections(self, *, kind: str | None = None) -> Iterator[Detection]:
        """Those of the sessions that you may read, and those that you are to review."""
        return (Detection(self._lab, info) for info in self._lab.pages("/detections", kind=kind))

    def detection(self, id: str) -> Detection:
        return Detection(self._lab, self._lab.request("GET", route("detections", id)))

    def event_rates(self, **question: Any) -> dict[str, Any]:
        """Accepted events a day, as `subjects`, `groups` and `days`. `GET /event-rates` has the options."""
        return dict(self._lab.request("GET", "/event-rates", **question))

    def save_event_rates(self, path: str | os.PathLike[str], **question: Any) -> None:
        """Download one table of `event_rates` as CSV. `by` is "subject", "group", "day" or "hour"."""
        self._lab.download("/event-rates.csv", Path(path), **question)

    def run(
        self,
        protocol: ProtocolSource,
        *,
        rig: str | None = None,
        booking: Booking | str | None = None,
        shared: bool = False,
        wait: bool = True,
    ) -> Run:
        """Submit a protocol: a shipped one's name, a file, its text or a mapping.

        With `wait`, return once the run is complete.
        """
        slot = booking.id if isinstance(booking, Booking) else booking
        body = {"protocol": protocol_body(protocol), "rig": rig, "booking": slot, "shared": shared}
        run = Run(self._lab, self._lab.request("POST", "/runs", body))
        return run.wait() if wait else run

    def check_protocol(self, protocol: ProtocolSource, *, rig: str | None = None) -> dict[str, Any]:
        """Its `duration_s`, `sessions`, `size_bytes` and `notices`. A `LabError` names the step and line."""
        body = {"protocol": protocol_body(protocol), "rig": rig}
        return dict(self._lab.request("POST", "/protocols/check", body))

    def get_run(self, id: str) -> Run:
        return Run(self._lab, self._lab.request("GET", route("runs", id)))

    def runs(self, *, rig: str | None = None, state: str | None = None, mine: bool = False) -> Iterator[Run]:
        """Those that you may read, the newest first."""
        return (Run(self._lab, info) for info in self._lab.pages("/runs", rig=rig, state=state, mine=mine))

    def upload(
        self,
        path: str | os.PathLike[str],
        *,
        rate_hz: float | None = None,
        unit: str | None = None,
        shared: bool = False,
        corrections: Mapping[str, Any] | None = None,
    ) -> File:
        """Upload a file, a zip or a folder.

        `rate_hz` and `unit` are for a file that does not state them, and `corrections` overrule it.
        """
        options = {"rate_hz": rate_hz, "unit": unit, "shared": shared}
        data = {name: str(value) for name, value in options.items() if value is not None}
        data |= {"corrections": to_json(corrections).decode()} if corrections else {}
        with packed(Path(path)) as part:
            form = {"files": {"file": part}, "data": data}
            return File(self._lab, self._lab.request("POST", "/files", upload=form))

    def files(self) -> Iterator[File]:
        return (File(self._lab, info) for info in self._lab.pages("/files"))

    def book(self, rig: str, start: datetime, end: datetime, *, title: str = "") -> Booking:
        """A time with no zone is this computer's local time."""
        times = {"start": start.astimezone().isoformat(), "end": end.astimezone().isoformat()}
        return _booking(self._lab.request("POST", "/bookings", {"rig": rig, "title": title, **times}))

    def schedule(
        self, rig: str, start: datetime, until: datetime, *, duration_s: float, every_s: float, **more: Any
    ) -> dict[str, Any]:
        """Record repeatedly. A time with no zone is in `time_zone`, by default the lab's.

        `more` are the other fields of `POST /schedules`, such as `name`, `store` and `settings`.
        """
        times = {"start": start, "until": until, "duration_s": duration_s, "every_s": every_s}
        return dict(self._lab.request("POST", "/schedules", {"rig": rig, **times, **more}))

    def schedules(self, *, rig: str | None = None, mine: bool = False) -> list[dict[str, Any]]:
        """The newest first."""
        return list(self._lab.pages("/schedules", rig=rig, mine=mine))

    def get_schedule(self, id: str) -> dict[str, Any]:
        return dict(self._lab.request("GET", route("schedules", id)))

    def cancel_schedule(self, id: str) -> None:
        self._lab.request("DELETE", route("schedules", id))

    def alerts(self) -> Iterator[dict[str, Any]]:
        """Yours, the newest first."""
        return self._lab.pages("/alerts")

    def mark_alerts_read(self) -> None:
        self._lab.request("POST", "/alerts/read")

    def alert_settings(self, **changes: Any) -> dict[str, Any]:
        """Where your alerts go, after any `changes` to `addresses`, `mail` or `muted`."""
        settings = self._lab.request("GET", "/alerts/settings")
        if changes:
            kept = {key: settings[key] for key in ("addresses", "mail", "muted")}
            settings = self._lab.request("PUT", "/alerts/settings", kept | changes)
        return dict(settings)

    def send_test_alert(self) -> None:
        self._lab.request("POST", "/alerts/test")

    def bookings(self, *, rig: str | None = None, mine: bool = False) -> list[Booking]:
        """Those that lie ahead."""
        return [_booking(fields) for fields in self._lab.request("GET", "/bookings", rig=rig, mine=mine)]

    def cancel_booking(self, id: str) -> None:
        self._lab.request("DELETE", route("bookings", id))

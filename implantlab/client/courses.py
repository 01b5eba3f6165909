"""Courses, exercises and stored protocols, as a script sees them."""

from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any

from implantlab.client.connection import Connection, route
from implantlab.client.rigs import Rig
from implantlab.client.runs import ProtocolSource, document_body, protocol_body
from implantlab.client.sessions import Session


def _aware(moment: datetime | None) -> datetime | None:
    """A time without a zone is this computer's."""
    return moment.astimezone() if moment else None


class Exercise:
    """From `Course.exercises` or `Client.exercise`. `info` has its text, questions and protocol."""

    def __init__(self, lab: Connection, info: dict[str, Any]) -> None:
        self.id: str = info["id"]
        self.info = info
        self._lab = lab
        self._route = route("exercises", self.id)

    def __repr__(self) -> str:
        return f"<Exercise {self.id} {self.info['name']!r}>"

    def start(self) -> Rig:
        """Your own rig for it, which is the same every time."""
        return Rig(self._lab, self._lab.request("POST", f"{self._route}/start")["rig"])

    def hand_in(
        self,
        answers: Mapping[str, float | str],
        *,
        sessions: Iterable[Session | str] = (),
        plots: Iterable[Any] = (),
    ) -> dict[str, Any]:
        """`answers` are by question. A plot is a PNG file's path or a Matplotlib figure. Gives the points."""
        session_ids = [each if isinstance(each, str) else each.id for each in sessions]
        plot_ids: list[str] = []
        try:
            for number, plot in enumerate(plots, 1):
                plot_ids.append(self._add_plot(plot, number))
            body = {"answers": dict(answers), "sessions": session_ids, "plots": plot_ids}
            return dict(self._lab.request("POST", f"{self._route}/hand-ins", body))
        except Exception:
            for plot_id in plot_ids:  # Or a few refusals would use up the room for plots.
                self._lab.request("DELETE", f"{self._route}/plots/{plot_id}")
            raise

    def work(self, student: str | None = None) -> dict[str, Any]:
        """Your hand-ins and comments. An instructor names a student, and also gets their `solution`."""
        return dict(self._lab.request("GET", f"{self._route}/work", student=student))

    def download_plot(self, plot_id: str, path: str | PathLike[str]) -> Path:
        """One of a hand-in's plots, as PNG."""
        self._lab.download(self._route + route("plots", plot_id), Path(path))
        return Path(path)

    def comment(self, text: str, *, student: str | None = None) -> None:
        self._lab.request("POST", f"{self._route}/comments", {"text": text, "student": student})

    def mark(
        self, student: str, points: Mapping[str, float | None], *, extra_hand_ins: int | None = None
    ) -> None:
        """For instructors: give points by question to a student's latest hand-in."""
        body = {"student": student, "points": dict(points), "extra_hand_ins": extra_hand_ins}
        self._lab.request("PATCH", f"{self._route}/work", body)

    def change(self, **changes: Any) -> None:
        """For instructors: set `exercise`, `published` or `due_at`."""
        changes |= {"exercise": document_body(changes["exercise"])} if "exercise" in changes else {}
        changes |= {"due_at": _aware(changes["due_at"])} if "due_at" in changes else {}
        self.info = self._lab.request("PATCH", self._route, changes)

    def delete(self) -> None:
        self._lab.request("DELETE", self._route)

    def _add_plot(self, plot: Any, number: int) -> str:
        if hasattr(plot, "savefig"):
            plot.savefig(picture := BytesIO(), format="png")
            name, png = f"Figure {number}", picture.getvalue()
        else:
            name, png = Path(plot).name, Path(plot).read_bytes()
        body = {"name": name, "png": b64encode(png).decode()}
        return str(self._lab.request("POST", f"{self._route}/plots", body)["id"])


class Course:
    """From `Client.create_course`, `join_course` or `courses`. `info["join_url"]` is its link."""

    def __init__(self, lab: Connection, info: dict[str, Any]) -> None:
        self.id: str = info["id"]
        self.info = info
        self._lab = lab
        self._route = route("courses", self.id)

    def __repr__(self) -> str:
        return (
            f"<Course {self.id} {self.info['name']!r}: {self.info['students']} of {self.info['seats']} seats>"
        )

    def exercises(self) -> list[Exercise]:
        return [Exercise(self._lab, info) for info in self._lab.pages("/exercises", course=self.id)]

    def activities(self) -> list[dict[str, Any]]:
        """For instructors: its links on Moodle or Canvas, with the marks `sent`, `waiting` and `unsent`."""
        return list(self._lab.request("GET", f"{self._route}/activities"))

    def set_activity(self, activity_id: str, exercise: Exercise | str | None) -> None:
        """Choose the exercise that an activity opens, and whose marks it gets."""
        body = {"exercise": exercise.id if isinstance(exercise, Exercise) else exercise}
        self._lab.request("PATCH", self._route + route("activities", activity_id), body)

    def send_marks(self, activity_id: str) -> None:
        """Try the activity's marks that have failed now, and not at their next turn."""
        self._lab.request("POST", self._route + route("activities", activity_id, "send"))

    def add_exercise(
        self,
        exercise: ProtocolSource | None = None,
        *,
        example: str | None = None,
        published: bool = True,
        due_at: datetime | None = None,
    ) -> Exercise:
        """Your own, as a file's path, YAML text or a mapping. Or a shipped `example`, by its id."""
        body = {"course": self.id, "example": example, "published": published, "due_at": _aware(due_at)}
        own = {} if exercise is None else {"exercise": document_body(exercise)}
        return Exercise(self._lab, self._lab.request("POST", "/exercises", body | own))

    def students(self) -> list[dict[str, Any]]:
        """Each one's `name`, `rigs`, `marks` and `score`."""
        return list(self._lab.request("GET", f"{self._route}/class")["students"])

    def download_marks(self, path: str | PathLike[str]) -> Path:
        self._lab.download(f"{self._route}/marks.csv", Path(path))
        return Path(path)

    def change(self, **changes: Any) -> None:
        """Set `name`, `seats`, `link_ends_at` or `archived`."""
        changes |= {"link_ends_at": _aware(changes.get("link_ends_at"))}
        self.info = self._lab.request("PATCH", self._route, changes)

    def new_link(self, *, ends_at: datetime | None = None) -> str:
        """The old one stops working."""
        self.info = self._lab.request("POST", f"{self._route}/link", {"link_ends_at": _aware(ends_at)})
        return str(self.info["join_url"])

    def revoke_link(self) -> None:
        self._lab.request("DELETE", f"{self._route}/link")
        self.info["join_url"] = None

    def set_role(self, name: str, role: str) -> None:
        """Make someone an "instructor", or a member a "student"."""
        self._lab.request("PUT", self._route + route("members", name), {"role": role})

    def remove(self, name: str) -> None:
        self._lab.request("DELETE", self._route + route("members", name))

    def free_storage(self) -> None:
        """Delete an archived course's rigs, sessions, runs and plots for good."""
        self._lab.request("DELETE", f"{self._route}/storage")


class StoredProtocol:
    """From `Client.store_protocol` or `stored_protocols`. `Client.run` takes its `source()`."""

    def __init__(self, lab: Connection, info: dict[str, Any]) -> None:
        self.id: str = info["id"]
        self.info = info
        self._lab = lab
        self._route = route("protocols", "stored", self.id)

    def __repr__(self) -> str:
        return f"<StoredProtocol {self.id} {self.info['name']!r}: version {self.info['latest']}>"

    def source(self, version: int | None = None) -> str:
        """The text of a version, by default the latest."""
        self.info = self._lab.request("GET", self._route, version=version)
        return str(self.info["source"])

    def save(self, protocol: ProtocolSource, *, note: str = "") -> None:
        """Add a version. It is refused if there is a later one than this object has seen."""
        self.change(protocol=protocol_body(protocol), note=note, from_version=self.info["latest"])

    def change(self, **changes: Any) -> None:
        """Set `name`, `shared` or `course`."""
        self.info = self._lab.request("PATCH", self._route, changes)

    def delete(self) -> None:
        self._lab.request("DELETE", self._route)


class CourseMethods:
    """The part of `Client` that deals with courses and stored protocols."""

    _lab: Connection

    def create_course(
        self,
        name: str,
        seats: int,
        *,
        models: Sequence[str] | None = None,
        link_ends_at: datetime | None = None,
    ) -> Course:
        """You become its instructor. Each student gets a rig of each of the `models`."""
        body = {"name": name, "seats": seats, "models": models, "link_ends_at": _aware(link_ends_at)}
        return Course(self._lab, self._lab.request("POST", "/courses", body))

    def join_course(self, link: str) -> Course:
        """Take a seat with this account."""
        code = link.strip().rpartition("/")[2]
        return Course(self._lab, self._lab.request("POST", "/courses/join", {"code": code}))

    def courses(self) -> list[Course]:
        """Those that you take or teach."""
        return [Course(self._lab, info) for info in self._lab.pages("/courses")]

    def course(self, id: str) -> Course:
        return Course(self._lab, self._lab.request("GET", route("courses", id)))

    def exercise_library(self) -> dict[str, Any]:
        """The shipped exercises, and the traits that your own can hide."""
        return dict(self._lab.request("GET", "/exercises/library"))

    def check_exercise(self, exercise: ProtocolSource) -> dict[str, Any]:
        """What students would see of it. A `LabError` names the line at fault."""
        return dict(self._lab.request("POST", "/exercises/check", {"exercise": document_body(exercise)}))

    def exercise(self, id: str) -> Exercise:
        return Exercise(self._lab, self._lab.request("GET", route("exercises", id)))

    def store_protocol(
        self,
        protocol: ProtocolSource,
        *,
        name: str | None = None,
        shared: bool = False,
        course: str | None = None,
    ) -> StoredProtocol:
        """`shared` lets the whole lab read it, and `course` the members of the course with that id."""
        body = {"protocol": protocol_body(protocol), "name": name, "shared": shared, "course": course}
        return StoredProtocol(self._lab, self._lab.request("POST", "/protocols/stored", body))

    def stored_protocols(self, *, course: str | None = None) -> list[StoredProtocol]:
        """Those that you may read, the last changed first."""
        found = self._lab.pages("/protocols/stored", course=course)
        return [StoredProtocol(self._lab, info) for info in found]

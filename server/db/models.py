"""The tables. Times are seconds since 1970, UTC. A change here needs a migration."""

import secrets
from typing import TYPE_CHECKING, Any, ClassVar

from sqlalchemy import (
    JSON,
    BigInteger,
    ColumnElement,
    Double,
    ForeignKey,
    Index,
    MetaData,
    UniqueConstraint,
    text,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship


def new_id() -> str:
    return secrets.token_hex(8)


def _unique_where(name: str, condition: str, *columns: str) -> Index:
    return Index(name, *columns, unique=True, sqlite_where=text(condition), postgresql_where=text(condition))


def _index_where(name: str, condition: str, *columns: str) -> Index:
    return Index(name, *columns, sqlite_where=text(condition), postgresql_where=text(condition))


class Row(DeclarativeBase):
    type_annotation_map: ClassVar = {
        float: Double,
        dict[str, Any]: JSON(none_as_null=True),
        list[Any]: JSON(none_as_null=True),
        list[str]: JSON,
    }
    metadata = MetaData(
        naming_convention={
            "ix": "ix_%(table_name)s_%(column_0_name)s",
            "uq": "uq_%(table_name)s_%(column_0_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "pk": "pk_%(table_name)s",
        }
    )


class User(Row):
    __tablename__ = "users"

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    folded_name: Mapped[str] = mapped_column(unique=True)
    role: Mapped[str]
    password_hash: Mapped[str | None]
    disabled: Mapped[bool] = mapped_column(default=False)
    quota_bytes: Mapped[int | None] = mapped_column(BigInteger)
    created_at: Mapped[float]


class UserRow(Row):
    """A row that belongs to someone."""

    __abstract__ = True

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id, sort_order=-2)
    user_id: Mapped[int] = mapped_column(ForeignKey("users.id"), index=True, sort_order=-1)
    created_at: Mapped[float]

    if TYPE_CHECKING:
        user: Mapped[User]

    @property
    def owner(self) -> str:
        return self.user.name


class SharableRow(UserRow):
    __abstract__ = True

    name: Mapped[str]
    shared: Mapped[bool]


def _user() -> Any:
    return relationship(User, lazy="joined")


class Token(UserRow):
    """An API token, or with `kind` "cookie" a sign-in."""

    __tablename__ = "tokens"

    digest: Mapped[str] = mapped_column(unique=True)
    kind: Mapped[str]
    name: Mapped[str]
    read_only: Mapped[bool]
    expires_at: Mapped[float | None]
    used_at: Mapped[float | None]
    user: Mapped[User] = _user()


class Identity(UserRow):
    """Someone at a provider or a course platform, who signs in as `user`. `kind` is "oidc" or "lti"."""

    __tablename__ = "identities"
    __table_args__ = (UniqueConstraint("issuer", "subject", "kind"),)

    kind: Mapped[str]
    issuer: Mapped[str]
    subject: Mapped[str]
    label: Mapped[str]
    made_account: Mapped[bool]
    demoted: Mapped[bool] = mapped_column(default=False)
    """Its groups have made it a viewer, and its leases and bookings have yet to be ended."""
    user: Mapped[User] = _user()


class SignInAttempt(Row):
    """A sign-in from outside, under way. `id` and `browser` are digests of its state and its cookie."""

    __tablename__ = "sign_in_attempts"

    id: Mapped[str] = mapped_column(primary_key=True)
    kind: Mapped[str]
    browser: Mapped[str]
    details: Mapped[dict[str, Any]]
    expires_at: Mapped[float] = mapped_column(index=True)


class SigningKey(Row):
    __tablename__ = "signing_keys"

    id: Mapped[str] = mapped_column(primary_key=True)
    pem: Mapped[str]


class PlatformCourse(Row):
    """A course on a platform, which LTI calls a context, and the lab's course that it opens."""

    __tablename__ = "platform_courses"
    __table_args__ = (UniqueConstraint("issuer", "client_id", "deployment_id", "context_id"),)

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    issuer: Mapped[str]
    client_id: Mapped[str]
    deployment_id: Mapped[str]
    context_id: Mapped[str]
    course_id: Mapped[str] = mapped_column(ForeignKey("courses.id", ondelete="CASCADE"), index=True)


class Activity(Row):
    """A link in a platform's course. `line_item` is the URL of its column in the platform's gradebook."""

    __tablename__ = "activities"
    __table_args__ = (UniqueConstraint("platform_course_id", "resource_id"),)

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    platform_course_id: Mapped[str] = mapped_column(ForeignKey("platform_courses.id", ondelete="CASCADE"))
    resource_id: Mapped[str]
    name: Mapped[str]
    line_item: Mapped[str | None]
    exercise_id: Mapped[str | None] = mapped_column(ForeignKey("exercises.id", ondelete="SET NULL"))
    created_at: Mapped[float]
    place: Mapped[PlatformCourse] = relationship(lazy="joined")


class SentMark(UserRow):
    """A student's mark on its way to an activity's column. `due_at` is None once the platform has it."""

    __tablename__ = "sent_marks"
    __table_args__ = (UniqueConstraint("activity_id", "user_id"),)

    activity_id: Mapped[str] = mapped_column(ForeignKey("activities.id", ondelete="CASCADE"))
    score: Mapped[float]
    maximum: Mapped[float]
    pending: Mapped[bool]
    due_at: Mapped[float | None] = mapped_column(index=True)
    tries: Mapped[int]
    error: Mapped[str | None]
    user: Mapped[User] = _user()


class Invitation(Row):
    """A one-time link: "setup" and "invite" make an account, "reset" gives `user` a new password."""

    __tablename__ = "invitations"

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    digest: Mapped[str] = mapped_column(unique=True)
    kind: Mapped[str]
    role: Mapped[str]
    note: Mapped[str]
    user_id: Mapped[int | None] = mapped_column(ForeignKey("users.id"))
    expires_at: Mapped[float]
    user: Mapped[User | None] = _user()


class Rig(Row):
    """With a `user`, someone's private rig."""

    __tablename__ = "rigs"

    id: Mapped[str] = mapped_column(primary_key=True)
    name: Mapped[str]
    driver: Mapped[str]
    user_id: Mapped[int | None] = mapped_column(ForeignKey("users.id"), index=True)
    settings: Mapped[dict[str, Any]]
    max_hold_s: Mapped[float] = mapped_column(default=1800)
    max_recording_s: Mapped[float] = mapped_column(default=14 * 86400)
    no_show_s: Mapped[float] = mapped_column(default=600)
    epoch: Mapped[int] = mapped_column(BigInteger, default=0)
    """Rises whenever its outputs must go safe. A worker that shows another epoch has missed that."""
    host: Mapped[str | None]
    """In a cluster, the server or agent that is running it."""
    offered_by: Mapped[str | None]
    offer: Mapped[dict[str, Any] | None]
    """In a cluster, the host whose lab.toml declares it, and that declaration. A private rig whose chip
    came as a file, or which has an exercise's hidden values, has only the declaration. It is never shown."""
    created_at: Mapped[float]
    user: Mapped[User | None] = _user()
    in_course: Mapped["CourseRig | None"] = relationship(
        primaryjoin="foreign(CourseRig.id) == Rig.id", lazy="joined", viewonly=True
    )

    @property
    def exercise_id(self) -> str | None:
        return self.in_course.exercise_id if self.in_course else None


class Lease(UserRow):
    """Waiting until `granted_at` is set, then held until `ended_at` is."""

    __tablename__ = "leases"
    __table_args__ = (
        _unique_where("one_holder_a_rig", "granted_at IS NOT NULL AND ended_at IS NULL", "rig_id"),
        _unique_where("one_place_a_user", "ended_at IS NULL AND run_id IS NULL", "rig_id", "user_id"),
        _index_where("ix_leases_open", "ended_at IS NULL", "rig_id"),
    )

    rig_id: Mapped[str] = mapped_column(ForeignKey("rigs.id", ondelete="CASCADE"))
    ticket: Mapped[int]
    """The order of the queue, which equal or stepped clock readings could not give."""
    expires_at: Mapped[float]
    """0 once its owner has let go and left a recording. Renewals are kept in memory only."""
    granted_at: Mapped[float | None]
    ended_at: Mapped[float | None]
    ended_because: Mapped[str | None]
    run_id: Mapped[str | None] = mapped_column(index=True)
    """Set if the lease is a run's. Its owner may have one of their own besides."""
    user: Mapped[User] = _user()

    @property
    def claimant(self) -> int:
        """Who this is to the scheduler: a person by their id, or a run by a number that no person has."""
        return self.user_id if self.run_id is None else -self.ticket


class Booking(UserRow):
    """`state` is "booked", "claimed" (its owner came), "no_show" or "cancelled"."""

    __tablename__ = "bookings"
    __table_args__ = (
        Index("ix_bookings_due", "outcome", "starts_at"),
        Index("ix_bookings_of_rig", "rig_id", "state", "ends_at"),
    )

    rig_id: Mapped[str] = mapped_column(ForeignKey("rigs.id", ondelete="CASCADE"))
    title: Mapped[str]
    starts_at: Mapped[float]
    ends_at: Mapped[float] = mapped_column(index=True)
    state: Mapped[str]
    schedule_id: Mapped[str | None] = mapped_column(index=True)
    outcome: Mapped[str | None]
    """For a slot of a schedule: "due", and then "begun", "missed" or "cancelled"."""
    user: Mapped[User] = _user()


class Schedule(UserRow):
    """Repeated sessions. Each has a booking, and `recipe` says how to record it."""

    __tablename__ = "schedules"

    rig_id: Mapped[str] = mapped_column(ForeignKey("rigs.id", ondelete="CASCADE"))
    name: Mapped[str]
    starts_at: Mapped[float]
    until: Mapped[float]
    duration_s: Mapped[float]
    every_s: Mapped[float]
    time_zone: Mapped[str]
    recipe: Mapped[dict[str, Any]]
    cancelled: Mapped[bool] = mapped_column(default=False)
    user: Mapped[User] = _user()


_KEPT = "deleted_at IS NULL"


class Session(SharableRow):
    """The index entry of a recording folder. It outlives its rig, so `rig_id` is no foreign key."""

    __tablename__ = "sessions"
    # A row is wide, so each index has all that its queries ask about.
    __table_args__ = (
        Index("ix_sessions_of_user", "user_id", "deleted_at", "created_at", "size_bytes"),
        _index_where("ix_sessions_in_bin", "deleted_at IS NOT NULL", "created_at", "deleted_at"),
        _index_where("ix_sessions_by_time", _KEPT, "created_at", "deleted_at", "duration_s"),
        _index_where("ix_sessions_of_rig", _KEPT, "rig_id", "created_at", "deleted_at"),
        _index_where("ix_sessions_in_state", _KEPT, "state", "created_at", "deleted_at"),
        # On PostgreSQL it lacks the text, since an entry there holds under 3 kB.
        _index_where(
            "ix_sessions_search",
            _KEPT,
            *("shared", "created_at", "deleted_at", "user_id", "rig_id", "state", "search_text"),
        ),
    )

    rig_id: Mapped[str | None]
    model: Mapped[str | None]
    simulated: Mapped[bool]
    state: Mapped[str] = mapped_column(index=True)
    reason: Mapped[str | None]
    settings: Mapped[dict[str, Any]]
    notes: Mapped[str] = mapped_column(default="")
    tags: Mapped[list[str]] = mapped_column(default=list)
    subject: Mapped[dict[str, Any] | None]
    """Free-form, or with `subject_id` a copy of what is known of that subject."""
    subject_id: Mapped[str | None] = mapped_column(index=True)
    channels: Mapped[list[Any] | None]
    montages: Mapped[list[Any] | None]
    search_text: Mapped[str] = mapped_column(default="")
    planned_s: Mapped[float | None]
    duration_s: Mapped[float] = mapped_column(default=0)
    size_bytes: Mapped[int] = mapped_column(BigInteger, default=0)
    deleted_at: Mapped[float | None]
    run_id: Mapped[str | None] = mapped_column(index=True)
    host: Mapped[str | None] = mapped_column(index=True)
    """In a cluster, the server or agent that records it, until all of it is in the data folder."""
    options: Mapped[dict[str, Any] | None]
    """How it is recorded: `resume`, `pre_s`, `store`, the holder's `rules`, its `schedule` or `excerpt`."""
    user: Mapped[User] = _user()

    @property
    def resume(self) -> bool:
        return bool((self.options or {}).get("resume"))

    @property
    def schedule(self) -> str | None:
        return (self.options or {}).get("schedule")

    @property
    def excerpt_of(self) -> str | None:
        """The name of the rule that recorded it."""
        return (self.options or {}).get("excerpt")

    @classmethod
    def on_an_agent(cls) -> ColumnElement[bool]:
        return cls.host.is_not(None) & cls.host.startswith("agent.")


class Subject(SharableRow):
    """Its dates are days, written as in 2026-03-01."""

    __tablename__ = "subjects"
    __table_args__ = (UniqueConstraint("user_id", "name"),)

    species: Mapped[str | None]
    strain: Mapped[str | None]
    sex: Mapped[str | None]
    birth_date: Mapped[str | None]
    weight_g: Mapped[float | None]
    group: Mapped[str | None]
    implant_date: Mapped[str | None]
    description: Mapped[str | None]
    electrodes: Mapped[list[Any]] = mapped_column(default=list)
    user: Mapped[User] = _user()


class Impedance(UserRow):
    """One measurement of a rig's channels. It outlasts the rig."""

    __tablename__ = "impedances"

    rig: Mapped[str]
    subject_id: Mapped[str | None] = mapped_column(ForeignKey("subjects.id", ondelete="SET NULL"), index=True)
    simulated: Mapped[bool]
    frequency_hz: Mapped[float]
    channels: Mapped[list[Any]]


class RigSetup(UserRow):
    """What one person's sessions on a rig begin with."""

    __tablename__ = "rig_setups"
    __table_args__ = (UniqueConstraint("user_id", "rig_id"),)

    rig_id: Mapped[str] = mapped_column(ForeignKey("rigs.id", ondelete="CASCADE"))
    subject_id: Mapped[str | None]
    channels: Mapped[list[Any]]
    montages: Mapped[list[Any]]


class Detection(UserRow):
    """A search of a session. Its states are a run's."""

    __tablename__ = "detections"

    session_id: Mapped[str] = mapped_column(ForeignKey("sessions.id", ondelete="CASCADE"), index=True)
    kind: Mapped[str]
    options: Mapped[dict[str, Any]]
    source: Mapped[dict[str, Any]]
    """The stream, the channels by name, those that were bad, the reference and the filters."""
    software_version: Mapped[str]
    state: Mapped[str] = mapped_column(index=True)
    reason: Mapped[str | None]
    progress: Mapped[float] = mapped_column(default=0)
    found: Mapped[int] = mapped_column(default=0)
    done_s: Mapped[float] = mapped_column(default=0)
    coverage: Mapped[list[Any]] = mapped_column(default=list)
    """What it has searched: stretches of a start, a stop and the seconds of signal between them."""
    notices: Mapped[list[str]] = mapped_column(default=list)
    origin_at: Mapped[float | None]
    """The clock at the session's time 0, which an upload may not tell."""
    blind: Mapped[bool]
    ended_at: Mapped[float | None]
    session: Mapped[Session] = relationship(lazy="joined")
    reviewers: Mapped[list["Reviewer"]] = relationship(lazy="selectin", cascade="all, delete-orphan")

    @property
    def stream(self) -> str:
        return str(self.source["stream"])

    @property
    def channels(self) -> list[str]:
        return list(self.source["channels"])


class Reviewer(Row):
    __tablename__ = "reviewers"

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    detection_id: Mapped[str] = mapped_column(ForeignKey("detections.id", ondelete="CASCADE"), index=True)
    user_id: Mapped[int] = mapped_column(ForeignKey("users.id"))
    user: Mapped[User] = _user()


class Candidate(Row):
    """An event as a detector found it. Only `verdict_id` ever changes."""

    __tablename__ = "candidates"
    __table_args__ = (Index(None, "detection_id", "time_s"),)

    id: Mapped[str] = mapped_column(primary_key=True)
    detection_id: Mapped[str] = mapped_column(ForeignKey("detections.id", ondelete="CASCADE"))
    time_s: Mapped[float]
    duration_s: Mapped[float]
    channel: Mapped[str]
    label: Mapped[str]
    features: Mapped[list[Any] | None]
    verdict_id: Mapped[str | None] = mapped_column(index=True)


class Verdict(Row):
    """What a person made of an event. It belongs to the session, and outlives any detection."""

    __tablename__ = "verdicts"

    id: Mapped[str] = mapped_column(primary_key=True)
    session_id: Mapped[str] = mapped_column(ForeignKey("sessions.id", ondelete="CASCADE"), index=True)
    kind: Mapped[str]
    stream: Mapped[str]
    channel: Mapped[str]
    time_s: Mapped[float]
    duration_s: Mapped[float]
    found_time_s: Mapped[float]
    found_duration_s: Mapped[float]
    """The edges before anyone moved them."""
    label: Mapped[str]
    verdict: Mapped[str | None]
    """It is "accepted" or "rejected", or None if the event has only been moved or relabelled."""
    added: Mapped[bool]
    features: Mapped[list[Any] | None]
    reviewed_by: Mapped[str]
    reviewed_at: Mapped[float]
    detection_id: Mapped[str]
    event_id: Mapped[str]
    """The detection in which it was last changed, and the id that its event has there."""


class Run(SharableRow):
    """`state` goes from "queued" to "running", and from either to "complete", "failed" or "cancelled"."""

    __tablename__ = "runs"
    __table_args__ = (Index(None, "created_at", "user_id", "shared", "rig_id"),)

    rig_id: Mapped[str]
    booking_id: Mapped[str | None]
    state: Mapped[str] = mapped_column(index=True)
    reason: Mapped[str | None]
    protocol: Mapped[dict[str, Any]]
    source: Mapped[str | None]
    """The protocol's text, if it came as text."""
    seed: Mapped[int | None] = mapped_column(BigInteger)
    settings: Mapped[dict[str, Any] | None]
    software_version: Mapped[str]
    duration_s: Mapped[float]
    done_s: Mapped[float] = mapped_column(default=0)
    units: Mapped[dict[str, Any]] = mapped_column(default=dict)
    """Of the columns of its results, in order."""
    resumption: Mapped[dict[str, Any] | None]
    """If it resumes: the `files` that it replays, its `place` on the schedule, and what it has `missed`."""
    started_at: Mapped[float | None]
    ended_at: Mapped[float | None]
    user: Mapped[User] = _user()

    @property
    def missed(self) -> list[dict[str, Any]]:
        return list((self.resumption or {}).get("missed", ()))


class Result(Row):
    """One row of a run's results table."""

    __tablename__ = "results"

    id: Mapped[int] = mapped_column(primary_key=True)
    run_id: Mapped[str] = mapped_column(ForeignKey("runs.id"), index=True)
    cells: Mapped[dict[str, Any]]


class Upload(SharableRow):
    __tablename__ = "uploads"
    __table_args__ = (Index(None, "created_at", "user_id", "shared"),)

    size_bytes: Mapped[int] = mapped_column(BigInteger)
    summary: Mapped[dict[str, Any]]
    user: Mapped[User] = _user()


class Preset(SharableRow):
    __tablename__ = "presets"
    __table_args__ = (UniqueConstraint("user_id", "model", "name"),)

    model: Mapped[str]
    settings: Mapped[dict[str, Any]]
    user: Mapped[User] = _user()


class Course(UserRow):
    """`user` made it. `code` ends its link, and is None once that is revoked."""

    __tablename__ = "courses"

    name: Mapped[str]
    seats: Mapped[int]
    models: Mapped[list[str]]
    """Each student gets a rig of each."""
    code: Mapped[str | None] = mapped_column(unique=True)
    link_ends_at: Mapped[float]
    archived_at: Mapped[float | None]
    user: Mapped[User] = _user()


class Enrolment(UserRow):
    """`role` is "student" or "instructor". A `guest` has an account because of this course."""

    __tablename__ = "enrolments"
    __table_args__ = (UniqueConstraint("course_id", "user_id"),)

    course_id: Mapped[str] = mapped_column(ForeignKey("courses.id"))
    role: Mapped[str]
    guest: Mapped[bool]
    removed_at: Mapped[float | None]
    user: Mapped[User] = _user()


class CourseRig(UserRow):
    """Marks the private rig of the same id as a course's. It outlives the rig, as the rig's sessions do."""

    __tablename__ = "course_rigs"

    course_id: Mapped[str] = mapped_column(ForeignKey("courses.id"), index=True)
    exercise_id: Mapped[str | None] = mapped_column(index=True)


class Exercise(Row):
    __tablename__ = "exercises"

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    course_id: Mapped[str] = mapped_column(ForeignKey("courses.id"), index=True)
    name: Mapped[str]
    source: Mapped[str]
    published: Mapped[bool]
    due_at: Mapped[float | None]
    created_at: Mapped[float]


class Assignment(UserRow):
    """One person's work on an exercise, with the values that were drawn for them."""

    __tablename__ = "assignments"
    __table_args__ = (UniqueConstraint("exercise_id", "user_id"),)

    exercise_id: Mapped[str] = mapped_column(ForeignKey("exercises.id", ondelete="CASCADE"))
    hidden: Mapped[dict[str, Any]]
    extra_hand_ins: Mapped[int] = mapped_column(default=0)
    hand_ins: Mapped[list["HandIn"]] = relationship(lazy="selectin", order_by="HandIn.number")
    user: Mapped[User] = _user()


class HandIn(Row):
    """`points` are those that an instructor gave, by question. All others follow from `answers`."""

    __tablename__ = "hand_ins"

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    assignment_id: Mapped[str] = mapped_column(ForeignKey("assignments.id", ondelete="CASCADE"), index=True)
    number: Mapped[int]
    answers: Mapped[dict[str, Any]]
    points: Mapped[dict[str, Any]]
    sessions: Mapped[list[str]]
    plots: Mapped[list[str]]
    created_at: Mapped[float]


class HandedSession(Row):
    """Lets a course's instructors read a session, wherever it was recorded."""

    __tablename__ = "handed_sessions"
    __table_args__ = (UniqueConstraint("course_id", "session_id"),)

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    course_id: Mapped[str] = mapped_column(ForeignKey("courses.id"))
    session_id: Mapped[str] = mapped_column(ForeignKey("sessions.id", ondelete="CASCADE"), index=True)


class Plot(Row):
    __tablename__ = "plots"

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    assignment_id: Mapped[str] = mapped_column(ForeignKey("assignments.id", ondelete="CASCADE"), index=True)
    name: Mapped[str]
    png: Mapped[bytes] = mapped_column(deferred=True)
    created_at: Mapped[float]


class Comment(UserRow):
    __tablename__ = "comments"

    assignment_id: Mapped[str] = mapped_column(ForeignKey("assignments.id", ondelete="CASCADE"), index=True)
    text: Mapped[str]
    user: Mapped[User] = _user()


class StoredProtocol(SharableRow):
    """With `course_id`, that course's members can read it."""

    __tablename__ = "stored_protocols"

    course_id: Mapped[str | None] = mapped_column(ForeignKey("courses.id"))
    latest: Mapped[int]
    changed_at: Mapped[float]
    user: Mapped[User] = _user()


class ProtocolVersion(Row):
    """It never changes."""

    __tablename__ = "protocol_versions"
    __table_args__ = (UniqueConstraint("protocol_id", "number"),)

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    protocol_id: Mapped[str] = mapped_column(ForeignKey("stored_protocols.id", ondelete="CASCADE"))
    number: Mapped[int]
    source: Mapped[str] = mapped_column(deferred=True)
    note: Mapped[str]
    created_at: Mapped[float]


class LogEntry(Row):
    """A line of a rig's log. `detail` and `session_id` are for `user` and the admins."""

    __tablename__ = "rig_log"

    id: Mapped[int] = mapped_column(primary_key=True)
    rig_id: Mapped[str] = mapped_column(index=True)
    at: Mapped[float] = mapped_column(index=True)
    kind: Mapped[str]
    message: Mapped[str]
    detail: Mapped[str]
    user_id: Mapped[int | None] = mapped_column(ForeignKey("users.id"))
    session_id: Mapped[str | None]


class Alert(Row):
    """Repeats of one kind, rig, user and `subject` share a row. `pending` are the addresses still owed it."""

    __tablename__ = "alerts"

    id: Mapped[str] = mapped_column(primary_key=True)
    at: Mapped[float] = mapped_column(index=True)
    last_at: Mapped[float]
    count: Mapped[int]
    kind: Mapped[str]
    rig_id: Mapped[str | None]
    user_id: Mapped[int | None] = mapped_column(ForeignKey("users.id"), index=True)
    subject: Mapped[str]
    message: Mapped[str]
    pending: Mapped[list[str]]


class AlertChoice(Row):
    """Where someone's alerts go, and up to when they have read them in the dashboard."""

    __tablename__ = "alert_choices"

    id: Mapped[int] = mapped_column(ForeignKey("users.id"), primary_key=True, autoincrement=False)
    addresses: Mapped[list[str]]
    mail: Mapped[str | None]
    muted: Mapped[list[str]]
    read_at: Mapped[float]


class Leader(Row):
    """Its one row names the server that leads a cluster."""

    __tablename__ = "leader"

    id: Mapped[int] = mapped_column(primary_key=True)
    host: Mapped[str | None]
    term: Mapped[int] = mapped_column(BigInteger)
    touches: Mapped[int] = mapped_column(BigInteger)


class AuditEntry(Row):
    """`user` is a name, or None where the lab or its command line acted."""

    __tablename__ = "audit"
    __table_args__ = (Index(None, "action", "id"),)

    id: Mapped[int] = mapped_column(primary_key=True)
    at: Mapped[float]
    user: Mapped[str | None] = mapped_column(index=True)
    action: Mapped[str]
    target: Mapped[str] = mapped_column(index=True)
    detail: Mapped[dict[str, Any]]

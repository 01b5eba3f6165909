"""The tables. Times are seconds since 1970, UTC. A change here needs a migration."""

from server.db.models.accounts import AuditEntry, Invitation, Token
from server.db.models.alerts import Alert, AlertChoice, LogEntry
from server.db.models.base import Row, SharableRow, User, UserRow, new_id
from server.db.models.courses import (
    Assignment,
    Comment,
    Course,
    CourseRig,
    Enrolment,
    Exercise,
    HandedSession,
    HandIn,
    Plot,
)
from server.db.models.review import Candidate, Detection, Reviewer, Verdict
from server.db.models.rigs import Booking, Leader, Lease, Preset, Rig, Schedule
from server.db.models.runs import ProtocolVersion, Result, Run, StoredProtocol
from server.db.models.sessions import Impedance, RigSetup, Session, Subject, Upload
from server.db.models.signon import Activity, Identity, PlatformCourse, SentMark, SignInAttempt, SigningKey

__all__ = [
    "Activity",
    "Alert",
    "AlertChoice",
    "Assignment",
    "AuditEntry",
    "Booking",
    "Candidate",
    "Comment",
    "Course",
    "CourseRig",
    "Detection",
    "Enrolment",
    "Exercise",
    "HandIn",
    "HandedSession",
    "Identity",
    "Impedance",
    "Invitation",
    "Leader",
    "Lease",
    "LogEntry",
    "PlatformCourse",
    "Plot",
    "Preset",
    "ProtocolVersion",
    "Result",
    "Reviewer",
    "Rig",
    "RigSetup",
    "Row",
    "Run",
    "Schedule",
    "SentMark",
    "Session",
    "SharableRow",
    "SignInAttempt",
    "SigningKey",
    "StoredProtocol",
    "Subject",
    "Token",
    "Upload",
    "User",
    "UserRow",
    "Verdict",
    "new_id",
]

"""Who may do what with a detection. It goes by the session, and by the reviewers that its owner has named."""

from typing import Literal

from sqlalchemy import ColumnElement, or_, select

from server.context import Caller, visible
from server.db import Tx
from server.db.models import Detection, Reviewer, Session
from server.errors import Forbidden, NotFound


def readable(caller: Caller) -> ColumnElement[bool]:
    """For a query that joins each detection to its session."""
    asked = Detection.reviewers.any(Reviewer.user_id == caller.id) & Session.deleted_at.is_(None)
    return or_(visible(Session, caller), asked)


def may_change(caller: Caller, detection: Detection) -> bool:
    return caller.admin or (caller.role == "member" and detection.session.user_id == caller.id)


def may_review(caller: Caller, detection: Detection) -> bool:
    asked = caller.role != "viewer" and any(each.user_id == caller.id for each in detection.reviewers)
    return asked or may_change(caller, detection)


def find_detection(
    tx: Tx, caller: Caller, detection_id: str, *, to: Literal["read", "review", "change"] = "read"
) -> Detection:
    detection = tx.scalar(
        select(Detection).join(Session).where(Detection.id == detection_id, readable(caller))
    )
    if detection is None:
        raise NotFound(
            f"There is no detection {detection_id!r} that you can see. Check its id, or ask to review it."
        )
    if to == "review" and not may_review(caller, detection):
        raise Forbidden("You can only read this detection. Ask the session's owner to make you its reviewer.")
    if to == "change" and not may_change(caller, detection):
        raise Forbidden("Only the session's owner or an admin can change its detections.")
    return detection

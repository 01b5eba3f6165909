"""The catalogue of detections: starting, finding, cancelling and deleting them, and their reviewers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from sqlalchemy import case, delete, func, select, true

from implantlab.analysis import AnalysisError
from implantlab.analysis.bad_channels import without_bad
from implantlab.analysis.options import Input
from implantlab.recording import Recording
from server.accounts.users import Accounts
from server.context import Caller, Context, find
from server.db import Tx
from server.db.models import Detection, Reviewer, Session
from server.errors import Conflict, Invalid, NotFound, TooMany
from server.review.access import find_detection, readable
from server.review.counts import count_events
from server.review.runner import UNFINISHED, Runner
from server.review.scanning import Scan
from server.sessions.catalogue import Sessions

MAX_UNFINISHED = 500
"""For each account."""
MAX_OF_A_SESSION = 50


@dataclass(kw_only=True)
class Detections:
    context: Context
    accounts: Accounts
    sessions: Sessions
    runner: Runner

    def start(
        self,
        caller: Caller,
        session_id: str,
        recording: Recording,
        options: Mapping[str, Any],
        source: Input,
        review: Mapping[str, Any],
    ) -> Detection:
        """`source` names its stream and channels. `review` may have `reviewers` and `blind`."""
        try:
            screened = without_bad(source, recording).model_dump(mode="json")
            checked = Scan(recording, options, screened).options
        except AnalysisError as error:
            raise Invalid(str(error)) from None
        started_at, reviewers = recording.info.started_at, self._reviewers(review)
        with self.context.db.write() as tx:
            session = find(tx, Session, session_id, caller, to_change=True)
            _check_room(tx, caller, session)
            detection = Detection(
                user_id=caller.id,
                session_id=session.id,
                kind=options["kind"],
                options={**options, **checked.model_dump(mode="json")},
                source=screened,
                software_version=version("implantlab"),
                state="queued",
                blind=review.get("blind", False),
                reviewers=reviewers,
                origin_at=started_at.timestamp() if started_at else None,
                created_at=self.context.clock(),
            )
            tx.add(detection)
            tx.flush()
            self.context.audit(tx, caller.name, "detection.start", detection.id, kind=detection.kind)
        self.runner.check()
        return self.get(caller, detection.id)

    def get(self, caller: Caller, detection_id: str) -> Detection:
        with self.context.db.read() as tx:
            return find_detection(tx, caller, detection_id)

    def counts(self, detections: Sequence[Detection]) -> dict[str, dict[str, int]]:
        with self.context.db.read() as tx:
            return count_events(tx, detections)

    def search(
        self, caller: Caller, *, session_id: str | None, kind: str | None, offset: int, limit: int
    ) -> tuple[Sequence[Detection], int]:
        """The blind ones first, in an order that tells nothing, and then the newest."""
        query = select(Detection.id)
        if session_id is not None:
            self.sessions.get(caller, session_id)
            owned = true() if caller.admin else Session.user_id == caller.id
            query = query.join(Session).where(
                Session.id == session_id, readable(caller), owned | ~Detection.blind
            )
        elif caller.admin:  # A join would read every detection's session.
            query = query.where(
                Detection.session_id.not_in(select(Session.id).where(Session.deleted_at.is_not(None)))
            )
        else:
            query = query.join(Session).where(readable(caller), Session.deleted_at.is_(None))
        query = query if kind is None else query.where(Detection.kind == kind)
        told = case((Detection.blind, 0.0), else_=Detection.created_at)
        order = (Detection.blind.desc(), told.desc(), Detection.id)
        with self.context.db.read() as tx:
            # One pass sorts and counts. It takes the ids alone, since a row with its session is wide.
            ids = tx.connection().scalars(query.order_by(*order)).all()
            shown = select(Detection).where(Detection.id.in_(ids[offset : offset + limit]))
            return tx.scalars(shown.order_by(*order)).all(), len(ids)

    def change(self, caller: Caller, detection_id: str, changes: Mapping[str, Any]) -> Detection:
        with self.context.db.write() as tx:
            detection = find_detection(tx, caller, detection_id, to="change")
            detection.blind = changes.get("blind", detection.blind)
            if "reviewers" in changes:
                detection.reviewers = self._reviewers(changes)
            self.context.audit(tx, caller.name, "detection.change", detection.id, **changes)
        return self.get(caller, detection_id)

    def cancel(self, caller: Caller, detection_id: str) -> Detection:
        with self.context.db.write() as tx:
            detection = find_detection(tx, caller, detection_id, to="change")
            if detection.state in UNFINISHED:
                detection.state, detection.ended_at = "cancelled", self.context.clock()
                detection.reason = f"Cancelled by {caller.name}."
                self.context.audit(tx, caller.name, "detection.cancel", detection.id)
        self.runner.check()
        return detection

    def delete(self, caller: Caller, detection_id: str) -> None:
        """The verdicts stay with the session."""
        with self.context.db.write() as tx:
            detection = find_detection(tx, caller, detection_id, to="change")
            tx.execute(delete(Detection).where(Detection.id == detection.id))
            self.context.audit(tx, caller.name, "detection.delete", detection.id)
        self.runner.check()

    def _reviewers(self, review: Mapping[str, Any]) -> list[Reviewer]:
        try:
            users = {user.id: user for user in map(self.accounts.get, review.get("reviewers", ()))}
        except NotFound as error:
            raise Invalid(str(error), field="reviewers") from None
        for user in users.values():
            if user.role == "viewer":
                message = (
                    f"{user.name} is a viewer, who can change nothing. Ask an admin to make them a member."
                )
                raise Invalid(message, field="reviewers")
        return [Reviewer(user_id=user_id) for user_id in users]


def _check_room(tx: Tx, caller: Caller, session: Session) -> None:
    def count(*conditions: Any) -> int:
        return tx.scalar(select(func.count()).select_from(Detection).where(*conditions)) or 0

    if count(Detection.user_id == caller.id, Detection.state.in_(UNFINISHED)) >= MAX_UNFINISHED:
        raise TooMany(
            f"An account has at most {MAX_UNFINISHED} detections under way. Wait for one, or cancel one.",
            retry_after_s=5,
        )
    if count(Detection.session_id == session.id) >= MAX_OF_A_SESSION:
        raise Conflict(
            f"A session has at most {MAX_OF_A_SESSION} detections. Delete one, which keeps its verdicts."
        )

"""How many of the events that `events_of` gives have each verdict, for many detections at once."""

from collections.abc import Sequence

from sqlalchemy import BindParameter, and_, bindparam, func, or_, select

from server.db import Tx
from server.db.models import Candidate, Detection, Verdict
from server.db.paging import unindexed
from server.review.scanning import ARTIFACT, SEIZURES

_IDS: BindParameter[str] = bindparam("ids", expanding=True)
_UNJUDGED = (
    select(Candidate.detection_id, Candidate.label, func.count())
    .where(Candidate.detection_id.in_(_IDS), unindexed(Candidate.verdict_id.is_(None)))
    .group_by(Candidate.detection_id, Candidate.label)
)
_LINKS = (
    select(Candidate.detection_id, Candidate.verdict_id)
    .where(Candidate.detection_id.in_(_IDS), Candidate.verdict_id.is_not(None))
    .distinct()
    .subquery()
)
_KEYS = (
    Detection.id,
    Verdict.verdict,
    Verdict.label,
    Verdict.stream,
    Verdict.channel,
    or_(_LINKS.c.verdict_id.is_not(None), Verdict.detection_id == Detection.id),
)
_JUDGED = (
    select(*_KEYS, func.count())
    .join_from(
        Detection, Verdict, and_(Verdict.session_id == Detection.session_id, Verdict.kind == Detection.kind)
    )
    .outerjoin(_LINKS, and_(_LINKS.c.detection_id == Detection.id, _LINKS.c.verdict_id == Verdict.id))
    .where(Detection.id.in_(_IDS))
    .group_by(*_KEYS)
)


def count_events(tx: Tx, detections: Sequence[Detection]) -> dict[str, dict[str, int]]:
    """By the detection's id. Events that are labelled as artifacts need no verdict."""
    by_id = {each.id: each for each in detections}
    counts = {key: dict.fromkeys(("accepted", "rejected", "unreviewed", "artifacts"), 0) for key in by_id}
    ids = {"ids": list(by_id)}
    for key, label, count in tx.execute(_UNJUDGED, ids):
        counts[key]["artifacts" if label == ARTIFACT else "unreviewed"] += count
    for key, verdict, label, stream, channel, its_own, count in tx.execute(_JUDGED, ids):
        detection = by_id[key]
        covered = detection.kind == SEIZURES or (stream == detection.stream and channel in detection.channels)
        if its_own or (verdict == "accepted" and covered):
            counts[key]["artifacts" if label == ARTIFACT else verdict or "unreviewed"] += count
    return counts

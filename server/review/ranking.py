"""Ranks a detection's unreviewed candidates by what was accepted in all of its owner's sessions."""

import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from sqlalchemy import Row, select

from server.context import Caller, Context
from server.db.models import Candidate, Session, Verdict
from server.jobs import Jobs
from server.review.access import find_detection
from server.review.classifier import FOLDS, Trained, train
from server.review.features import NAMES, SHORTEST_S
from server.review.results import subject_key
from server.review.scanning import ARTIFACT

MAX_EXAMPLES = 20_000
MAX_RANKED = 50_000


class Rankings:
    def __init__(self, context: Context, jobs: Jobs) -> None:
        self._context = context
        self._jobs = jobs
        self._trained: dict[tuple[int, str], tuple[int, Trained]] = {}
        self._training: dict[tuple[int, str], threading.Lock] = {}

    def rank(self, caller: Caller, detection_id: str, also: Sequence[str]) -> dict[str, Any]:
        """The classifier is trained again whenever the verdicts have changed."""
        with self._context.db.read() as tx:
            detection = find_detection(tx, caller, detection_id)
            owner, kind = detection.session.user_id, detection.kind
            others = (find_detection(tx, caller, each) for each in also)
            ranked = [detection.id, *(each.id for each in others if each.kind == kind)]
            about = (Verdict.session_id, Session.subject_id, Session.user_id, Session.subject)
            judged = (
                select(Verdict.features, Verdict.verdict, Verdict.label, Verdict.time_s, *about)
                .join_from(Verdict, Session)
                .where(Session.user_id == owner, Session.deleted_at.is_(None), Verdict.kind == kind)
                .where(Verdict.verdict.is_not(None), Verdict.features.is_not(None))
            )
            examples = _usable(
                tx.execute(judged.order_by(Verdict.reviewed_at.desc()).limit(MAX_EXAMPLES)).all()
            )
            waiting = (
                select(Candidate.id, Candidate.features)
                .outerjoin_from(Candidate, Verdict, Candidate.verdict_id == Verdict.id)
                .where(Candidate.detection_id.in_(ranked), Candidate.features.is_not(None))
                .where(Verdict.verdict.is_(None))
            )
            candidates = _usable(tx.execute(waiting.order_by(Candidate.time_s).limit(MAX_RANKED)).all())
        examples.sort(key=lambda each: (each.session_id, each.time_s))
        accepted = np.array(
            [each.verdict == "accepted" and each.label != ARTIFACT for each in examples], bool
        )
        counts = {"accepted": int(accepted.sum()), "rejected": int((~accepted).sum())}
        if min(counts.values()) < FOLDS:
            notice = (
                f"Ranking needs {FOLDS} accepted and {FOLDS} rejected candidates, of {SHORTEST_S} s or more."
            )
            return {**counts, "notice": notice, "items": []}
        trained = self._train((owner, kind), examples, accepted)
        features = np.array([each.features for each in candidates]).reshape(-1, len(NAMES))
        scores = trained.model.chances(features)
        items = [{"id": candidates[at].id, "score": scores[at]} for at in np.argsort(-scores, kind="stable")]
        return {**counts, **vars(trained), "items": items}

    def _train(self, key: tuple[int, str], examples: Sequence[Row[Any]], accepted: Any) -> Trained:
        features = np.array([each.features for each in examples])
        groups = {
            "subjects": [str(subject_key(each)) for each in examples],
            "sessions": [each.session_id for each in examples],
        }
        digest = hash((features.tobytes(), accepted.tobytes(), *map(tuple, groups.values())))
        with self._training.setdefault(key, threading.Lock()):
            if key not in self._trained or self._trained[key][0] != digest:
                self._trained[key] = (digest, self._jobs.run(partial(train, features, accepted, groups)))
            return self._trained[key][1]


def _usable(rows: Sequence[Any]) -> list[Any]:
    """Another release may have had other features."""
    return [each for each in rows if len(each.features) == len(NAMES)]

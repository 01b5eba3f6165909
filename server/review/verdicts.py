"""A detection's events: its candidates, as people have judged, moved and added to them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import (
    Double,
    Row,
    String,
    Subquery,
    case,
    cast,
    false,
    func,
    insert,
    null,
    or_,
    select,
    true,
    union_all,
    update,
)

from implantlab.signals import Event
from server.context import Caller, Context
from server.db import Tx
from server.db.models import Candidate, Detection, Verdict, new_id
from server.errors import Conflict, Invalid, NotFound
from server.review.access import find_detection
from server.review.matching import SLACK_S, match
from server.review.scanning import ARTIFACT, SEIZURES

_BATCH = 5000


def events_of(detection: Detection) -> Subquery:
    """Each candidate that has no verdict, each verdict on a candidate, and every accepted event besides."""
    own = Candidate.detection_id == detection.id
    shape = ("time_s", "duration_s", "channel", "label")
    unjudged = select(
        Candidate.id,
        *(getattr(Candidate, name) for name in shape),
        cast(null(), String).label("verdict"),
        cast(null(), String).label("reviewed_by"),
        cast(null(), Double).label("reviewed_at"),
        true().label("detected"),
        false().label("added"),
        Candidate.verdict_id,
    ).where(own, Candidate.verdict_id.is_(None))
    links = select(Candidate.verdict_id, func.min(Candidate.id).label("id"))
    linked = links.where(own, Candidate.verdict_id.is_not(None)).group_by(Candidate.verdict_id).subquery()
    given_here, detected = Verdict.detection_id == detection.id, linked.c.id.is_not(None)
    carried = Verdict.verdict == "accepted"
    if detection.kind != SEIZURES:
        carried &= (Verdict.stream == detection.stream) & Verdict.channel.in_(detection.channels)
    judged = (
        select(
            case((given_here, Verdict.event_id), else_=func.coalesce(linked.c.id, Verdict.id)),
            *(getattr(Verdict, name) for name in (*shape, "verdict")),
            *(
                case((Verdict.verdict.is_not(None), each))
                for each in (Verdict.reviewed_by, Verdict.reviewed_at)
            ),
            detected,
            Verdict.added,
            Verdict.id,
        )
        .outerjoin_from(Verdict, linked, linked.c.verdict_id == Verdict.id)
        .where(*_same_kind(detection), or_(detected, given_here, carried))
    )
    return union_all(unjudged, judged).subquery()


def add_candidates(tx: Tx, detection: Detection, found: Sequence[Mapping[str, Any]]) -> None:
    if found:
        rows = [
            {**each, "id": f"{detection.id}-{number}", "detection_id": detection.id}
            for number, each in enumerate(found, detection.found)
        ]
        links = match(rows, detection.stream, _verdicts_near(tx, detection, rows))
        tx.execute(
            insert(Candidate), [row | {"verdict_id": link} for row, link in zip(rows, links, strict=True)]
        )
        detection.found += len(rows)


class Verdicts:
    def __init__(self, context: Context) -> None:
        self._context = context

    def events(
        self,
        caller: Caller,
        detection_id: str,
        *,
        verdict: str | None,
        label: str | None,
        offset: int,
        limit: int,
    ) -> tuple[Sequence[Row[Any]], int]:
        """In time order. `verdict` may also be "unreviewed"."""
        with self._context.db.read() as tx:
            events = events_of(find_detection(tx, caller, detection_id))
            wanted = [] if label is None else [events.c.label == label]
            if verdict is not None:
                wanted.append(events.c.verdict == (None if verdict == "unreviewed" else verdict))
            query = select(events).where(*wanted).order_by(events.c.time_s, events.c.id)
            total = tx.scalar(select(func.count()).select_from(events).where(*wanted))
            return tx.execute(query.offset(offset).limit(limit)).all(), total or 0

    def all_events(self, detection: Detection) -> Iterator[Sequence[Row[Any]]]:
        """As of one moment, in batches."""
        with self._context.db.read() as tx:
            events = events_of(detection)
            query = select(events).order_by(events.c.time_s, events.c.id)
            yield from tx.execute(query, execution_options={"yield_per": _BATCH}).partitions()

    def accepted(self, session_id: str) -> list[Event]:
        """For an export, of every kind."""
        query = select(Verdict).where(Verdict.session_id == session_id, Verdict.verdict == "accepted")
        with self._context.db.read() as tx:
            return [
                Event(
                    each.time_s,
                    each.label,
                    "detection",
                    each.duration_s,
                    {
                        "stream": each.stream,
                        "channel": each.channel,
                        "reviewed_by": each.reviewed_by,
                        "reviewed_at": datetime.fromtimestamp(each.reviewed_at, UTC).isoformat(),
                    },
                )
                for each in tx.scalars(query.order_by(Verdict.time_s))
            ]

    def add(self, caller: Caller, detection_id: str, fields: Mapping[str, Any]) -> Row[Any]:
        """An event that the detector missed, which is accepted at once."""
        with self._context.db.write() as tx:
            detection = find_detection(tx, caller, detection_id, to="review")
            known = {"channel": detection.channels[0], "label": detection.kind.removesuffix("s"), **fields}
            if known["channel"] not in detection.channels:
                raise Invalid(
                    f"The detection has no channel {known['channel']!r}. "
                    f"Its channels are {', '.join(detection.channels[:64])}.",
                    field="channel",
                )
            verdict = _new_verdict(detection, known, added=True)
            return self._give(tx, caller, detection, verdict, verdict.id, {"verdict": "accepted", **fields})

    def change(
        self, caller: Caller, detection_id: str, event_id: str, changes: Mapping[str, Any]
    ) -> Row[Any]:
        with self._context.db.write() as tx:
            detection = find_detection(tx, caller, detection_id, to="review")
            candidate, verdict = _find_event(tx, detection, event_id)
            if candidate is not None:
                verdict = verdict or _new_verdict(detection, vars(candidate), added=False)
                verdict.features = verdict.features or candidate.features
            assert verdict is not None
            return self._give(tx, caller, detection, verdict, event_id, changes, candidate)

    def remove(self, caller: Caller, detection_id: str, event_id: str) -> None:
        with self._context.db.write() as tx:
            detection = find_detection(tx, caller, detection_id, to="review")
            _, verdict = _find_event(tx, detection, event_id)
            if verdict is None or not verdict.added:
                raise Conflict("Only an event that someone added can be deleted. Reject this one instead.")
            _relink(tx, detection, verdict, keep=False)
            self._context.audit(tx, caller.name, "verdict.delete", detection.id, time_s=verdict.time_s)

    def _give(
        self,
        tx: Tx,
        caller: Caller,
        detection: Detection,
        verdict: Verdict,
        event_id: str,
        changes: Mapping[str, Any],
        candidate: Candidate | None = None,
    ) -> Row[Any]:
        for key, value in changes.items():
            setattr(verdict, key, value)
        if re.fullmatch("art[ie]facts?", verdict.label, re.IGNORECASE):
            verdict.label = ARTIFACT
        if changes.keys() & {"time_s", "duration_s"}:
            _check_within(verdict, max(detection.session.duration_s, detection.done_s))
        if verdict.added:
            verdict.found_time_s, verdict.found_duration_s = verdict.time_s, verdict.duration_s
        verdict.detection_id, verdict.event_id = detection.id, event_id
        verdict.reviewed_by, verdict.reviewed_at = caller.name, self._context.clock()
        says_nothing = (
            candidate is not None
            and verdict.verdict is None
            and all(
                getattr(verdict, key) == getattr(candidate, key) for key in ("time_s", "duration_s", "label")
            )
        )
        tx.add(verdict)
        _relink(tx, detection, verdict, keep=not says_nothing)
        self._context.audit(tx, caller.name, "verdict.change", detection.id, event=event_id, **changes)
        events = events_of(detection)
        # A candidate whose own verdict has gone may now be part of its neighbour's event.
        link = tx.scalar(select(Candidate.verdict_id).where(Candidate.id == event_id))
        wanted = events.c.id == event_id if link is None else events.c.verdict_id == link
        return tx.execute(select(events).where(wanted)).one()


def _same_kind(detection: Detection) -> tuple[Any, ...]:
    return Verdict.session_id == detection.session_id, Verdict.kind == detection.kind


def _new_verdict(detection: Detection, event: Mapping[str, Any], *, added: bool) -> Verdict:
    return Verdict(
        id=new_id(),
        session_id=detection.session_id,
        kind=detection.kind,
        stream=detection.stream,
        added=added,
        found_time_s=event["time_s"],
        found_duration_s=event["duration_s"],
        **{key: event[key] for key in ("time_s", "duration_s", "channel", "label")},
    )


def _find_event(tx: Tx, detection: Detection, event_id: str) -> tuple[Candidate | None, Verdict | None]:
    candidate = tx.scalar(
        select(Candidate).where(Candidate.id == event_id, Candidate.detection_id == detection.id)
    )
    wanted = Verdict.id == (candidate.verdict_id if candidate else event_id)
    verdict = tx.scalar(select(Verdict).where(wanted, *_same_kind(detection)))
    if candidate is None and verdict is None:
        raise NotFound(f"The detection has no event {event_id!r}. List its events again.")
    return candidate, verdict


def _check_within(verdict: Verdict, duration_s: float) -> None:
    if verdict.time_s + verdict.duration_s > duration_s + SLACK_S:
        raise Invalid(
            f"The event would end at {verdict.time_s + verdict.duration_s:g} s, and the session ends at "
            f"{duration_s:g} s. Move or shorten it.",
            field="time_s" if verdict.time_s > duration_s else "duration_s",
            limit=duration_s,
        )


def _verdicts_near(
    tx: Tx, detection: Detection, candidates: Sequence[Mapping[str, Any]]
) -> Sequence[Verdict]:
    start_s = min(each["time_s"] for each in candidates) - 2 * SLACK_S
    stop_s = max(each["time_s"] + each["duration_s"] for each in candidates) + 2 * SLACK_S
    near = [
        (time_s <= stop_s) & (time_s + duration_s >= start_s)
        for time_s, duration_s in (
            (Verdict.time_s, Verdict.duration_s),
            (Verdict.found_time_s, Verdict.found_duration_s),
        )
    ]
    pinned = Verdict.event_id.in_([each["id"] for each in candidates[:_BATCH]])
    query = select(Verdict).where(*_same_kind(detection), or_(*near, pinned))
    return tx.scalars(query.order_by(Verdict.reviewed_at.desc())).all()


def _relink(tx: Tx, detection: Detection, verdict: Verdict, *, keep: bool) -> None:
    """Store or delete a verdict, and match again the candidates near it, in each detection of its kind."""
    tx.flush()
    # A candidate that is half within an event begins no more than the event's length before it.
    near = [
        Candidate.time_s.between(time_s - duration_s - 2 * SLACK_S, time_s + duration_s + 2 * SLACK_S)
        for time_s, duration_s in (
            (verdict.time_s, verdict.duration_s),
            (verdict.found_time_s, verdict.found_duration_s),
        )
    ]
    columns = (Candidate.id, Candidate.time_s, Candidate.duration_s, Candidate.channel, Candidate.verdict_id)
    alike = select(Detection.id, Detection.source["stream"].as_string()).where(
        Detection.session_id == detection.session_id, Detection.kind == detection.kind
    )
    touched = []
    for other_id, stream in tx.execute(alike).all():
        # One query for each condition, so that each can use an index.
        rows = {
            row["id"]: dict(row)
            for condition in (*near, Candidate.verdict_id == verdict.id)
            for row in tx.execute(
                select(*columns).where(Candidate.detection_id == other_id, condition)
            ).mappings()
        }
        touched.append((stream, list(rows.values())))
    if not keep:
        tx.execute(update(Candidate).where(Candidate.verdict_id == verdict.id).values(verdict_id=None))
        tx.delete(verdict)
        tx.flush()
    for stream, candidates in touched:
        links = match(candidates, stream, _verdicts_near(tx, detection, candidates)) if candidates else []
        changed = [
            {"id": each["id"], "verdict_id": link}
            for each, link in zip(candidates, links, strict=True)
            if link != each["verdict_id"]
        ]
        if changed:
            tx.execute(update(Candidate), changed)

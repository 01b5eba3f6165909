"""How often events happened, by subject and group, over the hours that were recorded and searched."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import Row, select

from implantlab.analysis.inputs import listed
from implantlab.recording.channel_setup import ChannelSetup
from server.context import Caller, Context, visible
from server.db import Tx
from server.db.models import Detection, Session
from server.errors import Invalid
from server.review.scanning import ARTIFACT, SEIZURES
from server.review.tallies import LabClock, Observed, Tally, per_day
from server.review.verdicts import events_of

MAX_SESSIONS = 10_000


@dataclass(frozen=True)
class Question:
    """Times are seconds since 1970. Periods go by `split_at`, or by which of `tags` a session has."""

    kind: str
    subject_ids: Sequence[str] = ()
    group: str | None = None
    label: str | None = None
    since: float | None = None
    until: float | None = None
    split_at: float | None = None
    tags: Sequence[str] = ()
    count_unreviewed: bool = False

    @property
    def periods(self) -> list[str]:
        return list(dict.fromkeys(self.tags)) or (["all"] if self.split_at is None else ["before", "after"])

    @property
    def is_dated(self) -> bool:
        return (self.since, self.until, self.split_at) != (None, None, None)

    def spans(self, tags: Sequence[str], origin_at: float) -> Iterator[tuple[str, float, float]]:
        """The periods that a session may fall into, each with its start and stop in the session's time."""
        since = -math.inf if self.since is None else self.since
        until = math.inf if self.until is None else self.until
        if self.split_at is not None:
            yield "before", since - origin_at, min(until, self.split_at) - origin_at
            yield "after", max(since, self.split_at) - origin_at, until - origin_at
        else:
            own = [each for each in self.periods if each in tags or not self.tags]
            yield from ((each, since - origin_at, until - origin_at) for each in own)


def subject_key(session: Any) -> tuple[object, ...]:
    """Two people may each have a free-form "rat 1"."""
    if session.subject_id is not None:
        return (session.subject_id,)
    return (session.user_id, session.subject["id"]) if session.subject else ()


class Results:
    def __init__(self, context: Context) -> None:
        self._context = context

    def answer(self, caller: Caller, question: Question) -> dict[str, Any]:
        config = self._context.config
        clock = LabClock(config.time_zone, config.lights_on, config.lights_off)
        tallies: dict[tuple[object, ...], dict[str, Tally]] = defaultdict(lambda: defaultdict(Tally))
        about: dict[tuple[object, ...], dict[str, Any]] = {}
        doubts: dict[str, list[Row[Any]]] = defaultdict(list)
        ends_at: dict[tuple[object, ...], float] = defaultdict(lambda: -math.inf)
        simulated = False
        pooled: dict[str | None, list[Row[Any]]] = defaultdict(list)
        labels: set[str] = set()
        with self._context.db.read() as tx:
            for session in _sessions(tx, caller, question):
                key, subject = subject_key(session), session.subject or {}
                if (session.options or {}).get("excerpt"):
                    doubts["excerpt"] += [session] * _may_count(session, question)
                    continue
                searches = _searches(tx, caller, session, question.kind)
                if (detection := next(iter(searches), None)) is None:
                    doubts["not searched"] += [session] * bool(key and _may_count(session, question))
                    continue
                origin_at = detection.origin_at
                doubts["no start"] += [session] * (origin_at is None)
                if origin_at is None and question.is_dated:
                    continue
                if not _may_count(session, question, origin_at):
                    continue
                pooled[subject.get("group")] += [session] * bool(key)
                labels |= _labels(tx, detection) if question.label else set()
                doubts["narrower"] += [session] * any(_searched_more(each, detection) for each in searches)
                doubts["marked bad"] += [session] * _marked_bad_since(session, detection)
                doubts["two periods"] += [session] * (len(set(question.tags) & set(session.tags)) > 1)
                doubts["notices"] += [session] * bool(detection.notices)
                doubts["unfinished"] += [session] * (detection.state != "complete")
                if origin_at is not None and key:
                    doubts["overlapping"] += [session] * (origin_at < ends_at[key] - 60)
                    ends_at[key] = max(ends_at[key], origin_at + detection.done_s)
                observed, simulated = _observed(tx, detection, question), simulated or session.simulated
                about[key] = {
                    "subject_id": session.subject_id,
                    "subject": subject.get("id"),
                    "group": subject.get("group"),
                }
                for period, start_s, stop_s in question.spans(session.tags, origin_at or 0.0):
                    tallies[key][period].count(observed, start_s, stop_s, clock)
        rows = [
            ({**about[key], "period": period}, tallies[key][period])
            for key in sorted(about, key=lambda key: (about[key]["group"] or "", about[key]["subject"] or ""))
            for period in question.periods
            if tallies[key][period].sessions
        ]
        return {
            **vars(clock),
            "simulated": simulated,
            "subjects": [{**names, **tally.figures()} for names, tally in rows],
            "groups": list(_groups(rows, question.periods)),
            "days": [
                {
                    **names,
                    "date": day,
                    "recorded_h": seconds / 3600,
                    "events": int(events),
                    "per_day": per_day(events, seconds),
                }
                for names, tally in rows
                for day in sorted(tally.days)
                for seconds, events in [tally.days[day].tolist()]
            ],
            "notices": [
                *_notices(doubts, sum(tally.unreviewed for _, tally in rows), question),
                *_mixtures(pooled),
                *_unmatched(question, [names for names, _ in rows], labels),
            ],
        }


def _sessions(tx: Tx, caller: Caller, question: Question) -> list[Row[Any]]:
    columns = (Session.id, Session.name, Session.user_id, Session.subject_id, Session.subject, Session.tags)
    about = (Session.created_at, Session.duration_s, Session.simulated, Session.options)
    query: Any = select(*columns, *about, Session.channels, Session.montages)
    query = query.where(visible(Session, caller), Session.deleted_at.is_(None), Session.duration_s > 0)
    searched = select(Detection.id).where(Detection.session_id == Session.id, Detection.kind == question.kind)
    query = query.where(searched.exists() | Session.subject.is_not(None))
    if question.subject_ids:
        query = query.where(Session.subject_id.in_(question.subject_ids))
    if question.group is not None:
        query = query.where(Session.subject["group"].as_string() == question.group)
    rows = tx.execute(query.order_by(Session.created_at).limit(MAX_SESSIONS + 1)).all()
    if len(rows) > MAX_SESSIONS:
        raise Invalid(f"That is over {MAX_SESSIONS:,} sessions. Choose a group, or some subjects.")
    return [each for each in rows if not question.tags or set(question.tags) & set(each.tags)]


def _may_count(session: Row[Any], question: Question, origin_at: float | None = None) -> bool:
    spans = question.spans(session.tags, session.created_at if origin_at is None else origin_at)
    return any(max(0.0, start_s) < min(stop_s, session.duration_s) for _, start_s, stop_s in spans)


def _searches(tx: Tx, caller: Caller, session: Row[Any], kind: str) -> list[Detection]:
    """The newest complete one first, or else the furthest. Only its owner can place a blind one."""
    query = select(Detection).where(
        Detection.session_id == session.id, Detection.kind == kind, Detection.done_s > 0
    )
    query = query if caller.admin or session.user_id == caller.id else query.where(~Detection.blind)
    return sorted(
        tx.scalars(query),
        key=lambda each: (math.inf if each.state == "complete" else each.done_s, each.created_at),
        reverse=True,
    )


def _searched_more(other: Detection, chosen: Detection) -> bool:
    """An accepted seizure counts whichever detection found it, but other events go by their channel."""
    known = {*chosen.channels, *chosen.source.get("bad", ())}
    return chosen.kind != SEIZURES and (other.stream != chosen.stream or not known >= set(other.channels))


def _marked_bad_since(session: Row[Any], detection: Detection) -> bool:
    setup = ChannelSetup.stored({"channels": session.channels, "montages": session.montages})
    marked = setup.bad(detection.stream) - set(detection.source.get("bad", ())) if setup else set()
    return bool(marked) and (
        detection.source["reference"] in ("average", "median", *marked)
        or not marked.isdisjoint(detection.channels)
    )


def _labels(tx: Tx, detection: Detection) -> set[str]:
    events = events_of(detection)
    return set(tx.scalars(select(events.c.label).distinct()))


def _observed(tx: Tx, detection: Detection, question: Question) -> Observed:
    events = events_of(detection)
    wanted = events.c.label != ARTIFACT if question.label is None else events.c.label == question.label
    # A candidate that nobody has looked at may yet get the label that is asked for.
    waiting = events.c.verdict.is_(None) & (events.c.label != ARTIFACT)
    query = select(events.c.time_s, events.c.duration_s, events.c.verdict, wanted).order_by(events.c.time_s)
    query = query.where(events.c.time_s < detection.done_s, events.c.verdict.is_distinct_from("rejected"))
    counted: list[list[float]] = []
    unreviewed_s = []
    for time_s, duration_s, verdict, labelled in tx.execute(query.where(wanted | waiting)):
        unreviewed_s += [time_s] * (verdict is None)
        if not labelled or (verdict is None and not question.count_unreviewed):
            continue
        if detection.kind == SEIZURES and counted and time_s < sum(counted[-1]):
            counted[-1][1] = max(counted[-1][1], time_s + duration_s - counted[-1][0])
        else:
            counted.append([time_s, duration_s])
    return Observed(
        detection.origin_at, detection.coverage, np.array(counted).reshape(-1, 2), np.array(unreviewed_s)
    )


def _groups(rows: Sequence[tuple[dict[str, Any], Tally]], periods: Sequence[str]) -> Iterator[dict[str, Any]]:
    members: dict[tuple[str | None, str], list[Tally]] = defaultdict(list)
    for names, tally in rows:
        members[names["group"], names["period"]] += [tally] * (names["subject"] is not None)
    for group, period in sorted(members, key=lambda key: (key[0] or "", periods.index(key[1]))):
        if own := members[group, period]:
            pooled, rates = Tally(), [each.per_day for each in own if each.per_day is not None]
            for tally in own:
                pooled.join(tally)
            yield {
                "group": group,
                "period": period,
                "subjects": len(own),
                "mean_per_day": statistics.fmean(rates) if rates else None,
                "sd_per_day": statistics.stdev(rates) if len(rates) > 1 else None,
                **pooled.figures(),
            }


def _mixtures(pooled: dict[str | None, list[Row[Any]]]) -> Iterator[str]:
    """A group is only a name, which anyone who shares a session may also have used."""
    for group, sessions in pooled.items():
        which = "The row with no group" if group is None else f"The group {group!r}"
        if (owners := len({each.user_id for each in sessions})) > 1:
            yield f"{which} pools the sessions of {owners} people. Choose subjects to keep them apart."
        if len({each.simulated for each in sessions}) > 1:
            yield f"{which} pools simulated sessions with real ones."


def _unmatched(question: Question, rows: Sequence[dict[str, Any]], labels: set[str]) -> Iterator[str]:
    """A misspelt word would otherwise give a rate of zero, or a table that lacks a row."""
    if labels and question.label not in labels:
        yield f"No event is labelled {question.label!r}. The labels are {listed(sorted(labels))}."
    for what, asked, column in (
        ("tag", question.tags, "period"),
        ("subject_id", question.subject_ids, "subject_id"),
        ("group", [] if question.group is None else [question.group], "group"),
    ):
        if missing := sorted(set(asked) - {row[column] for row in rows}):
            yield f"No session that counts has the {what} {listed([repr(each) for each in missing])}."


def _notices(doubts: dict[str, list[Row[Any]]], unreviewed: int, question: Question) -> Iterator[str]:
    if unreviewed:
        fate = "counted as events" if question.count_unreviewed else "not counted, so rates may be too low"
        if question.count_unreviewed and question.label:
            fate = f"counted only if they are labelled {question.label!r} already"
        yield f"{unreviewed:,} candidate(s) have no verdict yet. They are {fate}."
    unplaced = (
        "are left out" if question.is_dated else "are in the totals, but in no day, hour or light phase"
    )
    for doubt, words in {
        "not searched": f"have not been searched for {question.kind}, and their hours do not count",
        "unfinished": "count only as far as their detection has got",
        "narrower": "count only the channels of their newest detection, although another searched others",
        "marked bad": "were searched on a channel that has been marked bad since, and need a new detection",
        "two periods": "have several of the tags, and count in each of those periods",
        "notices": "have a detection with notices, which its details show",
        "excerpt": "are left out as a rule's excerpts, which hold only the moments at which it fired",
        "no start": f"do not tell when they began, and {unplaced}",
        "overlapping": "overlap an earlier session of the same subject, and both count",
    }.items():
        if sessions := doubts[doubt]:
            names = ", ".join(each.name for each in sessions[:3]) + ", ..." * (len(sessions) > 3)
            yield f"{len(sessions):,} session(s) {words}: {names}."

"""What a change of a rig's state means to people: the lines of its log, found by comparing two states."""

from collections.abc import Iterator

from server.rigs.state import Happened, Holder, Input, Recall, State
from server.worker import messages as m

_LISTED = 5


def happenings(before: State, after: State, given: Input) -> Iterator[Happened]:
    """`after` still holds the effects of the change."""
    holder = before.wanted.holder or after.wanted.holder
    if isinstance(given, m.Recorded) and given.excerpt:
        how = "was completed" if given.state == "complete" else f"ended as {given.state}"
        kind = "cut_off" if given.state == "failed" else "excerpt"  # Its rule's end cuts one short.
        yield Happened(kind, f"An excerpt {how}.", holder, given.session, given.reason or "")
        return
    session = before.wanted.session or after.wanted.session
    lines = [*_faults(before, after), *_reports(after)]
    if not isinstance(given, Recall):  # That only restores what was.
        lines = [*_taken(before, after), *_acquisition(before, after), *lines, *_left(before, after)]
    for kind, message, *detail in lines:
        yield Happened(kind, message, holder, session.id if session else None, *detail)


def _who(holder: Holder) -> str:
    return holder.owner if holder.run is None else f"A run of {holder.owner}'s"


def _taken(before: State, after: State) -> Iterator[tuple[str, ...]]:
    if (holder := after.wanted.holder) is not None and not before.holds(holder.lease):
        yield "taken", f"{_who(holder)} took the rig."


def _left(before: State, after: State) -> Iterator[tuple[str, ...]]:
    if (holder := before.wanted.holder) is None or after.holds(holder.lease) or after.left is None:
        return
    if holder.run is None:
        by = f" ({after.left.by})" if after.left.by not in (None, holder.owner) else ""
        yield "left", f"The lease of {holder.owner} ended: {after.left.explanation}{by}."
    else:
        outcome, reason = after.left.run_outcome
        yield "run_ended", f"{_who(holder)} ended as {outcome}.", reason or ""


def _acquisition(before: State, after: State) -> Iterator[tuple[str, ...]]:
    was, now = before.observed.status, after.observed.status
    if before.wanted.outage or after.wanted.outage:
        return
    if after.running and not before.running:
        yield "started", "The rig started."
    if now.armed != was.armed and (now.armed or after.running):
        names = ", ".join(rule.name + " (acts)" * (rule.action is not None) for rule in now.armed)
        yield "rules", f"Rules armed: {names}." if names else "No rule is armed any more."
    if now.session is not None and now.session != was.session:
        yield "recording", "A session began."
    if before.running and not after.running and after.observed.fault is None:
        yield "stopped", "The rig stopped."


def _faults(before: State, after: State) -> Iterator[tuple[str, ...]]:
    was, now, outage = before.shown, after.shown, after.wanted.outage
    what = "run" if after.wanted.run else "session"
    if outage is not None and before.wanted.outage is None:
        yield "interrupted", f"The {what} was interrupted, and will resume. {outage.reason}"
    elif before.wanted.outage is not None and outage is None and after.running and after.resumable:
        yield "resumed", f"The {what} has resumed. Its gap has the cause {before.wanted.outage.cause!r}."
    elif now != was and now.state in ("stalled", "offline"):
        yield "silent" if now.state == "stalled" else "offline", f"The rig is {now.state}. {now.problem}"
    elif now != was and now.state == "acquiring" and now.problem:
        yield "offline", f"A device of the rig is away, and the others go on. {now.problem}"
    elif was.problem and now.state == "acquiring" and not now.problem and outage is None:
        yield "recovered", "The rig is sending again."


def _in_words(what: str) -> str:
    """An action is one word, such as add_bolus. A marker's label is a person's own."""
    return what.replace("_", " ") if what.isidentifier() else what


def _reports(after: State) -> Iterator[tuple[str, ...]]:
    for effect in after.effects:
        match effect:
            case m.Recorded(state="complete"):
                yield "recorded", "A session was completed.", effect.reason or ""
            case m.Recorded():
                yield "cut_off", f"A session ended as {effect.state}.", effect.reason or ""
            case m.Measured(problem=str()):
                yield "impedance", f"The impedances could not be measured. {effect.problem}"
            case m.Disarmed():
                yield "disarmed", f"The lab disarmed {', '.join(effect.names)}. {effect.reason}"
            case m.RunProgress(missed=[_, *_]):
                first = effect.missed[:_LISTED]
                listed = ", ".join(f"{_in_words(each.what)} at {each.at_s:g} s" for each in first)
                more = f", and {len(effect.missed) - _LISTED} more" if effect.missed[_LISTED:] else ""
                yield "missed", f"The run missed {listed}{more}."

"""Watches the rigs and the disk, writes each rig's log, and decides what is worth an alert."""

from datetime import date, timedelta

from server.alerts.alerts import Alerts
from server.alerts.log import RigLog
from server.db.models import Lease
from server.errors import size_text
from server.rigs.state import Happened, Holder
from server.sessions.days import Days, in_words, length_text
from server.sessions.recordings import Recordings
from server.worker import messages as m

LONG_OUTAGE_S = 60.0
_AFTER_MIDNIGHT_S = 60.0
"""The day's last samples, and the sessions' lengths, are stored by then."""
_SPACE_REMINDERS = (1 / 4, 1 / 24)
_TOLD_TO_HOLDER = {"interrupted", "resumed", "cut_off", "run_ended", "missed", "disarmed"}


class Monitor:
    def __init__(self, recordings: Recordings, alerts: Alerts, rig_log: RigLog, days: Days) -> None:
        self._context, self._controllers = recordings.context, recordings.controllers
        self._storage, self._alerts, self._log, self._days = recordings.storage, alerts, rig_log, days
        self._last_holders: dict[str, Holder] = {}
        """A session may be closed only after its lease has ended."""
        self._long_outages: dict[str, str] = {}
        """By rig, the subject under which its outage has been told of a second time."""
        self._summed_up: date | None = None
        self._controllers.subscribe(Happened, self._happened)
        self._controllers.subscribe(m.Progress, self._check_signal)
        self._controllers.subscribe(m.Detected, self._detected)
        alerts.in_a_course = recordings.turns.in_a_course
        recordings.turns.on_turn.append(self._turn_came)

    def check_outages(self) -> None:
        """Repeats are not sent, so without this the last word on a flapping rig could be that it resumed."""
        for controller in self._controllers.all():
            state, rig_id = controller.state, controller.rig
            down_s = self._context.clock() - state.outage_at
            if state.wanted.outage and down_s >= LONG_OUTAGE_S and rig_id not in self._long_outages:
                subject = self._long_outages[rig_id] = f"since {state.outage_at}"
                message = f"The rig has not resumed after {length_text(down_s)}. {state.shown.problem}"
                self._tell_holder(rig_id, "interrupted", message, subject)
            elif state.wanted.outage is None:
                self._long_outages.pop(rig_id, None)

    def check_space(self) -> None:
        """Tell of a session that the disk or a quota will end, and again as that comes closer."""
        limit_s = self._alerts.options.space_left_hours * 3600
        for left in self._storage.time_left():
            if left.seconds < limit_s:
                what = "The disk" if left.limit == "disk" else "Its owner's quota"
                message = (
                    f"{what} leaves the session {length_text(max(0, left.seconds))} more. Free some space."
                )
                stage = sum(left.seconds < limit_s * share for share in _SPACE_REMINDERS)
                self._tell_holder(left.rig, f"low_{left.limit}", message, f"{left.session} {stage}")
        if (free := self._storage.disk()[0]) < self._storage.reserve_bytes:
            message = f"The disk has {size_text(free)} free, and no session can begin. Free some space."
            self._alerts.add("low_disk", message, rig_id=None, user_id=None)

    def sum_up_yesterday(self) -> None:
        """For each person and rig that recorded past a midnight, or by a schedule."""
        today = self._days.today()
        day = today - timedelta(days=1)
        if day == self._summed_up or self._context.clock() < self._days.midnight(today) + _AFTER_MIDNIGHT_S:
            return
        sessions = [each for each in self._days.sessions(day, day) if each.rig_id is not None]
        unattended = {
            (str(each.rig_id), each.user_id)
            for each in sessions
            if each.schedule
            or each.created_at < self._days.midnight(day)
            or each.created_at + each.duration_s > self._days.midnight(today)
        }
        for rig_id, user_id in unattended:
            if not self._alerts.was_raised("summary", rig_id, user_id, str(day)):
                theirs = [each for each in sessions if (each.rig_id, each.user_id) == (rig_id, user_id)]
                for summary in self._days.of(theirs, day, day):
                    self._alerts.add(
                        "summary", in_words(summary), rig_id=rig_id, user_id=user_id, subject=str(day)
                    )
        self._alerts.prune()
        self._log.prune()
        self._summed_up = day

    def _happened(self, rig_id: str, event: Happened) -> None:
        if event.holder is not None:
            self._last_holders[rig_id] = event.holder
        holder = event.holder or (self._last_holders.get(rig_id) if event.session else None)
        user_id = holder.user_id if holder else None
        self._log.write(
            rig_id, event.kind, event.message, user_id=user_id, detail=event.detail, session_id=event.session
        )
        state = self._controllers[rig_id].state
        # Nobody need be woken for a simulator that is only being watched.
        at_stake = holder is not None or state.outputs == "unknown" or state.observed.status.has_outputs
        fault = event.kind in ("silent", "offline") and at_stake and state.wanted.outage is None
        if fault or event.kind in _TOLD_TO_HOLDER:
            subject = (holder and holder.run) or event.session or ""
            if event.kind == "resumed":
                subject = self._long_outages.pop(rig_id, subject)
            message = f"{event.message} {event.detail}".strip()
            self._alerts.add(event.kind, message, rig_id=rig_id, user_id=user_id, subject=subject)

    def _check_signal(self, rig_id: str, progress: m.Progress) -> None:
        options = self._alerts.options
        if (lost := progress.lost) is not None and lost.share >= options.loss_share:
            message = f"{lost.share:.0%} of the latest samples of {lost.stream} were lost ({lost.what})."
            if self._controllers[rig_id].state.shown.state == "acquiring":  # Else that has been told of.
                self._tell_holder(rig_id, "link_loss", message, progress.session)
        if (clipped := progress.clipped) is not None and clipped.share >= options.clipped_share:
            message = (
                f"{clipped.share:.0%} of the latest samples of {clipped.what} ({clipped.stream}) clipped."
            )
            self._tell_holder(rig_id, "clipping", message, progress.session)

    def _detected(self, rig_id: str, news: m.Detected) -> None:
        self._tell_holder(rig_id, "rule", f"The rule {news.rule!r} fired on a {news.label}.", news.rule)

    def _turn_came(self, lease: Lease) -> None:
        message = f"It is {lease.owner}'s turn on the rig."
        self._alerts.add("turn", message, rig_id=lease.rig_id, user_id=lease.user_id, subject=lease.id)

    def _tell_holder(self, rig_id: str, kind: str, message: str, subject: str) -> None:
        """The rig's log gets a line for each group."""
        holder = self._controllers[rig_id].state.wanted.holder
        if self._alerts.add(
            kind, message, rig_id=rig_id, user_id=holder.user_id if holder else None, subject=subject
        ):
            self._log.write(rig_id, kind, message)

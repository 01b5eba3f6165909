"""A run's life on its rig: starting it when its turn comes, serving it, and giving it its one final state."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version

from sqlalchemy import func, select, update

from server.bus import Bus
from server.context import Caller, Context
from server.db.models import Booking, Lease, Result, Rig, Run
from server.errors import Conflict, NotFound, Problem
from server.rigs.catalogue import Rigs
from server.rigs.controller import Control
from server.runs.catalogue import OPEN, Runs, stands
from server.scheduling.leases import ENDINGS, Leases
from server.sessions.recordings import Recordings
from server.worker import messages as m

log = logging.getLogger(__name__)

_ROUND_S = 2.0
_SAVE_S = 5.0
_SERVER_STOPPED = "The server stopped unexpectedly. What was recorded and measured until then is kept."


@dataclass
class Underway:
    """What is known of a rig's run between writes to the database."""

    run: str
    progress: m.RunProgress
    saved_at: float = 0.0
    wanted: m.SessionWanted | None = None
    ending: tuple[str, str | None] | None = None


class Conductor:
    """Reports arrive in threads that may not take a rig's lock, so their work is done in others."""

    def __init__(
        self,
        context: Context,
        *,
        rigs: Rigs,
        control: Control,
        leases: Leases,
        recordings: Recordings,
        runs: Runs,
        bus: Bus,
    ) -> None:
        self._context = context
        self._rigs = rigs
        self._control = control
        self._leases = leases
        self._recordings = recordings
        self._runs = runs
        self._underway: dict[str, Underway] = {}
        self._poked: set[str] = set()
        self._poking = threading.Lock()
        self._closed = False
        self._in_charge = False
        """Until then, a run that the last server left would look like one that this has lost."""
        self._round_at = 0.0
        self._pool = ThreadPoolExecutor(16, thread_name_prefix="runs")
        leases.end_run = self._lease_ends
        bus.subscribe("rig.*.report", self._hear)
        bus.subscribe("rig.*.notice", lambda subject, _: self._poke(m.rig_of(subject)))

    def progress(self, run: Run) -> m.RunProgress | None:
        underway = self._underway.get(run.rig_id)
        return underway.progress if underway and underway.run == run.id else None

    def cancel(self, caller: Caller, run_id: str) -> None:
        """Returns once the run has ended and the rig is safe. A run that has ended already stays as it is."""
        run = self._runs.get(caller, run_id, to_change=True)
        with self._control.live(run.rig_id).lock:
            if self._runs.get(caller, run_id).state in OPEN:
                self._finish(run, "cancelled", f"Cancelled by {caller.name}.", by=caller.name)

    def look_around(self) -> None:
        """A chore. Bookings begin without any notice, and a failed write must be tried again."""
        if abs(self._context.clock() - self._round_at) >= _ROUND_S:
            self._round_at = self._context.clock()
            with self._context.db.read() as tx:
                rig_ids = set(tx.scalars(select(Run.rig_id).where(Run.state.in_(OPEN))))
            for rig_id in rig_ids | set(self._underway):
                self._poke(rig_id)

    def close(self) -> None:
        """Fail the runs under way. Queued ones wait for the lab's next start."""
        with self._poking:
            self._closed = True
        self._pool.shutdown(cancel_futures=True)
        # In a cluster they go on, and the next leader takes them over.
        for rig_id, underway in [] if self._context.config.member else list(self._underway.items()):
            with suppress(Problem), self._control.live(rig_id).lock:
                self._finish(self._row(underway.run), "failed", "The lab was shut down.")

    def take_charge(self) -> None:
        """Take over the runs whose rigs are still running somewhere, and fail the others."""
        self._underway, self._rigs.overrides = {}, {}
        with self._context.db.read() as tx:
            runs = tx.scalars(select(Run).where(Run.state.in_(OPEN))).all()
        for run in runs:
            try:
                self._rigs.get(_owner(run), run.rig_id)
            except NotFound:
                self._write_end(run.id, "failed", f"The lab no longer has the rig {run.rig_id}.")
            if run.state == "running" and self._control.live(run.rig_id).running:
                self._underway[run.rig_id] = Underway(run.id, m.RunProgress(run=run.id, done_s=run.done_s))
            elif run.state == "running":
                self._write_end(run.id, "failed", _SERVER_STOPPED)
        with self._context.db.write() as tx:
            left = Lease.run_id.is_not(None) & Lease.run_id.not_in(select(Run.id).where(Run.state.in_(OPEN)))
            ending = {"ended_at": self._context.clock(), "ended_because": "run over"}
            tx.execute(update(Lease).where(Lease.ended_at.is_(None), left).values(ending))
        self._in_charge = True

    def _poke(self, rig_id: str) -> None:
        with self._poking:
            if self._in_charge and not self._closed and self._context.leading() and rig_id not in self._poked:
                self._poked.add(rig_id)
                self._pool.submit(self._visit, rig_id)

    def _visit(self, rig_id: str) -> None:
        with self._control.live(rig_id).lock:
            self._poked.discard(rig_id)
            try:
                self._tend(rig_id)
            except Problem as problem:
                log.warning("Runs on rig %s: %s", rig_id, problem)
            except Exception:
                log.exception("Looking after the runs on rig %s failed", rig_id)

    def _tend(self, rig_id: str) -> None:
        with self._context.db.read() as tx:
            query = select(Run).where(Run.rig_id == rig_id, Run.state.in_(OPEN)).order_by(Run.created_at)
            runs = {run.id: run for run in tx.scalars(query)}
        if self._closed or not (runs or rig_id in self._underway):
            return
        for run in runs.values():
            if run.state == "queued" and run.booking_id is not None:
                self._mind_booking(run)
        standing = self._leases.settle(rig_id)
        if standing.holder is None or standing.holder.run_id is None:
            return
        run, underway = self._row(standing.holder.run_id), self._underway.get(rig_id)
        try:
            if run.state == "queued":
                if self._control.live(rig_id).cut_off is None:
                    self._start(run, standing.rig)
            elif underway is None or underway.ending is not None:
                self._finish(run, "failed", "The lab lost track of the run.")
            elif underway.wanted is not None:
                wanted, underway.wanted = underway.wanted, None
                self._record(run, standing.rig, wanted)
        except Problem as problem:
            self._finish(run, "failed", str(problem))
        except Exception:
            log.exception("Run %s failed", run.id)
            self._finish(run, "failed", "The lab failed. The server's log has the details.")

    def _mind_booking(self, run: Run) -> None:
        """A booked run joins the queue as its slot begins, and the scheduler then puts it first."""
        now = self._context.clock()
        with self._context.db.read() as tx:
            booking = tx.get(Booking, run.booking_id)
            queued = tx.scalar(select(Lease.id).where(Lease.run_id == run.id)) is not None
        if booking is None or booking.state == "cancelled":
            self._finish(run, "cancelled", "Its booking was cancelled.")
        elif not stands(booking, now):
            self._finish(run, "failed", "Its booking passed before it could start.")
        elif not queued and now >= booking.starts_at:
            with self._context.db.write() as tx:
                self._leases.enqueue(tx, run)
            self._control.changed(run.rig_id)

    def _start(self, run: Run, rig: Rig) -> None:
        # Checked again: files, limits and a real rig's settings may have changed while it waited.
        source = run.protocol if run.source is None else run.source
        checked = self._runs.check(_owner(run), source, rig.id)
        self._control.stop(rig.id)
        with self._context.db.write() as tx:
            begun = {"state": "running", "started_at": self._context.clock(), "settings": checked.settings}
            tx.execute(
                update(Run).where(Run.id == run.id).values(**begun, software_version=version("implantlab"))
            )
            self._context.audit(tx, None, "run.start", run.id, rig=rig.id)
        self._underway[rig.id] = Underway(run.id, m.RunProgress(run=run.id))
        self._rigs.overrides[rig.id] = checked.settings
        self._control.start(
            rig, seed=run.seed, run=m.RunOrder(id=run.id, protocol=source, files=checked.files)
        )
        self._control.changed(rig.id)

    def _record(self, run: Run, rig: Rig, wanted: m.SessionWanted) -> None:
        details = {**wanted.details, "shared": run.shared, "run_id": run.id}
        session, order = self._recordings.begin(_owner(run), rig, details, duration_s=wanted.duration_s)
        try:
            self._control.send(rig.id, order)
        except Problem:
            self._recordings.abandon(session.id)
            raise
        self._recordings.begun(session, run.owner)

    def _finish(self, run: Run, state: str, reason: str, *, by: str | None = None) -> None:
        """End a run, and then its lease. Called with the rig's lock."""
        self._conclude(run.rig_id, run.id, state, reason, by)
        with suppress(Conflict):  # Its private rig has been deleted.
            self._leases.withdraw(run.rig_id, run.id)

    def _lease_ends(self, lease: Lease, why: str, by: str | None) -> None:
        assert lease.run_id is not None
        if underway := self._underway.get(lease.rig_id):
            # The hand-over has closed the run's session, which is no fault of the run's.
            own = underway.run == lease.run_id and underway.ending and underway.ending[0] == "failed"
            underway.ending = None if own else underway.ending
        self._conclude(lease.rig_id, lease.run_id, "failed", f"It lost the rig: {ENDINGS[why]}.", by)

    def _conclude(self, rig_id: str, run_id: str, state: str, reason: str | None, by: str | None) -> None:
        """The rig is stopped, and so safe, before anyone can see that the run has ended."""
        underway = self._underway.get(rig_id)
        if underway is None or underway.run != run_id:
            self._write_end(run_id, state, reason, by=by)
            return
        state, reason = underway.ending = underway.ending or (state, reason)
        try:
            self._control.stop(rig_id, f"Its run ended as {state}. {reason}")
        except Problem as problem:
            log.warning("Rig %s failed at the end of a run: %s", rig_id, problem)
        self._rigs.overrides.pop(rig_id, None)
        self._write_end(run_id, state, reason, by=by, done_s=underway.progress.done_s)
        del self._underway[rig_id]

    def _write_end(
        self, run_id: str, state: str, reason: str | None, *, by: str | None = None, **values: float
    ) -> None:
        ending = {"state": state, "reason": reason, "ended_at": self._context.clock(), **values}
        with self._context.db.write() as tx:
            if tx.scalar(
                update(Run).where(Run.id == run_id, Run.state.in_(OPEN)).values(ending).returning(Run.id)
            ):
                self._context.audit(tx, by, "run.end", run_id, state=state)

    def _hear(self, subject: str, payload: bytes) -> None:
        rig_id, report = m.rig_of(subject), m.REPORT.validate_json(payload)
        underway = self._underway.get(rig_id)
        if underway is None or getattr(report, "run", underway.run) != underway.run:
            return
        if isinstance(report, m.RunProgress):
            self._note(rig_id, underway, report)
            return
        if isinstance(report, m.SessionWanted):
            underway.wanted = report
        elif isinstance(report, m.RunEnded):
            underway.ending = underway.ending or (report.state, report.reason)
        elif isinstance(report, m.Died):
            underway.ending = underway.ending or ("failed", report.cause)
        else:
            return
        self._poke(rig_id)

    def _note(self, rig_id: str, underway: Underway, news: m.RunProgress) -> None:
        underway.progress = news
        if news.settings is not None:
            self._rigs.overrides[rig_id] = news.settings
            self._control.changed(rig_id)
        if not news.rows and abs(self._context.clock() - underway.saved_at) < _SAVE_S:
            return
        underway.saved_at = self._context.clock()
        try:
            with self._context.db.write() as tx:
                run = tx.get_one(Run, underway.run)
                run.done_s, run.units = news.done_s, run.units | news.units
                # A cluster's next leader may hear again what the last one had just stored.
                stored = tx.scalar(select(func.count()).where(Result.run_id == run.id)) or 0
                fresh = news.rows[0 if news.rows_before is None else max(0, stored - news.rows_before) :]
                tx.add_all(Result(run_id=run.id, cells=row) for row in fresh)
        except Exception:
            log.exception("The progress of run %s could not be stored", underway.run)
            if news.rows:
                underway.ending = (
                    "failed",
                    "Its results could not be stored. An admin should check the disk.",
                )

    def _row(self, run_id: str) -> Run:
        with self._context.db.read() as tx:
            return tx.get_one(Run, run_id)


def _owner(run: Run) -> Caller:
    return Caller(run.user_id, run.user.name, run.user.role)

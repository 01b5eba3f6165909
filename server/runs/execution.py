"""A run's life on its rig: starting it when its turn comes, serving it, and giving it its one final state."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from typing import Any

from sqlalchemy import func, select, update
from sqlalchemy.exc import OperationalError

from implantlab.protocol.models import MAX_STEPS
from implantlab.settings import SettingError
from server.background import Background
from server.context import Caller, Context
from server.db import Tx
from server.db.models import Booking, Lease, Result, Rig, Run
from server.errors import Conflict, NotFound, Problem
from server.rigs.catalogue import Rigs
from server.rigs.controller import Controllers
from server.rigs.settings import RigSettings
from server.rigs.state import Changed, Holder, Revoke, State, StopRig
from server.runs.catalogue import OPEN, Runs, stands
from server.scheduling.leases import Leases
from server.scheduling.turns import Turns, ending
from server.sessions.recordings import Recordings
from server.worker import messages as m

log = logging.getLogger(__name__)

_SAVE_S = 5.0
_BOOKED = select(Run.id, Run.rig_id).where(Run.state == "queued", Run.booking_id.is_not(None))


@dataclass(kw_only=True)
class Execution:
    """A run ends with its lease, in one transaction, and only once its rig is safe."""

    context: Context
    rigs: Rigs
    controllers: Controllers
    settings: RigSettings
    leases: Leases
    turns: Turns
    recordings: Recordings
    runs: Runs
    background: Background

    def __post_init__(self) -> None:
        self._saved: dict[str, tuple[float, int]] = {}
        """By rig, when its run's progress was last stored, and the moves made by then."""
        self.starting_runs = False
        """False until the last server's runs are settled, and again once the lab shuts down."""
        self.turns.on_end.append(self._lease_ends)
        self.controllers.subscribe(m.RunProgress, self._note)
        self.controllers.subscribe(Changed, lambda rig, _: self.check(rig))

    def progress(self, run: Run) -> m.RunProgress | None:
        progress = self.controllers[run.rig_id].state.observed.progress
        return progress if progress and progress.run == run.id else None

    def cancel(self, caller: Caller, run_id: str) -> None:
        """Returns once the run has ended and the rig is safe. A run that has ended already stays as it is."""
        run = self.runs.get(caller, run_id, to_change=True)
        if run.state in OPEN:
            self._end(run, self.cancellation("", caller))

    @staticmethod
    def cancellation(lease: str, caller: Caller) -> Revoke:
        return _over(lease, "cancelled", f"Cancelled by {caller.name}.", caller.name)

    def check(self, rig_id: str) -> None:
        if self._next_step(self.controllers[rig_id].state) is not None:
            self.background.soon(("run", rig_id), partial(self._serve, rig_id))

    def check_bookings(self) -> None:
        """A booked run joins the queue as its slot begins, and the scheduler then puts it first."""
        for row in self.context.db.rows(_BOOKED):
            self.background.soon(("booked", row.id), partial(self._mind_booking, row.id))

    def fail_homeless(self) -> None:
        """At the lab's start, for runs whose rigs have been taken out of lab.toml."""
        with self.context.db.read() as tx:
            runs = tx.scalars(select(Run).where(Run.state.in_(OPEN))).all()
        for run in runs:
            try:
                self.rigs.get(_owner(run), run.rig_id)
            except NotFound:
                self._end(run, _over("", "failed", f"The lab no longer has the rig {run.rig_id}."))

    def fail_running(self, reason: str) -> None:
        """Without waiting. Queued runs, and those that resume, wait for the lab's next start."""
        for controller in self.controllers.all():
            if (wanted := controller.state.wanted).holder and wanted.run and not wanted.run_order:
                controller.tell(_over(wanted.holder.lease, "failed", reason))

    def _next_step(self, state: State) -> Callable[[Run, Rig, Holder], None] | None:
        holder = state.wanted.holder
        if holder is None or holder.run is None or state.observed.out_of_reach or not self.context.leading():
            return None
        if state.wanted.run is None:
            return self._start if self.starting_runs else None
        return self._record if state.observed.session_wanted and state.wanted.session is None else None

    def _serve(self, rig_id: str) -> None:
        controller = self.controllers[rig_id]
        state = controller.state
        if (step := self._next_step(state)) is None or (holder := state.wanted.holder) is None:
            return
        try:
            with self.context.db.read() as tx:
                run, rig = tx.get_one(Run, holder.run), tx.get_one(Rig, rig_id)
            step(run, rig, holder)
        except OperationalError:
            raise  # It is tried again until the database is back.
        except Exception as error:
            if controller.state.wanted.outage is not None:
                return  # The next worker asks again.
            if not (known := isinstance(error, Problem | SettingError)):
                log.exception("Run %s failed", holder.run)
            reason = str(error) if known else "The lab failed. Its log has the details."
            controller.tell(_over(holder.lease, "failed", reason))

    def _start(self, run: Run, rig: Rig, holder: Holder) -> None:
        if run.state not in OPEN:
            raise Conflict("The run has ended already.")
        # Checked again: files, limits and a real rig's settings may have changed while it waited.
        source = run.protocol if run.source is None else run.source
        checked, controller = self.runs.check(_owner(run), source, rig.id), self.controllers[rig.id]
        controller.tell(StopRig(holder.lease))
        controller.wait()
        bad = self.settings.bad_channels(run.user_id, rig.id)
        begun = {"state": "running", "started_at": self.context.clock(), "settings": checked.settings}
        own: dict[str, Any] = {
            "files": checked.files,
            "bad": bad,
            "real_time": checked.parsed.protocol.pace != "fast",
        }
        if resume := checked.parsed.protocol.resume:
            begun["resumption"] = own | {"place": {"at": time.time()}}
        with (
            self.runs.storage.reserving_run(run.id, run.user_id, checked.stretches, done_s=run.done_s),
            self.context.db.write() as tx,
        ):
            change = update(Run).where(Run.id == run.id, Run.state == "queued").returning(Run.id)
            if tx.scalar(change.values(**begun, software_version=version("implantlab"))):
                self.context.audit(tx, None, "run.start", run.id, rig=rig.id)
        order = m.RunOrder(id=run.id, protocol=source, resume=resume, **own)
        self.settings.start(
            rig, controller.hold(holder.lease), seed=run.seed, settings=checked.settings, run=order
        )

    def _record(self, run: Run, rig: Rig, holder: Holder) -> None:
        if (wanted := self.controllers[rig.id].state.observed.session_wanted) is not None:
            details = {**wanted.details, "shared": run.shared, "run_id": run.id}
            options = {"resume": run.resumption is not None, "pre_s": wanted.pre_s, "store": wanted.store}
            options["moves"] = wanted.moves
            entry = self.recordings.entry(
                _owner(run), rig, details, duration_s=wanted.duration_s, options=options
            )
            self.recordings.enter_later(entry, run.user)
            self.recordings.record(rig, self.controllers[rig.id].hold(holder.lease), entry, run.owner)

    def _mind_booking(self, run_id: str) -> None:
        now, queued = self.context.clock(), select(Lease.id).where(Lease.run_id == run_id)
        with self.context.db.read() as tx:
            run = tx.get_one(Run, run_id)
            booking, waits = tx.get(Booking, run.booking_id), tx.scalar(queued) is None
        if run.state != "queued":
            return
        if booking is None or booking.state == "cancelled":
            self._end(run, _over("", "cancelled", "Its booking was cancelled."))
        elif not stands(booking, now):
            self._end(run, _over("", "failed", "Its booking passed before it could start."))
        elif waits and now >= booking.starts_at:
            with self.context.db.write() as tx:
                if tx.get_one(Run, run_id).state == "queued" and tx.scalar(queued) is None:
                    self.leases.enqueue(tx, run.rig_id, run.user_id, run.id)
            self.turns.changed(run.rig_id)

    def _end(self, run: Run, how: Revoke) -> None:
        """With whichever lease it has, if any."""
        its_lease = select(Lease).where(Lease.run_id == run.id, Lease.ended_at.is_(None))
        with self.context.db.read() as tx:
            lease = tx.scalar(its_lease)
        if lease is None:
            with self.context.db.write() as tx:
                if (lease := tx.scalar(its_lease)) is None:
                    self._store_end(tx, run.id, how)
        if lease is not None:
            self.turns.end(lease, replace(how, lease=lease.id))

    def _lease_ends(self, tx: Tx, lease: Lease, how: Revoke) -> None:
        if lease.run_id is not None:
            self._store_end(tx, lease.run_id, how)

    def _store_end(self, tx: Tx, run_id: str, how: Revoke) -> None:
        if (run := tx.get(Run, run_id)) is not None and run.state in OPEN:
            (run.state, run.reason), run.ended_at = how.run_outcome, self.context.clock()
            if (progress := self.progress(run)) is not None:
                run.done_s = max(run.done_s, progress.done_s)
            self.context.audit(tx, how.by, "run.end", run_id, state=run.state)

    def _note(self, rig_id: str, news: m.RunProgress) -> None:
        def store(tx: Tx) -> None:
            if (run := tx.get(Run, news.run)) is not None:
                run.done_s, run.units = news.done_s, run.units | news.units
                if run.resumption is not None:
                    missed = [*run.missed, *(each.model_dump() for each in news.missed)]
                    now = {"place": news.place.model_dump(), "missed": missed[:MAX_STEPS]}
                    run.resumption = run.resumption | now
                # A cluster's next leader may hear again what the last one had just stored.
                stored = tx.scalar(select(func.count()).where(Result.run_id == run.id)) or 0
                fresh = news.rows[max(0, stored - news.rows_before) :]
                tx.add_all(Result(run_id=run.id, cells=row) for row in fresh)

        saved_at, moves = self._saved.get(rig_id, (0.0, 0))
        moved = news.place.moves != moves and self.controllers[rig_id].state.wanted.run_order is not None
        if news.rows or news.missed or moved or abs(self.context.clock() - saved_at) >= _SAVE_S:
            self._saved[rig_id] = (self.context.clock(), news.place.moves)
            self.context.db.later(store, key=None if news.rows or news.missed else ("run", news.run))


def resumed_order(run: Run) -> m.RunOrder | None:
    """How to go on with a run that the last server left running, if it resumes."""
    if run.resumption is None:
        return None
    source, kept = run.protocol if run.source is None else run.source, run.resumption
    own = {key: kept[key] for key in ("files", "bad", "real_time", "place") if key in kept}
    return m.RunOrder(id=run.id, protocol=source, resume=True, **own)


def _over(lease: str, state: m.RunEnd, reason: str, by: str | None = None) -> Revoke:
    return replace(ending(lease, "run over", by), outcome=(state, reason))


def _owner(run: Run) -> Caller:
    return Caller(run.user_id, run.user.name, run.user.role)

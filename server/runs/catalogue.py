"""Runs as their owners see them: checking a protocol, submitting it, and finding runs and their results."""

import math
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.metadata import version
from typing import Any

from sqlalchemy import delete, func, select, update

from implantlab.protocol import ProtocolError, examples
from implantlab.protocol.checks import check_excerpts
from implantlab.protocol.parsing import Parsed, parse
from implantlab.protocol.planning import Plan, plan
from implantlab.protocol.storing import check_pre_s
from implantlab.settings import SettingError, Settings, replays
from server.context import Caller, Context, find, page, visible
from server.db import Tx
from server.db.models import Booking, Result, Rig, Run, Session, new_id
from server.drivers import MODELS
from server.errors import Conflict, Invalid, NotFound
from server.rigs.catalogue import Rigs
from server.rigs.settings import RigSettings
from server.scheduling.leases import Leases
from server.scheduling.standing import time_needed_s
from server.scheduling.turns import Turns
from server.storage import Storage
from server.storage.claims import Stretches, bytes_after, bytes_per_s

OPEN = ("queued", "running")
MAX_OPEN_RUNS = 20


@dataclass(frozen=True)
class Checked:
    parsed: Parsed
    plan: Plan
    rig: Rig
    settings: dict[str, Any]
    """Those that the protocol's first step meets."""
    notices: list[str]
    files: list[str]
    """The uploads that it replays."""

    @cached_property
    def stretches(self) -> Stretches:
        joined: list[tuple[float, float, float]] = []
        forms = {id(streams): streams for _, _, streams in self.plan.recorded}
        rates = {key: bytes_per_s(streams) for key, streams in forms.items()}
        for at_s, length_s, streams in self.plan.recorded:
            rate = rates[id(streams)]
            if joined and joined[-1][2] == rate and math.isclose(joined[-1][0] + joined[-1][1], at_s):
                at_s, before_s, _ = joined.pop()
                length_s += before_s
            joined.append((at_s, length_s, rate))
        return joined

    @property
    def size_bytes(self) -> int:
        return round(bytes_after(self.stretches, 0.0))


@dataclass(kw_only=True)
class Runs:
    context: Context
    rigs: Rigs
    settings: RigSettings
    leases: Leases
    turns: Turns
    storage: Storage

    def check_new(self, caller: Caller, source: Any, rig_id: str | None, *, booked: bool = False) -> Checked:
        """All that a new run must pass."""
        checked = self.check(caller, source, rig_id, booked=booked)
        if checked.plan.recordings:
            self.storage.require(checked.size_bytes, "This run", user_id=caller.id)
        with self.context.db.read() as tx:
            _check_room(tx, caller)
        return checked

    def check(self, caller: Caller, source: Any, rig_id: str | None, *, booked: bool = False) -> Checked:
        """Check a whole protocol against a rig. Raises `Invalid`, with the `step` and `line` at fault."""
        try:
            parsed = parse(source)
            if rig_id is None and not booked and (model := parsed.protocol.rig) in MODELS:
                # Nobody need queue for a simulator that they have a copy of.
                rig_id = self.rigs.own_twin(caller, str(model), in_a_course=source not in _examples())
            return self._check(caller, parsed, rig_id)
        except ProtocolError as error:
            raise Invalid(str(error), field=error.field or None, step=error.step, line=error.line) from None

    def submit(
        self, caller: Caller, source: Any, *, rig_id: str | None, booking_id: str | None, shared: bool
    ) -> Run:
        checked = self.check_new(caller, source, rig_id, booked=booking_id is not None)
        protocol, rig = checked.parsed.protocol, checked.rig
        simulated = self.rigs.driver(rig).simulated
        run = Run(
            id=new_id(),
            user_id=caller.id,
            created_at=self.context.clock(),
            name=protocol.name,
            shared=shared,
            rig_id=rig.id,
            booking_id=booking_id,
            state="queued",
            protocol=checked.parsed.document.data,
            source=source if isinstance(source, str) else None,
            seed=(secrets.randbits(32) if protocol.seed is None else protocol.seed) if simulated else None,
            software_version=version("implantlab"),
            duration_s=checked.plan.duration_s,
        )
        with (
            self.storage.reserving_run(run.id, caller.id, checked.stretches),
            self.context.db.write() as tx,
        ):
            _check_room(tx, caller)
            self.rigs.find(tx, caller, rig.id)
            if booking_id is not None:
                self._check_booking(tx, run, fast=simulated and protocol.pace == "fast")
            tx.add(run)
            tx.flush()
            if booking_id is None:
                self.leases.enqueue(tx, rig.id, caller.id, run.id)
            self.context.audit(tx, caller.name, "run.submit", run.id, rig=rig.id)
        self.turns.changed(rig.id)
        return self.get(caller, run.id)

    def get(self, caller: Caller, run_id: str, *, to_change: bool = False) -> Run:
        with self.context.db.read() as tx:
            return find(tx, Run, run_id, caller, to_change=to_change)

    def search(
        self, caller: Caller, *, rig: str | None, state: str | None, mine: bool, offset: int, limit: int
    ) -> tuple[Sequence[Run], int]:
        """The newest first."""
        query = select(Run).where(visible(Run, caller))
        for column, value in (
            (Run.rig_id, rig),
            (Run.state, state),
            (Run.user_id, caller.id if mine else None),
        ):
            query = query if value is None else query.where(column == value)
        with self.context.db.read() as tx:
            return page(tx, query.order_by(Run.created_at.desc(), Run.id), offset=offset, limit=limit)

    def sessions(self, caller: Caller, run: Run) -> Sequence[str]:
        """The ids of those of its sessions that the caller may read, in order."""
        query = select(Session.id).where(Session.run_id == run.id, visible(Session, caller))
        with self.context.db.read() as tx:
            return tx.scalars(query.order_by(Session.created_at)).all()

    def results(self, run: Run, *, offset: int, limit: int) -> tuple[list[dict[str, Any]], int]:
        query = select(Result).where(Result.run_id == run.id).order_by(Result.id)
        with self.context.db.read() as tx:
            rows, total = page(tx, query, offset=offset, limit=limit)
            return [row.cells for row in rows], total

    def share(self, caller: Caller, run_id: str, shared: bool) -> None:
        """Share a run and its sessions with the lab, or make them private."""
        with self.context.db.write() as tx:
            find(tx, Run, run_id, caller, to_change=True).shared = shared
            tx.execute(update(Session).where(Session.run_id == run_id).values(shared=shared))
            self.context.audit(tx, caller.name, "run.change", run_id, shared=shared)

    def delete(self, caller: Caller, run_id: str) -> None:
        """Remove a run that has ended, with its results. Its sessions stay."""
        with self.context.db.write() as tx:
            run = find(tx, Run, run_id, caller, to_change=True)
            if run.state in OPEN:
                raise Conflict(f"The run is still {run.state}. Cancel it first.")
            tx.execute(update(Session).where(Session.run_id == run_id).values(run_id=None))
            tx.execute(delete(Result).where(Result.run_id == run_id))
            tx.delete(run)
            self.context.audit(tx, caller.name, "run.delete", run_id)

    def _check(self, caller: Caller, parsed: Parsed, rig_id: str | None) -> Checked:
        protocol = parsed.protocol
        if (wanted := rig_id or protocol.rig) is None:
            raise ProtocolError("The protocol names no rig. Add one, such as rig: multimodal.", field="rig")
        try:
            rig = self.rigs.get(caller, wanted)
        except NotFound as error:
            raise (
                Invalid(str(error), field="rig") if rig_id else parsed.document.error(str(error), ("rig",))
            ) from None
        driver = self.rigs.driver(rig)
        # A simulated run must not depend on what the rig's last holder left. A real one is set up by hand.
        settings = driver.settings_model() if driver.simulated else self.rigs.own_settings(rig)
        files: set[str] = set()

        def check(each: Settings) -> None:
            self.settings.check(caller, rig, each)
            files.update(replay.file for _, replay in replays(each))

        planned = plan(parsed, driver, settings, check)
        if planned.duration_s > rig.max_recording_s:
            raise ProtocolError(
                f"The protocol lasts {planned.duration_s:g} s, and the rig {rig.id} allows "
                f"{rig.max_recording_s:g} s. Shorten it, or ask an admin to raise the rig's limit.",
                field="steps",
            )
        for move in planned.moves:
            try:
                check_pre_s(
                    move.subject.pre_s if move.kind == "record" else 0, self.context.config.pre_trigger_s
                )
                check_excerpts(
                    move.subject if move.kind == "rules" else (), self.context.config.pre_trigger_s
                )
            except SettingError as error:
                raise parsed.document.error(str(error), move.path) from None
        notices = []
        if not driver.simulated and (protocol.seed is not None or protocol.pace == "fast"):
            notices.append(f"{rig.id} is a real rig, so it runs in real time and takes no seed.")
        if not driver.streams(settings):
            notices.append(f"Only the device can tell {rig.id}'s streams. They are checked as the run goes.")
        return Checked(parsed, planned, rig, settings.model_dump(mode="json"), notices, sorted(files))

    def _check_booking(self, tx: Tx, run: Run, *, fast: bool) -> None:
        booking, now = tx.get(Booking, run.booking_id), self.context.clock()
        if booking is None or (booking.user_id, booking.rig_id) != (run.user_id, run.rig_id):
            raise Invalid(
                f"You have no booking {run.booking_id!r} of {run.rig_id}. Book it first.", field="booking"
            )
        if not stands(booking, now):
            raise Invalid("That booking is over or was cancelled. Book the rig again.", field="booking")
        if not fast and run.duration_s > (left_s := booking.ends_at - max(now, booking.starts_at)):
            raise Invalid(
                f"The protocol lasts {run.duration_s:g} s, and the booking {left_s:.0f} s. Book more.",
                field="booking",
                limit=left_s,
            )
        ends_at = max(now, booking.starts_at) + time_needed_s(run)
        following = select(Booking).where(Booking.rig_id == run.rig_id, Booking.user_id != run.user_id)
        for other in tx.scalars(following.where(Booking.starts_at.between(booking.starts_at, ends_at))):
            if stands(other, now):
                raise Invalid(
                    f"With its start, the run needs {time_needed_s(run):.0f} s, and {other.owner}'s booking "
                    "begins before then. Book more, or shorten the protocol.",
                    field="booking",
                )


@cache
def _examples() -> list[str]:
    return list(examples().values())


def _check_room(tx: Tx, caller: Caller) -> None:
    waiting = tx.scalar(select(func.count()).where(Run.user_id == caller.id, Run.state.in_(OPEN)))
    if (waiting or 0) >= MAX_OPEN_RUNS:
        message = f"You have {MAX_OPEN_RUNS} runs queued or running. Wait for one, or cancel it."
        raise Conflict(message, limit=MAX_OPEN_RUNS)


def stands(booking: Booking, now: float) -> bool:
    return booking.state in ("booked", "claimed") and booking.ends_at > now

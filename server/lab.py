"""The lab: its parts, put together."""

import logging
import shutil
import time
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from sqlalchemy import bindparam, select

from server import folder
from server.accounts.tokens import Tokens
from server.accounts.users import Accounts
from server.background import Keeper
from server.bus.local import LocalBus
from server.config import Config, require_cluster_extra
from server.context import Caller, Context
from server.db import Database
from server.db.models import Rig
from server.drivers import LabFile, read_lab_file
from server.errors import Problem
from server.files.uploads import Uploads
from server.hosts.local import Host
from server.jobs import Jobs
from server.rigs.catalogue import Rigs
from server.rigs.characterization import Reports
from server.rigs.controller import Control
from server.rigs.presets import Presets
from server.rigs.replay import Replaying
from server.runs.catalogue import Runs
from server.runs.execution import Conductor
from server.scheduling.bookings import Bookings
from server.scheduling.commands import Bench
from server.scheduling.leases import Leases
from server.sessions.catalogue import Sessions
from server.sessions.exports import Exports
from server.sessions.markers import Markers
from server.sessions.recordings import Recordings
from server.storage import Storage
from server.worker.process import LOCK_WAIT_S

if TYPE_CHECKING:
    from server.cluster import Member

log = logging.getLogger(__name__)

_JOBS_AT_ONCE = 2
_RIGS = select(Rig).where(Rig.id.in_(bindparam("ids", expanding=True)))
_NATS_WAIT_S = 5.0


class Lab:
    """Owns a data folder until it is closed. `clock` gives seconds since 1970."""

    def __init__(self, config: Config, *, clock: Callable[[], float] = time.time) -> None:
        self.config = config
        lab_file = read_lab_file(config.config)
        with ExitStack() as opened:
            opened.callback(folder.claim(config.data_dir, config.member).release)
            database = opened.enter_context(closing(Database(config)))
            shutil.rmtree(config.scratch_dir, ignore_errors=True)
            for each in (config.recordings_dir, config.files_dir, config.scratch_dir, config.exports_dir):
                each.mkdir(parents=True, exist_ok=True)
            self.cluster: Member | None = None
            if config.member is None:
                self._start_alone(Context(config, database, clock), lab_file)
            else:
                self._join_cluster(Context(config, database, clock), lab_file)
            self._opened = opened.pop_all()

    def _start_alone(self, context: Context, lab_file: LabFile) -> None:
        self._assemble(context, lab_file)
        self._host = Host(self.bus, self.config.locks_dir)
        self.leases.extend_all()
        self.recordings.recover_all(wait_s=LOCK_WAIT_S)
        self.conductor.take_charge()
        self._keep([])

    def _join_cluster(self, context: Context, lab_file: LabFile) -> None:
        require_cluster_extra("nats")
        from server.cluster import Member
        from server.hosts.nats.connecting import connect
        from server.hosts.nats.leadership import Leadership

        host = f"server.{self.config.member}"
        bus = connect(self.config, host)
        try:
            bus.link.wait(_NATS_WAIT_S)
        except Problem:
            bus.close()
            raise
        leadership = Leadership(context.db, host)
        self._assemble(replace(context, leading=leadership.leading), lab_file)
        self.cluster = Member(self, lab_file, bus, leadership, host)
        self._keep(self.cluster.chores)

    def _keep(self, chores: list[Callable[[], None]]) -> None:
        chores = [self.exports.expire, self.conductor.look_around, *chores]
        self._keeper = Keeper(self.context, self.control, self.leases, self.recordings, chores)

    def _assemble(self, context: Context, lab_file: LabFile) -> None:
        self.context, config = context, self.config
        self.bus = LocalBus()
        self.jobs = Jobs(_JOBS_AT_ONCE, str(config.scratch_dir))
        self.tokens = Tokens(context)
        self.accounts = Accounts(context, self.tokens)
        self.storage = Storage(context)
        self.rigs = Rigs(context, lab_file)
        self.control = Control(context, self.rigs, self.bus)
        self.leases = Leases(context, self.rigs, self.control)
        self.bench = Bench(context, self.rigs, self.control, self.leases)
        self.presets = Presets(context, self.rigs)
        self.bookings = Bookings(context, self.rigs, self.control)
        self.sessions = Sessions(context, self.jobs)
        self.recordings = Recordings(
            context,
            rigs=self.rigs,
            control=self.control,
            leases=self.leases,
            sessions=self.sessions,
            storage=self.storage,
            bus=self.bus,
        )
        self.reports = Reports(self.jobs)
        self.markers = Markers(context, self.control, self.sessions)
        self.uploads = Uploads(
            context, self.sessions, self.storage, self.jobs, Replaying(context, self.control)
        )
        self.exports = Exports(context, self.sessions, self.storage, self.jobs)
        parts: dict[str, Any] = {"rigs": self.rigs, "control": self.control, "leases": self.leases}
        self.runs = Runs(context, bench=self.bench, storage=self.storage, **parts)
        self.conductor = Conductor(context, recordings=self.recordings, runs=self.runs, bus=self.bus, **parts)

    def may_watch(self, watching: Collection[tuple[Caller, str]]) -> set[tuple[Caller, str]]:
        """Those of these callers, each with a rig's id, who would still be let in."""
        roles = self.tokens.roles({caller.token_id for caller, _ in watching})
        with self.context.db.read() as tx:
            rigs = {rig.id: rig for rig in tx.scalars(_RIGS, {"ids": list({r for _, r in watching})})}
        return {
            (caller, rig_id)
            for caller, rig_id in watching
            if caller.token_id in roles
            and rig_id in rigs
            and self.rigs.sees(replace(caller, role=roles[caller.token_id]), rigs[rig_id])
        }

    def close(self) -> None:
        """Stop every rig that runs here, which completes its session."""
        if self.cluster is not None:
            self.cluster.stop_rigs()
        self._keeper.close()
        self.conductor.close()
        self.jobs.close()
        if self.cluster is not None:
            self.cluster.close()
        else:
            self._host.close()
            with ThreadPoolExecutor(32) as pool:
                list(pool.map(self._stop, self.control.known()))
        self._opened.close()

    def _stop(self, rig_id: str) -> None:
        try:
            self.control.stop(rig_id, "The lab was shut down.")
        except Problem as problem:
            log.warning("Rig %s: %s", rig_id, problem)

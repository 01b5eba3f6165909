"""The lab: its parts, put together."""

import json
import shutil
import threading
import time
from collections.abc import Callable, Collection
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from sqlalchemy import bindparam, select
from sqlalchemy.exc import OperationalError

from server import folder
from server.accounts.tokens import Tokens
from server.accounts.users import Accounts
from server.alerts.alerts import Alerts
from server.alerts.heartbeat import Heartbeat
from server.alerts.log import RigLog
from server.background import Background
from server.bus.local import LocalBus
from server.config import Config, require_cluster_extra
from server.context import Caller, Context
from server.courses.catalogue import Courses
from server.courses.clearing import Clearing
from server.courses.exercises import Exercises
from server.courses.work import Work
from server.db import Database, ballast
from server.db.models import Rig
from server.drivers import LabFile, read_lab_file
from server.errors import Problem
from server.files.uploads import Uploads
from server.hosts import Host
from server.hosts.local import LocalHost
from server.jobs import Jobs
from server.monitor import Monitor
from server.recall import recall
from server.review.detections import Detections
from server.review.ranking import Rankings
from server.review.results import Results
from server.review.runner import Runner
from server.review.verdicts import Verdicts
from server.rigs.catalogue import Rigs
from server.rigs.characterization import Reports
from server.rigs.controller import Controllers
from server.rigs.presets import Presets
from server.rigs.resumptions import Resumptions
from server.rigs.settings import RigSettings
from server.rigs.state import Changed, StateShown, StopRig, Tick
from server.runs.catalogue import Runs
from server.runs.execution import Execution
from server.runs.stored import StoredProtocols
from server.scheduling.bookings import Bookings
from server.scheduling.commands import Commands
from server.scheduling.leases import Leases
from server.scheduling.turns import Turns
from server.sessions.catalogue import Sessions
from server.sessions.days import Days
from server.sessions.excerpts import Excerpts
from server.sessions.exports import Exports
from server.sessions.markers import Markers
from server.sessions.recordings import Recordings
from server.sessions.scheduled import ScheduledSessions
from server.sessions.schedules import Schedules
from server.signon import SignOn
from server.storage import Storage
from server.storage.compression import Compression
from server.subjects.catalogue import Subjects
from server.subjects.impedances import Impedances
from server.subjects.setups import Setups
from server.worker.messages import Disarmed

if TYPE_CHECKING:
    from server.cluster import Member

TICK_S = 0.25
_BOOKED_RUNS_S = 1.0
_SCHEDULES_S = 0.5
_REVIEW_S = 10.0
_JOBS_AT_ONCE = 2
_RIGS = select(Rig).where(Rig.id.in_(bindparam("ids", expanding=True)))
_OWNERS = _RIGS.with_only_columns(Rig.id, Rig.user_id)
_NATS_WAIT_S = 5.0
_SHUT_DOWN = "The lab was shut down."


class Lab:
    """Owns a data folder until it is closed. `clock` gives seconds since 1970."""

    def __init__(self, config: Config, *, clock: Callable[[], float] = time.time) -> None:
        self.config = config
        self._stopping, self._stopped = threading.Lock(), False
        lab_file = read_lab_file(config.config)
        with ExitStack() as opened:
            ballast.make_room(config)
            opened.callback(folder.claim(config.data_dir, config.member).release)
            database = opened.enter_context(closing(Database(config)))
            shutil.rmtree(config.scratch_dir, ignore_errors=True)
            for each in (config.recordings_dir, config.files_dir, config.scratch_dir, config.exports_dir):
                each.mkdir(parents=True, exist_ok=True)
            ballast.fill(config)
            self.bus = LocalBus()
            self.cluster: Member | None = None
            if config.member is None:
                self._host = LocalHost(
                    self.bus, config.locks_dir, lab_file.rigs, most_shared=config.simulator_processes
                )
                self._assemble(Context(config, database, clock), lab_file, self._host)
                self.take_charge(running=())
            else:
                self._join_cluster(Context(config, database, clock), lab_file)
            self.while_leading(TICK_S, self.tick)
            self.while_leading(_BOOKED_RUNS_S, self.execution.check_bookings)
            self.while_leading(_BOOKED_RUNS_S, self.exports.expire)
            self.while_leading(_BOOKED_RUNS_S, self.detections.runner.check)
            if config.compress:
                self.while_leading(_REVIEW_S, self.compression.check)
            self.while_leading(_REVIEW_S, self.storage.maintain)
            self.while_leading(_BOOKED_RUNS_S, self.excerpts.close_lost)
            self.while_leading(_SCHEDULES_S, lambda: None if self._stopped else self.scheduled.check())
            self.while_leading(_BOOKED_RUNS_S, self.alerts.outbox.retry)
            self.while_leading(_BOOKED_RUNS_S, self.monitor.check_outages)
            for check in (self.monitor.check_space, self.monitor.sum_up_yesterday, self.alerts.review):
                self.while_leading(_REVIEW_S, check)
            for check in self.signon.checks:
                self.while_leading(_BOOKED_RUNS_S, check)
            if (url := lab_file.alerts.heartbeat_url) is not None:
                self.while_leading(lab_file.alerts.heartbeat_s, Heartbeat(url).send, at_once=True)
            self._opened = opened.pop_all()

    def _join_cluster(self, context: Context, lab_file: LabFile) -> None:
        require_cluster_extra("nats")
        from server.cluster import Member
        from server.hosts.nats.connecting import connect
        from server.hosts.nats.host import NatsHost
        from server.hosts.nats.leadership import Leadership

        name = f"server.{self.config.member}"
        bus = connect(self.config, name)
        try:
            bus.link.wait(_NATS_WAIT_S)
        except Problem:
            bus.close()
            raise
        leadership = Leadership(context.db, name)
        context = replace(context, leading=leadership.leading)
        self._assemble(context, lab_file, host := NatsHost(context, bus, leadership))
        self.cluster = Member(self, lab_file, bus, leadership, host)

    def _assemble(self, context: Context, lab_file: LabFile, host: Host) -> None:
        self.context = context
        self.background = background = Background()
        self.jobs = Jobs(_JOBS_AT_ONCE, str(self.config.scratch_dir))
        self.tokens = Tokens(context)
        self.accounts = Accounts(context, self.tokens)
        self.storage = storage = Storage(context)
        self.compression = Compression(context, storage)
        self.controllers = controllers = Controllers(host, context.clock)
        controllers.subscribe(Changed, self.notify)
        controllers.subscribe(StateShown, self.notify)
        controllers.subscribe(
            Disarmed,
            lambda rig, news: context.audit_later(None, "rig.disarm", rig, rules=news.names, why=news.reason),
        )
        self.alerts, self.rig_log = Alerts(context, lab_file.alerts, background), RigLog(context)
        self.rigs = Rigs(context, lab_file, controllers)
        self._resumptions = Resumptions(context, controllers, background)
        self.presets = Presets(context, self.rigs)
        self.reports = Reports(self.jobs)
        settings = RigSettings(context, self.rigs, controllers)
        self.turns = Turns(context, controllers, settings, background)
        self.leases = Leases(context, self.rigs, controllers, self.turns)
        self.bookings = Bookings(context, self.rigs, self.turns)
        parts: dict[str, Any] = {
            "context": context,
            "rigs": self.rigs,
            "settings": settings,
            "leases": self.leases,
            "turns": self.turns,
        }
        self.commands = Commands(controllers=controllers, storage=storage, **parts)
        self.runs = Runs(storage=storage, **parts)
        parts |= {"controllers": controllers, "background": background}
        self.sessions = Sessions(context, self.jobs)
        self.subjects = Subjects(context)
        self.impedances = Impedances(context, controllers)
        self.setups = Setups(context=context, rigs=self.rigs, sessions=self.sessions)
        self.recordings = Recordings(
            sessions=self.sessions, storage=storage, complete=self.setups.complete, **parts
        )
        runner = Runner(context, self.jobs, storage)
        self.detections = Detections(
            context=context, accounts=self.accounts, sessions=self.sessions, runner=runner
        )
        self.verdicts = Verdicts(context)
        self.rankings = Rankings(context, self.jobs)
        self.results = Results(context)
        self.excerpts = Excerpts(self.recordings)
        self.schedules = Schedules(self.recordings, self.bookings)
        self.scheduled = ScheduledSessions(self.recordings, self.alerts, self.rig_log)
        self.days = Days(context, self.jobs)
        self.monitor = Monitor(self.recordings, self.alerts, self.rig_log, self.days)
        self.markers = Markers(context, controllers, self.sessions)
        self.exports = Exports(context, self.sessions, storage, self.jobs)
        self.uploads = Uploads(context, self.sessions, storage, self.jobs, settings)
        self.execution = Execution(recordings=self.recordings, runs=self.runs, **parts)
        self.protocols = StoredProtocols(context)
        self.courses = Courses(context, self.accounts)
        self.clearing = Clearing(self.commands, self.execution)
        self.work = Work(context)
        self.exercises = Exercises(context, self.work, self.clearing)
        self.signon = SignOn(
            context,
            lab_file,
            accounts=self.accounts,
            tokens=self.tokens,
            alerts=self.alerts,
            courses=self.courses,
            work=self.work,
            leases=self.leases,
        )

    def take_charge(self, *, running: Collection[str]) -> None:
        """Go on from what the last server left. `running` are the rigs whose workers may still be alive."""
        self.execution.starting_runs = False
        self.alerts.take_charge()
        recall(
            self.context, self.rigs, self.controllers, self.turns, self.excerpts, self._resumptions, running
        )
        self.execution.starting_runs = True
        self.background.soon("homeless runs", self.execution.fail_homeless)

    def while_leading(self, period_s: float, check: Callable[[], object], *, at_once: bool = False) -> None:
        self.background.every(period_s, lambda: self.context.leading() and check())
        if at_once and self.context.leading():
            self.background.soon(check, check)

    def tick(self) -> None:
        """Do what the passing of time has made due. It waits for nothing, since it ends expired leases."""
        self.turns.check_all()
        for controller in self.controllers.all():
            if controller.state.active:
                controller.tell(Tick(self.config.idle_stop_s))
                self.recordings.check(controller.rig)
                self.execution.check(controller.rig)

    def notify(self, rig_id: str, event: Changed | StateShown) -> None:
        notice = {"type": "changed"} if isinstance(event, Changed) else {"type": "state", **vars(event)}
        self.bus.publish(f"rig.{rig_id}.notice", json.dumps(notice).encode())

    def may_watch(self, watching: Collection[tuple[Caller, str]]) -> set[tuple[Caller, str]]:
        """Those of these callers, each with a rig's id, who would still be let in."""
        roles = self.tokens.roles({caller.token_id for caller, _ in watching})
        valid = [(caller, rig_id) for caller, rig_id in watching if caller.token_id in roles]
        # Most viewers of a class watch their own rigs, which a much cheaper query settles.
        owners = {
            row.id: row.user_id for row in self.context.db.rows(_OWNERS, ids=list({r for _, r in valid}))
        }
        allowed = {(caller, rig_id) for caller, rig_id in valid if owners.get(rig_id) == caller.id}
        if others := set(valid) - allowed:
            with self.context.db.read() as tx:
                rigs = {rig.id: rig for rig in tx.scalars(_RIGS, {"ids": list({r for _, r in others})})}
            allowed |= {
                (caller, rig_id)
                for caller, rig_id in others
                if rig_id in rigs
                and self.rigs.sees(replace(caller, role=roles[caller.token_id]), rigs[rig_id])
            }
        return allowed

    def stop_rigs(self) -> None:
        """Make every rig that runs here safe and stop it. Its session is completed, or left to resume."""
        with self._stopping:
            if not self._stopped:
                self._stopped = True
                self._stop_rigs()

    def _stop_rigs(self) -> None:
        self.execution.starting_runs = False
        if self.cluster is not None:
            self.cluster.stop_rigs()  # Runs on other hosts go on, and the next leader takes them over.
            return
        self.execution.fail_running(_SHUT_DOWN)
        for controller in self.controllers.all():
            if controller.state.wanted.start is not None and not controller.state.resumable:
                controller.tell(StopRig(reason=_SHUT_DOWN))
        self._host.close(_SHUT_DOWN)

    def close(self) -> None:
        self.stop_rigs()
        self.jobs.close()
        self.compression.close()
        if self.context.db.catch_up_at_last() and self.context.leading():
            with suppress(Problem, OperationalError):
                self.turns.settle_all()
        self.background.close()
        if self.cluster is not None:
            self.cluster.close()
        self._opened.close()

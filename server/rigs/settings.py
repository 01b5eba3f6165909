"""Changing a rig's settings and rules, which must suit each other and replay only files that may be read."""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sqlalchemy import select

from implantlab.analysis import AnalysisError
from implantlab.analysis.bad_channels import Marked, without_marked
from implantlab.analysis.inputs import listed
from implantlab.protocol.checks import check_excerpts, check_rules
from implantlab.protocol.models import Rule
from implantlab.settings import SettingError, Settings, changes, replays
from implantlab.signals import Stream
from server.context import Caller, Context, find
from server.db.models import Lease, Rig, RigSetup, Upload, User
from server.errors import Conflict, NotFound, Problem
from server.rigs.catalogue import Rigs
from server.rigs.controller import Controllers
from server.rigs.state import Hold, StopRig
from server.worker import messages as m
from server.worker.loop import upload_signals


class RigSettings:
    """A change is worked out from the present settings, so those of one rig are made one at a time."""

    def __init__(self, context: Context, rigs: Rigs, controllers: Controllers) -> None:
        self._context = context
        self._rigs = rigs
        self._controllers = controllers
        self._editing: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)

    def check(self, caller: Caller, rig: Rig, settings: Settings) -> None:
        """Raise `SettingError` for a file that the caller may not read, or what the driver refuses."""
        for group, replay in replays(settings):
            try:
                with self._context.db.read() as tx:
                    find(tx, Upload, replay.file, caller)
            except NotFound as error:
                raise SettingError(str(error), field=f"{group}.file", value=replay.file) from None
        self._rigs.driver(rig).check(settings, partial(upload_signals, self._context.config.files_dir))

    def change(self, caller: Caller, rig: Rig, hold: Hold, edit: Callable[[Settings], Settings]) -> None:
        controller, driver = self._controllers[rig.id], self._rigs.driver(rig)
        with self._editing[rig.id]:
            self.check(caller, rig, settings := edit(before := self._rigs.own_settings(rig)))
            try:
                check_rules(driver, controller.state.wanted.rules, driver.streams(settings))
            except SettingError as error:
                raise Conflict(
                    f"These settings do not suit the rig's rules, so change those first. {error}"
                ) from None
            controller.ask(hold, m.Configure(settings=(values := settings.model_dump(mode="json"))))
        if changed := changes(before.model_dump(mode="json"), values):
            self._context.audit_later(caller.name, "rig.settings", rig.id, changes=changed)

    def bad_channels(self, user_id: int, rig_id: str) -> dict[str, list[str]]:
        """By stream, those that this person has marked on the rig."""
        own = select(RigSetup.channels).where(RigSetup.user_id == user_id, RigSetup.rig_id == rig_id)
        bad: dict[str, list[str]] = {}
        for (notes,) in self._context.db.rows(own):
            for note in filter(lambda note: note["bad"], notes):
                bad.setdefault(note["stream"], []).append(note["channel"])
        return bad

    def set_rules(self, caller: Caller, rig: Rig, hold: Hold, rules: Sequence[Rule]) -> None:
        bad = self.bad_channels(caller.id, rig.id) if rules else {}
        with self._editing[rig.id]:
            check_rules(self._rigs.driver(rig), rules, streams := self._rigs.streams(rig))
            if streams:
                rules = [_on_good_channels(at, rule, streams, bad) for at, rule in enumerate(rules)]
            check_excerpts(rules, self._context.config.pre_trigger_s)
            self._controllers[rig.id].ask(hold, m.SetRules(rules=tuple(rules)))

    def start(self, rig: Rig, hold: Hold | None, **fields: Any) -> None:
        """Start the rig as it is set, unless it is running. `fields` are those of `Start`."""
        with self._editing[rig.id]:
            self._controllers[rig.id].ask(hold, self._rigs.start_command(rig, **fields))

    def replaying(self, upload_id: str) -> list[tuple[Rig, User | None]]:
        """Each rig that is set to replay a file, with its holder, or else its owner."""
        with self._context.db.read() as tx:
            held = select(Lease).where(Lease.granted_at.is_not(None), Lease.ended_at.is_(None))
            holders = {lease.rig_id: lease.user for lease in tx.scalars(held)}
            return [
                (rig, holders.get(rig.id, rig.user))
                for rig in tx.scalars(select(Rig))
                if upload_id in m.replayed(self._rigs.own_values(rig)).values()
            ]

    def keep_readable(self, rig: Rig, user: User) -> None:
        """Nobody may record someone's private upload as it replays."""

        def private(upload_id: str) -> bool:
            with self._context.db.read() as tx:
                upload = tx.get(Upload, upload_id)
            return upload is None or not (upload.shared or upload.user_id == user.id or user.role == "admin")

        self.withdraw(rig, private)

    def withdraw(self, rig: Rig, unwanted: Callable[[str], bool]) -> None:
        """Put each source that replays such a file back to its default."""
        controller = self._controllers[rig.id]
        if not m.replayed(self._rigs.own_values(rig)):
            return
        with self._editing[rig.id]:
            values = self._rigs.own_values(rig)
            if groups := [group for group, file in m.replayed(values).items() if unwanted(file)]:
                rest = m.Configure(
                    settings={key: value for key, value in values.items() if key not in groups}
                )
                try:
                    controller.ask(None, rest)
                except Problem:
                    controller.tell(StopRig())
                    controller.wait()
                    controller.ask(None, rest)


def _on_good_channels(at: int, rule: Rule, streams: Sequence[Stream], bad: Marked) -> Rule:
    """A holder's rule outlives its worker, so it has to name what it listens to."""
    try:
        source = without_marked(rule, streams, bad)
    except AnalysisError as error:
        raise SettingError(str(error), field=f"{at}.channels") from None
    if source.left_out and rule.reference in ("average", "median"):
        raise SettingError(
            f"The {rule.reference} reference would take in {listed(source.left_out)}, which you have marked "
            "bad. Give a good channel as the reference, or arm the rule in a protocol.",
            field=f"{at}.reference",
        )
    return rule.model_copy(update={"channels": source.channels}) if source.left_out else rule

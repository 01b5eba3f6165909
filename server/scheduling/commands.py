"""What people do with a rig: set it up, start and stop it, act on it, and wake or delete it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import delete, select

from implantlab.protocol.models import Rule
from implantlab.settings import Settings, merge, validate
from server.context import Caller, Context, find
from server.db.models import Lease, Preset, Rig, Run, User
from server.errors import Conflict, Forbidden, NotFound
from server.rigs.catalogue import Rigs
from server.rigs.controller import Controllers
from server.rigs.presets import fitted
from server.rigs.settings import RigSettings
from server.rigs.state import Hold, StopRig
from server.scheduling.leases import Leases
from server.scheduling.turns import Turns, ending
from server.storage import Storage
from server.worker import messages as m


@dataclass(kw_only=True)
class Commands:
    context: Context
    rigs: Rigs
    controllers: Controllers
    settings: RigSettings
    leases: Leases
    turns: Turns
    storage: Storage

    def configure(self, caller: Caller, rig_id: str, patch: Mapping[str, Any]) -> None:
        rig, hold = self._held(caller, rig_id)
        self._change(caller, rig, hold, lambda settings: merge(settings, patch))

    def load_preset(self, caller: Caller, rig_id: str, preset_id: str | None) -> list[str]:
        """Replace all settings with a preset's, or with None the defaults.

        Gives what the rig has no use for.
        """
        (rig, hold), values = self._held(caller, rig_id), {}
        left_out: list[str] = []
        if preset_id is not None:
            with self.context.db.read() as tx:
                preset = find(tx, Preset, preset_id, caller)
            if preset.model not in self.rigs.preset_models(rig):
                raise Conflict(f"That preset is for {preset.model} rigs, and this is a {rig.driver} rig.")
            values = preset.settings
            if preset.model != rig.driver:
                values, left_out = fitted(values, self.rigs.own_settings(rig).model_dump(mode="json"))
        self._change(caller, rig, hold, lambda settings: validate(type(settings), values))
        return left_out

    def start(self, caller: Caller, rig_id: str, seed: int | None) -> None:
        (rig, hold), controller = self._held(caller, rig_id), self.controllers[rig_id]
        before = controller.state
        self.settings.start(rig, hold, seed=seed)
        if seed not in (None, controller.state.observed.status.seed):
            raise Conflict("The rig is running with another seed. Stop it first.", field="seed")
        if before.stopping or not before.running:
            self.context.audit_later(caller.name, "rig.start", rig_id)

    def wake(self, caller: Caller, rig_id: str) -> None:
        """Start a simulated rig for a watcher, unless someone holds it: then that is theirs to decide."""
        rig = self.rigs.get(caller, rig_id, to_watch=True)
        free = self.turns.settle(rig_id, patience_s=0).holder is None
        if self.rigs.driver(rig).simulated and free and not self.controllers[rig_id].state.running:
            with self.context.db.read() as tx:
                watcher = tx.get_one(User, caller.id)
            self.settings.keep_readable(rig, watcher)
            self.settings.start(rig, None)
            self.context.audit_later(caller.name, "rig.start", rig_id)

    def stop(self, caller: Caller, rig_id: str) -> None:
        hold, controller = self.leases.holding(caller, rig_id), self.controllers[rig_id]
        if controller.state.running:
            self.context.audit_later(caller.name, "rig.stop", rig_id)
        controller.tell(StopRig(hold.lease))
        controller.wait()

    def act(self, caller: Caller, rig_id: str, name: str, values: Mapping[str, Any]) -> None:
        rig, hold = self._held(caller, rig_id)
        actions = self.rigs.driver(rig).actions
        if name not in actions:
            known = f"Its actions are {', '.join(actions)}." if actions else "It has none."
            raise NotFound(f"The rig {rig_id} has no action {name!r}. {known}")
        parameters = validate(actions[name], values).model_dump(mode="json")
        self.controllers[rig_id].ask(hold, m.Act(name=name, parameters=parameters))
        self.context.audit_later(caller.name, "rig.action", rig_id, action=name, parameters=parameters)

    def set_rules(self, caller: Caller, rig_id: str, rules: Sequence[Rule]) -> None:
        """Replace the closed-loop rules. They hold until the rig changes hands."""
        self.settings.set_rules(caller, *self._held(caller, rig_id), rules)
        described = [rule.model_dump(mode="json") for rule in rules]
        self.context.audit_later(caller.name, "rig.rules", rig_id, rules=described)

    def delete(self, caller: Caller, rig_id: str) -> None:
        """Remove a private rig, or as an admin one whose host has gone. Its sessions stay."""
        rig, controller = self.rigs.get(caller, rig_id), self.controllers[rig_id]
        if rig.user_id is None and not (
            caller.admin and rig.offered_by and controller.state.observed.out_of_reach
        ):
            raise Forbidden(
                "Only private rigs can be deleted. A real rig goes when it is taken out of lab.toml."
            )
        if rig.in_course and not caller.admin:
            raise Forbidden("This rig is part of a course. It goes when the course's storage is freed.")
        with self.context.db.write() as tx:
            if tx.scalar(select(Run.id).where(Run.rig_id == rig_id, Run.state.in_(("queued", "running")))):
                raise Conflict("A run holds the rig or waits for it. Cancel it first.")
            if controller.state.wanted.session is not None:
                raise Conflict("The rig is recording. Stop its session first.")
            leases = tx.scalars(
                select(Lease.id).where(Lease.rig_id == rig_id, Lease.ended_at.is_(None))
            ).all()
            tx.execute(delete(Rig).where(Rig.id == rig_id))
            self.context.audit(tx, caller.name, "rig.delete", rig_id)
        self.turns.forget(rig_id)
        for lease in leases:
            controller.tell(ending(lease, "released"))
        controller.tell(StopRig())
        controller.wait()
        if rig.user_id is not None:  # A shared rig may come back, and its host remembers its epoch.
            self.controllers.forget(rig_id)

    def _change(self, caller: Caller, rig: Rig, hold: Hold, edit: Callable[[Settings], Settings]) -> None:
        def fitting(before: Settings) -> Settings:
            after = edit(before)
            if self.controllers[rig.id].state.wanted.session is not None:
                self.settings.check(caller, rig, after)
                streams = self.rigs.driver(rig).streams
                self.storage.require_change(rig.id, streams(before), streams(after))
            return after

        self.settings.change(caller, rig, hold, fitting)

    def _held(self, caller: Caller, rig_id: str) -> tuple[Rig, Hold]:
        return self.rigs.get(caller, rig_id), self.leases.holding(caller, rig_id)

"""What a rig's holder does with it: settings, start, stop and actions."""

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import delete, update

from implantlab.device import Signal
from implantlab.protocol.checks import check_rules
from implantlab.protocol.models import Rule
from implantlab.settings import SettingError, Settings, changes, merge, replays, validate
from server.context import Caller, Context, find
from server.db.models import Preset, Rig, Upload, User
from server.errors import Conflict, Forbidden, NotFound
from server.rigs.catalogue import Rigs
from server.rigs.controller import Control
from server.rigs.replay import Replaying
from server.scheduling.leases import Leases
from server.worker import messages as m
from server.worker.process import upload_signals


class Bench:
    def __init__(self, context: Context, rigs: Rigs, control: Control, leases: Leases) -> None:
        self._context = context
        self._rigs = rigs
        self._control = control
        self._leases = leases

    def configure(self, caller: Caller, rig_id: str, patch: Mapping[str, Any]) -> None:
        with self._leases.holding(caller, rig_id) as standing:
            self._apply(caller, standing.rig, merge(self._rigs.settings(standing.rig), patch))

    def load_preset(self, caller: Caller, rig_id: str, preset_id: str | None) -> None:
        """Replace all settings with a preset's, or with None the defaults."""
        with self._leases.holding(caller, rig_id) as standing:
            rig, values = standing.rig, {}
            if preset_id is not None:
                with self._context.db.read() as tx:
                    preset = find(tx, Preset, preset_id, caller)
                if preset.model != rig.driver:
                    raise Conflict(f"That preset is for {preset.model} rigs, and this is a {rig.driver} rig.")
                values = preset.settings
            self._apply(caller, rig, validate(self._rigs.driver(rig).settings_model, values))

    def start(self, caller: Caller, rig_id: str, seed: int | None) -> None:
        with self._leases.holding(caller, rig_id) as standing:
            live = self._control.live(rig_id)
            if not live.running:
                self._control.start(standing.rig, seed=seed)
                self._audit(caller, "rig.start", rig_id)
            elif seed not in (None, live.seed):
                raise Conflict("The rig is running with another seed. Stop it first.", field="seed")

    def wake(self, caller: Caller, rig_id: str) -> None:
        """Start a simulated rig for a watcher, unless someone holds it: then that is theirs to decide."""
        simulated = self._rigs.driver(self._rigs.get(caller, rig_id)).simulated
        live = self._control.live(rig_id)
        with live.lock:
            standing = self._leases.settle(rig_id)
            if simulated and standing.holder is None and not live.running:
                with self._context.db.read() as tx:
                    watcher = tx.get_one(User, caller.id)
                Replaying(self._context, self._control).keep_readable(rig_id, watcher)
                self._control.start(self._rigs.get(caller, rig_id))
                self._audit(caller, "rig.start", rig_id)

    def stop(self, caller: Caller, rig_id: str) -> None:
        with self._leases.holding(caller, rig_id):
            if self._control.live(rig_id).running:
                self._audit(caller, "rig.stop", rig_id)
            self._control.stop(rig_id)

    def act(self, caller: Caller, rig_id: str, name: str, values: Mapping[str, Any]) -> None:
        with self._leases.holding(caller, rig_id) as standing:
            actions = self._rigs.driver(standing.rig).actions
            if name not in actions:
                known = f"Its actions are {', '.join(actions)}." if actions else "It has none."
                raise NotFound(f"The rig {rig_id} has no action {name!r}. {known}")
            parameters = validate(actions[name], values).model_dump(mode="json")
            self._control.send(rig_id, m.Act(name=name, parameters=parameters))
            self._audit(caller, "rig.action", rig_id, action=name, parameters=parameters)

    def set_rules(self, caller: Caller, rig_id: str, rules: Sequence[Rule]) -> None:
        """Replace the closed-loop rules. They hold until the rig changes hands."""
        with self._leases.holding(caller, rig_id) as standing:
            live = self._control.live(rig_id)
            check_rules(self._rigs.driver(standing.rig), rules, self._control.streams(standing.rig))
            if live.running:
                self._control.send(rig_id, m.SetRules(rules=tuple(rules)))
            live.rules = tuple(rules)
            self._audit(caller, "rig.rules", rig_id, rules=[rule.model_dump(mode="json") for rule in rules])
            self._control.changed(rig_id)

    def delete(self, caller: Caller, rig_id: str) -> None:
        """Remove a private rig, or as an admin one whose host has gone. Its sessions stay."""
        rig = self._rigs.get(caller, rig_id)
        if rig.user_id is None and not (
            caller.admin and rig.offered_by and self._control.live(rig_id).cut_off
        ):
            raise Forbidden(
                "Only private rigs can be deleted. A real rig goes when it is taken out of lab.toml."
            )
        with self._control.live(rig_id).lock:
            standing = self._leases.standing(rig)
            if any(lease.run_id for lease in standing.leases):
                raise Conflict("A run holds the rig or waits for it. Cancel it first.")
            if standing.session is not None:
                raise Conflict("The rig is recording. Stop its session first.")
            self._control.stop(rig_id)
            with self._context.db.write() as tx:
                tx.execute(delete(Rig).where(Rig.id == rig_id))
                self._context.audit(tx, caller.name, "rig.delete", rig_id)

    def check(self, caller: Caller, rig: Rig, settings: Settings) -> None:
        """Raise `SettingError` for a file that the caller may not read, or what the driver refuses."""
        for group, replay in replays(settings):
            try:
                with self._context.db.read() as tx:
                    find(tx, Upload, replay.file, caller)
            except NotFound as error:
                raise SettingError(str(error), field=f"{group}.file", value=replay.file) from None
        self._rigs.driver(rig).check(settings, self._signals)

    def _apply(self, caller: Caller, rig: Rig, settings: Settings) -> None:
        self.check(caller, rig, settings)
        try:
            driver = self._rigs.driver(rig)
            check_rules(driver, self._control.live(rig.id).rules, driver.streams(settings))
        except SettingError as error:
            raise Conflict(
                f"These settings do not suit the rig's rules, so change those first. {error}"
            ) from None
        values = settings.model_dump(mode="json")
        changed = changes(self._rigs.settings(rig).model_dump(mode="json"), values)
        if self._control.live(rig.id).running:
            self._control.send(rig.id, m.Configure(settings=values))
        with self._context.db.write() as tx:
            tx.execute(update(Rig).where(Rig.id == rig.id).values(settings=values))
            if changed:
                self._context.audit(tx, caller.name, "rig.settings", rig.id, changes=changed)
        self._control.changed(rig.id)

    def _signals(self, file: str) -> Sequence[Signal]:
        return upload_signals(self._context.config.files_dir, file)

    def _audit(self, caller: Caller, action: str, rig_id: str, /, **detail: Any) -> None:
        with self._context.db.write() as tx:
            self._context.audit(tx, caller.name, action, rig_id, **detail)

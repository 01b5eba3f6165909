"""Which rigs there are, who may see them, and their stored settings."""

import logging
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import func, select

from implantlab.device import DeviceError, Driver
from implantlab.settings import SettingError, Settings, validate
from server.context import Caller, Context
from server.db import Tx
from server.db.models import Rig
from server.drivers import MODELS, DeclaredRig, LabFile, load_driver
from server.errors import Conflict, Forbidden, NotFound, Unavailable

log = logging.getLogger(__name__)


class Rigs:
    """A rig taken out of `lab.toml` is hidden; its settings wait in the database should it come back."""

    def __init__(self, context: Context, lab_file: LabFile) -> None:
        self._context = context
        # In a cluster a server offers the rigs that only it has, just as an agent does.
        own = [rig for rig in lab_file.rigs if rig.id in MODELS or context.config.member is None]
        self._declared = {rig.id: rig for rig in (*(DeclaredRig(id=m, driver=m) for m in MODELS), *own)}
        self._drivers: dict[str, tuple[DeclaredRig, Driver[Any] | str]] = {}
        self.overrides: dict[str, dict[str, Any]] = {}
        """The settings of rigs that a run holds. They are never stored, so the rig's own come back."""
        with context.db.write() as tx:
            for rig in self._declared.values():
                self._enter(tx, rig, None)

    def offer(self, host: str, rigs: Sequence[DeclaredRig], *, trusted: bool) -> list[str]:
        """Make these a host's rigs, in place of those that it had. Says why any was refused."""
        refusals = []
        with self._context.db.write() as tx:
            for row in tx.scalars(select(Rig).where(Rig.offered_by == host)):
                row.offered_by = row.offer = None
            for rig in rigs:
                known = tx.get(Rig, rig.id)
                if rig.id in self._declared or (known and (known.user_id or known.offered_by)):
                    refusals.append(f"The lab has another rig with the id {rig.id!r}. Choose another id.")
                elif ":" in rig.driver and not trusted:
                    # Servers load a rig's driver to check settings, and run no code that an agent names.
                    refusals.append(
                        f"The driver of {rig.id!r} must be an installed one, named by its entry point."
                    )
                else:
                    self._enter(tx, rig, host)
        return refusals

    def all(self, caller: Caller) -> list[Rig]:
        with self._context.db.read() as tx:
            rows = tx.scalars(select(Rig).order_by(Rig.created_at)).all()
        order = {rig_id: place for place, rig_id in enumerate(self._declared)}
        return sorted((r for r in rows if self.sees(caller, r)), key=lambda r: order.get(r.id, len(order)))

    def get(self, caller: Caller, rig_id: str) -> Rig:
        with self._context.db.read() as tx:
            return self.find(tx, caller, rig_id)

    def find(self, tx: Tx, caller: Caller, rig_id: str) -> Rig:
        rig = tx.get(Rig, rig_id)
        if rig is None or not self.sees(caller, rig):
            shared = [
                r.id for r in tx.scalars(select(Rig).where(Rig.user_id.is_(None))) if self.sees(caller, r)
            ]
            raise NotFound(f"There is no rig {rig_id!r}. The lab's rigs are {', '.join(shared)}.")
        return rig

    def sees(self, caller: Caller, rig: Rig) -> bool:
        if rig.user_id is not None:
            return caller.admin or rig.user_id == caller.id
        return rig.id in self._declared or (rig.offer is not None and self._context.config.member is not None)

    def missing_driver(self, rig: Rig) -> str | None:
        """Why the rig's driver does not load, if it does not."""
        driver = self._load(rig)
        return driver if isinstance(driver, str) else None

    def missing_package(self, rig: Rig) -> str | None:
        """What this machine lacks for one of its own rigs. Another host's rig tells when it is started."""
        try:
            if rig.offered_by in (None, f"server.{self._context.config.member}"):
                self.driver(rig).check_installed()
        except DeviceError as error:
            return str(error)
        return None

    def driver(self, rig: Rig) -> Driver[Any]:
        driver = self._load(rig)
        if isinstance(driver, str):
            raise Unavailable(driver)
        return driver

    def options(self, rig: Rig) -> dict[str, Any]:
        return self._declaration(rig).options

    def has_outlet(self, rig: Rig) -> bool:
        """Anyone on the network can read an outlet, so a private rig never has one."""
        return rig.user_id is None and self._declaration(rig).lsl_outlet

    def settings(self, rig: Rig) -> Settings:
        if (values := self.overrides.get(rig.id)) is not None:
            return validate(self.driver(rig).settings_model, values)  # type: ignore[no-any-return]
        return self.stored_settings(rig)

    def stored_settings(self, rig: Rig) -> Settings:
        model: type[Settings] = self.driver(rig).settings_model
        try:
            return validate(model, rig.settings)
        except SettingError as error:
            log.warning(
                "Rig %s uses default settings, as its driver refuses the stored ones: %s", rig.id, error
            )
            return model()

    def create(self, caller: Caller, model: str, name: str | None) -> Rig:
        """A private copy of one of the simulated rigs."""
        limit = self._context.config.private_rigs
        with self._context.db.write() as tx:
            if (
                tx.scalar(select(func.count()).where(Rig.user_id == caller.id)) or 0
            ) >= limit and not caller.admin:
                raise Conflict(f"A member has at most {limit} private rigs. Delete one first.", limit=limit)
            rig = Rig(
                id=f"{model}-{secrets.token_hex(4)}",
                name=name or f"{model} ({caller.name})",
                driver=model,
                user_id=caller.id,
                settings={},
                created_at=self._context.clock(),
            )
            tx.add(rig)
            self._context.audit(tx, caller.name, "rig.create", rig.id, model=model)
        return self.get(caller, rig.id)

    def change(self, caller: Caller, rig_id: str, changes: Mapping[str, Any]) -> None:
        """Rename a private rig, or as an admin set any rig's limits."""
        with self._context.db.write() as tx:
            rig = self.find(tx, caller, rig_id)
            if not caller.admin and (rig.user_id is None or set(changes) - {"name"}):
                raise Forbidden("Only an admin can change a shared rig, or any rig's limits.")
            if "name" in changes and rig.user_id is None:
                raise Conflict(
                    "A shared rig takes its name from lab.toml. Only private rigs are renamed here."
                )
            for key, value in changes.items():
                setattr(rig, key, value)
            self._context.audit(tx, caller.name, "rig.change", rig.id, **changes)

    def _enter(self, tx: Tx, rig: DeclaredRig, host: str | None) -> None:
        # Its host may remember the epochs of a deleted rig of the same id.
        now = self._context.clock()
        row = tx.get(Rig, rig.id) or Rig(id=rig.id, created_at=now, epoch=int(now * 1000))
        if row.driver != rig.driver:
            row.driver, row.settings = rig.driver, {}
        row.name = rig.name or rig.id
        row.offered_by, row.offer = host, None if host is None else rig.model_dump(mode="json")
        tx.add(row)

    def _declaration(self, rig: Rig) -> DeclaredRig:
        if rig.offer is not None:
            return validate(DeclaredRig, rig.offer)
        return self._declared.get(rig.id if rig.user_id is None else rig.driver) or DeclaredRig(
            id=rig.id, driver=rig.driver
        )

    def _load(self, rig: Rig) -> Driver[Any] | str:
        declared = self._declaration(rig)
        if declared.id not in self._drivers or self._drivers[declared.id][0] != declared:
            try:
                self._drivers[declared.id] = (declared, load_driver(declared.driver, declared.options))
            except (LookupError, SettingError) as error:
                self._drivers[declared.id] = (
                    declared,
                    f"On the server: {error}" if rig.offer else str(error),
                )
        return self._drivers[declared.id][1]

"""Which rigs there are, who may see them, and their stored settings."""

import logging
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import func, select, update

from implantlab.device import DeviceError, Driver
from implantlab.settings import SettingError, Settings, validate
from implantlab.signals import Stream
from server.context import Caller, Context, is_guest, taught_rigs
from server.db import Tx
from server.db.models import Course, CourseRig, Lease, Rig
from server.drivers import MODELS, TWIN, DeclaredRig, LabFile, load_driver
from server.errors import Conflict, Forbidden, Invalid, NotFound, Unavailable
from server.rigs.controller import Controllers
from server.rigs.state import EpochRaised, SettingsChanged
from server.worker import messages as m

log = logging.getLogger(__name__)

MAX_PRIVATE_RATE = 500_000
"""Samples a second over all the channels of a member's own chip: twice the fastest built-in twin."""


def _own_chip(rig_id: str, model: str, text: str | None) -> tuple[dict[str, Any], str]:
    """The declaration of a private rig from a chip file, and the chip's name."""
    from sim_backend.chip.files import ChipFileError, parse_chip

    if model != TWIN or text is None:
        raise Invalid(f'The model "{TWIN}" needs chip, the text of a chip file, and no other model takes it.')
    try:
        chip = parse_chip(text, "The chip's file")
    except ChipFileError as error:
        raise Invalid(str(error)) from None
    if (rate := chip.channels * chip.converter.rate_hz) > MAX_PRIVATE_RATE:
        raise Invalid(
            f"This chip takes {rate:,.0f} samples a second in all, and a private rig at most "
            f"{MAX_PRIVATE_RATE:,}. Give it fewer channels, or ask an admin to add it to lab.toml."
        )
    return {"id": rig_id, "driver": TWIN, "options": {"file": "chip.toml", "text": text}}, chip.name


class Rigs:
    """A rig taken out of `lab.toml` is hidden; its settings wait in the database should it come back."""

    def __init__(self, context: Context, lab_file: LabFile, controllers: Controllers) -> None:
        self._context = context
        self._controllers = controllers
        controllers.subscribe(SettingsChanged, lambda rig, event: self._store(rig, settings=event.settings))
        controllers.subscribe(EpochRaised, lambda rig, event: self._store(rig, epoch=event.epoch))
        # In a cluster a server offers the rigs that only it has, just as an agent does.
        own = [rig for rig in lab_file.rigs if rig.id in MODELS or context.config.member is None]
        self._declared = {
            rig.id: rig for rig in (*(DeclaredRig(id=name, driver=name) for name in MODELS), *own)
        }
        self._drivers: dict[str, tuple[DeclaredRig, Driver[Any] | str]] = {}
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
                elif rig.names_code and not trusted:
                    # Servers load a rig's driver to check settings, and run no code that an agent names.
                    refusals.append(
                        f"The driver of {rig.id!r} must be an installed one, named by its entry point."
                    )
                elif rig.driver == TWIN and rig.options.get("text") is None:
                    # Nor do they read a file that an agent names.
                    refusals.append(f"The rig {rig.id!r} came without the text of its chip file.")
                else:
                    self._enter(tx, rig, host)
        return refusals

    def all(self, caller: Caller, *, students: bool = True, others: int | None = None) -> list[Rig]:
        """Without `students`, other people's rigs in courses are left out.

        `others` is the most of other people's private rigs to give. Those that are held are taken first.
        """
        usual = select(Rig).where(Rig.user_id.is_(None) | (Rig.user_id == caller.id))
        theirs = select(Rig).where(Rig.user_id != caller.id)
        if not caller.admin:
            theirs = theirs.where(Rig.id.in_(taught_rigs(caller)))
        if not students:
            theirs = theirs.where(Rig.id.not_in(select(CourseRig.id)))
        held = Rig.id.in_(select(Lease.rig_id).where(Lease.ended_at.is_(None)))
        with self._context.db.read() as tx:
            rows = [row for row in tx.scalars(usual) if self.uses(caller, row)]
            if is_guest(tx, caller):
                rows = [row for row in rows if not self._is_real(row)]
            rows += tx.scalars(theirs.order_by(held.desc(), Rig.created_at.desc()).limit(others))
        order = {rig_id: place for place, rig_id in enumerate(self._declared)}
        return sorted(rows, key=lambda row: (order.get(row.id, len(order)), row.created_at))

    def get(self, caller: Caller, rig_id: str, *, to_watch: bool = False) -> Rig:
        with self._context.db.read() as tx:
            return self.find(tx, caller, rig_id, to_watch=to_watch)

    def find(self, tx: Tx, caller: Caller, rig_id: str, *, to_watch: bool = False) -> Rig:
        """An instructor gets a student's rig only `to_watch`, and a guest gets no real one."""
        rig = tx.get(Rig, rig_id)
        if rig is None or not self.sees(caller, rig):
            shared = [
                r.id for r in tx.scalars(select(Rig).where(Rig.user_id.is_(None))) if self.sees(caller, r)
            ]
            raise NotFound(f"There is no rig {rig_id!r}. The lab's rigs are {', '.join(shared)}.")
        if not (to_watch or self.uses(caller, rig)):
            raise Forbidden("An instructor can watch a student's rig. Only the student can use or change it.")
        if self._is_real(rig) and is_guest(tx, caller):
            raise Forbidden(
                f"{rig.id} is a real rig, and a course's account has only simulated ones. Ask an admin to "
                "make you a full member."
            )
        return rig

    def sees(self, caller: Caller, rig: Rig) -> bool:
        return self.uses(caller, rig) or (
            rig.in_course is not None
            and bool(self._context.db.rows(taught_rigs(caller).where(CourseRig.id == rig.id)))
        )

    def uses(self, caller: Caller, rig: Rig) -> bool:
        if rig.user_id is not None:
            return caller.admin or rig.user_id == caller.id
        return rig.id in self._declared or (rig.offer is not None and self._context.config.member is not None)

    def own_twin(self, caller: Caller, model: str, *, in_a_course: bool) -> str | None:
        """The caller's newest private rig of a model, leaving out exercises and archived courses."""
        query = select(Rig.id).outerjoin(CourseRig, CourseRig.id == Rig.id).order_by(Rig.created_at.desc())
        query = query.where(Rig.user_id == caller.id, Rig.driver == model, CourseRig.exercise_id.is_(None))
        query = query.outerjoin(Course, Course.id == CourseRig.course_id).where(Course.archived_at.is_(None))
        with self._context.db.read() as tx:
            return tx.scalar(query.where(CourseRig.id.is_not(None)) if in_a_course else query)

    def preset_models(self, rig: Rig) -> list[str]:
        """The drivers whose presets it takes: its own, and on a real chip that chip's twin."""
        chip = self._declaration(rig).options.get("chip")
        return [rig.driver, *([chip] if chip in MODELS and rig.driver not in MODELS else [])]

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

    def start_command(self, rig: Rig, *, seed: int | None = None, **more: Any) -> m.Start:
        """How to start the rig as it is set now. `more` are further fields."""
        declared, config = self._declaration(rig), self._context.config
        fields = {
            "rig": rig.id,
            "driver": rig.driver,
            "options": declared.options,
            "settings": self.own_settings(rig).model_dump(mode="json"),
            "seed": secrets.randbits(32) if seed is None else seed,
            "block_s": config.block_ms / 1000,
            "files_dir": config.files_dir,
            "recordings_dir": config.recordings_dir,
            "reserve_bytes": config.reserve_mb * 1e6,
            "pre_trigger_s": config.pre_trigger_s,
            "simulated": self.driver(rig).simulated,
            # Anyone on the network can read an outlet, so a private rig never has one.
            "lsl_outlet": rig.user_id is None and declared.lsl_outlet,
        }
        return m.Start.model_validate(fields | more)

    def streams(self, rig: Rig) -> tuple[Stream, ...]:
        """What the rig gives now, or would if started."""
        state = self._controllers[rig.id].state
        if state.running or self.missing_driver(rig):
            return state.observed.streams
        return self.driver(rig).streams(self.settings(rig)) or state.observed.streams

    def settings(self, rig: Rig) -> Settings:
        """Those in force: a run's while it holds the rig, and else the rig's own."""
        if (values := self._controllers[rig.id].state.observed.run_settings) is not None:
            return validate(self.driver(rig).settings_model, values)  # type: ignore[no-any-return]
        return self.own_settings(rig)

    def own_values(self, rig: Rig) -> dict[str, Any]:
        """The database's may be behind."""
        values = self._controllers[rig.id].state.wanted.settings
        return rig.settings if values is None else values

    def own_settings(self, rig: Rig) -> Settings:
        model: type[Settings] = self.driver(rig).settings_model
        try:
            return validate(model, self.own_values(rig))
        except SettingError as error:
            log.warning(
                "Rig %s uses default settings, as its driver refuses the stored ones: %s", rig.id, error
            )
            return model()

    def create(self, caller: Caller, model: str, name: str | None, chip: str | None = None) -> Rig:
        """A private copy of one of the simulated rigs, or a twin of the chip file whose text is `chip`."""
        limit, rig_id = self._context.config.private_rigs, f"{model}-{secrets.token_hex(4)}"
        declared, title = (
            _own_chip(rig_id, model, chip) if model == TWIN or chip is not None else (None, model)
        )
        with self._context.db.write() as tx:
            own = select(func.count()).where(Rig.user_id == caller.id, Rig.id.not_in(select(CourseRig.id)))
            if (tx.scalar(own) or 0) >= limit and not caller.admin:
                raise Conflict(f"A member has at most {limit} private rigs. Delete one first.", limit=limit)
            rig = Rig(
                id=rig_id,
                name=name or f"{title} ({caller.name})",
                driver=model,
                user_id=caller.id,
                settings={},
                offer=declared,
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

    def forget(self, rig_id: str) -> None:
        """A private rig has been deleted."""
        self._drivers.pop(rig_id, None)

    def _is_real(self, rig: Rig) -> bool:
        """One whose driver does not load may be."""
        return rig.user_id is None and (isinstance(driver := self._load(rig), str) or not driver.simulated)

    def _store(self, rig_id: str, **values: Any) -> None:
        change = update(Rig).where(Rig.id == rig_id).values(values)
        self._context.db.later(lambda tx: tx.execute(change), key=(rig_id, *values))

    def _enter(self, tx: Tx, rig: DeclaredRig, host: str | None) -> None:
        row = tx.get(Rig, rig.id) or Rig(id=rig.id, created_at=self._context.clock())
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
                    f"On the server: {error}" if rig.offered_by else str(error),
                )
        return self._drivers[declared.id][1]

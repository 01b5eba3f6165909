"""Named settings, for any rig of the same model."""

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import func, select

from implantlab.settings import merge
from server.context import Caller, Context, find, listed
from server.db import Tx
from server.db.models import Preset
from server.errors import Conflict
from server.rigs.catalogue import Rigs

MAX_PRESETS = 500


class Presets:
    def __init__(self, context: Context, rigs: Rigs) -> None:
        self._context = context
        self._rigs = rigs

    def all(self, caller: Caller, rig_id: str | None, *, others: int | None = None) -> Sequence[Preset]:
        fitting = []
        with self._context.db.read() as tx:
            if rig_id is not None:
                rig = self._rigs.find(tx, caller, rig_id, to_watch=True)
                fitting.append(Preset.model.in_(self._rigs.preset_models(rig)))
            return tx.scalars(
                listed(Preset, caller, others, *fitting).order_by(Preset.model, Preset.name)
            ).all()

    def save(
        self, caller: Caller, rig_id: str, name: str, patch: Mapping[str, Any], *, shared: bool
    ) -> Preset:
        """Store a rig's present settings, with `patch` merged in."""
        rig = self._rigs.get(caller, rig_id)
        settings = merge(self._rigs.settings(rig), patch).model_dump(mode="json")
        with self._context.db.write() as tx:
            if (tx.scalar(select(func.count()).where(Preset.user_id == caller.id)) or 0) >= MAX_PRESETS:
                raise Conflict(f"An account has at most {MAX_PRESETS} presets. Delete one first.")
            _check_name(tx, caller.id, rig.driver, name)
            preset = Preset(
                user_id=caller.id,
                name=name,
                model=rig.driver,
                settings=settings,
                shared=shared,
                created_at=self._context.clock(),
            )
            tx.add(preset)
            tx.flush()
            tx.refresh(preset)
            self._context.audit(tx, caller.name, "preset.create", preset.id, name=name)
            return preset

    def change(self, caller: Caller, preset_id: str, changes: Mapping[str, Any]) -> Preset:
        with self._context.db.write() as tx:
            preset = find(tx, Preset, preset_id, caller, to_change=True)
            if changes.get("name", preset.name) != preset.name:
                _check_name(tx, preset.user_id, preset.model, changes["name"])
            for key, value in changes.items():
                setattr(preset, key, value)
            self._context.audit(tx, caller.name, "preset.change", preset.id, **changes)
            return preset

    def delete(self, caller: Caller, preset_id: str) -> None:
        with self._context.db.write() as tx:
            preset = find(tx, Preset, preset_id, caller, to_change=True)
            tx.delete(preset)
            self._context.audit(tx, caller.name, "preset.delete", preset.id, name=preset.name)


def fitted(values: Mapping[str, Any], own: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Of a twin's settings, those that are among a real rig's `own`; and the dotted paths of the rest."""
    kept: dict[str, Any] = {}
    left_out = []
    for key, value in values.items():
        if key not in own:
            left_out.append(key)
        elif isinstance(value, Mapping) and isinstance(own[key], Mapping):
            kept[key], within = fitted(value, own[key])
            left_out += [f"{key}.{path}" for path in within]
        else:
            kept[key] = value
    return kept, left_out


def _check_name(tx: Tx, user_id: int, model: str, name: str) -> None:
    if tx.scalar(
        select(Preset.id).where(Preset.user_id == user_id, Preset.model == model, Preset.name == name)
    ):
        raise Conflict(
            f"There is a {model} preset named {name!r}. Delete it, or choose another name.", field="name"
        )

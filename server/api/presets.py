"""Named settings. `POST /rigs/{id}/settings/load` applies one."""

from typing import Any

from fastapi import APIRouter
from pydantic import Field

from server.api.common import Body, Name, Others, Owned, TheLab, Who

router = APIRouter(prefix="/presets", tags=["presets"])


class NewPreset(Body):
    rig: str = Field(description="Its present settings are stored, for any rig of the same model.")
    name: Name
    settings: dict[str, Any] = Field({}, description="Changes to merge in first.")
    shared: bool = False


class PresetChange(Body):
    name: Name | None = None
    shared: bool | None = None


class Preset(Owned):
    model: str
    settings: dict[str, Any]


@router.get("")
def list_presets(lab: TheLab, caller: Who, rig: str | None = None, others: Others = None) -> list[Preset]:
    """With `rig`, those that fit it."""
    return [Preset.model_validate(row) for row in lab.presets.all(caller, rig, others=others)]


@router.post("", status_code=201)
def save_preset(body: NewPreset, lab: TheLab, caller: Who) -> Preset:
    return Preset.model_validate(
        lab.presets.save(caller, body.rig, body.name, body.settings, shared=body.shared)
    )


@router.patch("/{id}")
def change_preset(id: str, body: PresetChange, lab: TheLab, caller: Who) -> Preset:
    return Preset.model_validate(lab.presets.change(caller, id, body.given()))


@router.delete("/{id}", status_code=204)
def delete_preset(id: str, lab: TheLab, caller: Who) -> None:
    lab.presets.delete(caller, id)

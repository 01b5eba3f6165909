"""Rigs: looking, holding, setting up and running them."""

from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi import Body as Json
from fastapi.responses import HTMLResponse
from pydantic import Field

from implantlab.implants.described import MAX_BYTES
from server.api.common import Admin, Body, Name, Reply, TheLab, Who
from server.api.rig_view import Lease, Rig, lease_view, rig_view, rig_views
from server.api.safety import HOLDER
from server.drivers import MODELS, TWIN, chip_text
from server.errors import Conflict, NotFound

router = APIRouter(prefix="/rigs", tags=["rigs"])

LeaseId = Annotated[
    str | None, Query(description="Act on this lease only, so that a late call cannot touch a later one.")
]
Taker = Annotated[
    str | None,
    Query(
        max_length=64,
        description="Any name for the calling program. A person's lease lasts until each of their programs "
        "that took it has released it. By default, browsers are one program and tokens another.",
    ),
]
_YEAR_S = 366 * 86400


class NewRig(Body):
    model: Literal[(*MODELS, TWIN)]  # type: ignore[valid-type]
    name: Name | None = None
    chip: str | None = Field(None, max_length=MAX_BYTES, description="For `twin`, the text of a chip file.")


class ChipFile(Reply):
    text: str | None


class RigChange(Body):
    name: Name | None = None
    max_hold_s: float | None = Field(None, ge=1, le=_YEAR_S)
    max_recording_s: float | None = Field(None, ge=1, le=_YEAR_S)
    no_show_s: float | None = Field(None, ge=1, le=_YEAR_S)


class LoadedRig(Rig):
    left_out: list[str] = Field(
        description="The settings of a twin's preset that this real rig does not have."
    )


class Start(Body):
    seed: int | None = Field(None, ge=0, lt=2**32, description="For a simulated rig. By default a new one.")


class PresetChoice(Body):
    preset: str | None = Field(None, description="A preset's id, or null for the rig's defaults.")


class RigSchema(Reply):
    settings: dict[str, Any]
    actions: dict[str, dict[str, Any]]


@router.get("")
def list_rigs(
    lab: TheLab,
    caller: Who,
    students: bool = True,
    others: Annotated[
        int | None,
        Query(ge=0, le=2**31 - 1, description="The most of other people's private rigs, held ones first."),
    ] = None,
) -> list[Rig]:
    """With `students=false`, other people's rigs in courses are left out."""
    return rig_views(lab, lab.rigs.all(caller, students=students, others=others), caller)


@router.post("", status_code=201)
def create_rig(body: NewRig, lab: TheLab, caller: Who) -> Rig:
    """A private simulated rig, which only its owner and admins see."""
    return rig_view(lab, lab.rigs.create(caller, body.model, body.name, body.chip), caller)


@router.get("/{id}")
def get_rig(id: str, lab: TheLab, caller: Who) -> Rig:
    return rig_view(lab, lab.rigs.get(caller, id, to_watch=True), caller)


@router.patch("/{id}")
def change_rig(id: str, body: RigChange, lab: TheLab, caller: Who) -> Rig:
    """Rename a private rig, or as an admin set a rig's limits."""
    lab.rigs.change(caller, id, body.given())
    lab.turns.changed(id)
    return get_rig(id, lab, caller)


@router.delete("/{id}", status_code=204)
def delete_rig(id: str, lab: TheLab, caller: Who) -> None:
    """Private rigs only. The rig's sessions stay."""
    lab.commands.delete(caller, id)
    lab.rigs.forget(id)


@router.get("/{id}/schema")
def get_rig_schema(id: str, lab: TheLab, caller: Who) -> RigSchema:
    """JSON Schemas of the rig's settings and of each action's parameters, with units and ranges."""
    driver = lab.rigs.driver(lab.rigs.get(caller, id, to_watch=True))
    actions = {name: model.model_json_schema() for name, model in driver.actions.items()}
    return RigSchema(settings=driver.settings_model.model_json_schema(), actions=actions)


@router.get("/{id}/chip")
def get_chip(id: str, lab: TheLab, caller: Who) -> ChipFile:
    """The file that describes the rig's chip. `text` is null if none does."""
    return ChipFile(text=chip_text(lab.rigs.driver(lab.rigs.get(caller, id, to_watch=True))))


@router.get("/{id}/characterization", response_class=HTMLResponse)
def get_characterization(id: str, lab: TheLab, caller: Who) -> HTMLResponse:
    """The twin measured beside its paper, as a page. The first request takes some seconds."""
    policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'self'"
    rig = lab.rigs.get(caller, id, to_watch=True)
    if rig.exercise_id:
        raise NotFound(
            f"An exercise's rig is yours to measure. The rig {rig.driver} has the published chip's report."
        )
    return HTMLResponse(
        lab.reports.page(rig, lab.rigs.driver(rig)), headers={"Content-Security-Policy": policy}
    )


@router.post(
    "/{id}/lease",
    status_code=201,
    response_description="Held.",
    responses={
        200: {"model": Lease, "description": "The holder renewed it."},
        202: {
            "model": Lease,
            "description": "Queued. Post again to keep the place, and to learn of your turn.",
        },
    },
)
def take_lease(
    id: str, lab: TheLab, caller: Who, response: Response, lease: LeaseId = None, taker: Taker = None
) -> Lease:
    standing, renewed = lab.leases.ask(caller, id, lease_id=lease, taker=taker)
    if (view := lease_view(lab, standing, caller)) is None:
        raise Conflict(f"Your lease on {id} has just ended. Ask for the rig again.")
    response.status_code = 202 if view.state == "queued" else 200 if renewed else 201
    return view


@router.delete("/{id}/lease", status_code=204)
def release_lease(id: str, lab: TheLab, caller: Who, lease: LeaseId = None, taker: Taker = None) -> None:
    """Give up the rig, or the place in its queue. A session under way goes on, and keeps the rig."""
    lab.leases.release(caller, id, lease_id=lease, taker=taker)


@router.post("/{id}/evict", status_code=204)
def evict_holder(id: str, lab: TheLab, admin: Admin, request: Request) -> None:
    """Completes the holder's session, makes the outputs safe and admits the next in line."""
    lab.leases.evict(admin, id, request.scope.get(HOLDER))


@router.patch("/{id}/settings")
def change_settings(id: str, patch: dict[str, Any], lab: TheLab, caller: Who) -> Rig:
    """Merges, all or nothing. A group given another `kind` starts from that kind's defaults."""
    lab.commands.configure(caller, id, patch)
    return get_rig(id, lab, caller)


@router.post("/{id}/settings/load")
def load_settings(id: str, body: PresetChoice, lab: TheLab, caller: Who) -> LoadedRig:
    left_out = lab.commands.load_preset(caller, id, body.preset)
    return LoadedRig(**dict(get_rig(id, lab, caller)), left_out=left_out)


@router.post("/{id}/start")
def start_rig(id: str, lab: TheLab, caller: Who, body: Start | None = None) -> Rig:
    lab.commands.start(caller, id, body.seed if body else None)
    return get_rig(id, lab, caller)


@router.post("/{id}/wake")
def wake_rig(id: str, lab: TheLab, caller: Who) -> Rig:
    """For a watcher, with no lease: starts a simulated rig that nobody holds, and leaves any other alone."""
    lab.commands.wake(caller, id)
    return get_rig(id, lab, caller)


@router.post("/{id}/stop")
def stop_rig(id: str, lab: TheLab, caller: Who) -> Rig:
    """Also completes a session under way."""
    lab.commands.stop(caller, id)
    return get_rig(id, lab, caller)


@router.post("/{id}/actions/{name}")
def do_action(
    id: str, name: str, lab: TheLab, caller: Who, parameters: Annotated[dict[str, Any] | None, Json()] = None
) -> Rig:
    """The rig's schema lists its actions and their parameters."""
    lab.commands.act(caller, id, name, parameters or {})
    return get_rig(id, lab, caller)

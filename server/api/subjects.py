"""Subjects, and a person's setup of a rig."""

from datetime import date
from typing import Annotated, Any, Literal

from fastapi import APIRouter
from pydantic import AfterValidator, Field

from implantlab.recording.channel_setup import MAX_CHANNELS, ChannelNotes, Montages
from server.api.common import Body, Limit, Line, Name, Offset, Others, Owned, Page, Reply, Text, TheLab, Who

router = APIRouter(tags=["subjects"])

Sex = Literal["M", "F", "U", "O"]
Day = Annotated[date, Field(ge=date(1900, 1, 1), le=date(2200, 1, 1))]
Millimetres = Annotated[float, Field(ge=-1000, le=1000)]


class Electrode(Body):
    name: Name
    channel: Line | None = Field(
        None, description="The channel that records it. By default, that of its name."
    )
    region: Line | None = Field(None, description="Such as CA1.")
    ap_mm: Millimetres | None = Field(None, description="Anterior of the landmark, such as bregma.")
    ml_mm: Millimetres | None = Field(None, description="To the right of the midline.")
    dv_mm: Millimetres | None = Field(None, description="The depth below the landmark.")
    material: Line | None = None
    area_um2: float | None = Field(None, gt=0, le=1e10)
    impedance_ohm: float | None = Field(None, gt=0, le=1e13, description="Its magnitude, by custom at 1 kHz.")


def _distinct(electrodes: list[Electrode]) -> list[Electrode]:
    for names in ([each.name for each in electrodes], [each.channel or each.name for each in electrodes]):
        if len(set(names)) < len(names):
            raise ValueError("it should give each electrode a name and a channel of its own")
    return electrodes


Electrodes = Annotated[list[Electrode], Field(max_length=MAX_CHANNELS), AfterValidator(_distinct)]


class SubjectChange(Body):
    name: Name | None = None
    species: Line | None = Field(None, description="In Latin, such as Rattus norvegicus.")
    strain: Line | None = None
    sex: Sex | None = None
    birth_date: Day | None = None
    weight_g: float | None = Field(None, gt=0, le=1e6)
    group: Line | None = Field(None, description="Such as control. Results are pooled by it.")
    implant_date: Day | None = None
    description: Text | None = None
    electrodes: Electrodes | None = Field(None, description="All of them.")
    shared: bool | None = Field(
        None, description="Whether the whole lab can read and record it. At first, no."
    )

    def stored(self) -> dict[str, Any]:
        """The fields that the request set. Null, like empty text, clears one that can be unknown."""
        fields = self.model_dump(mode="json", include=self.model_fields_set)
        needed = ("name", "shared", "electrodes")
        return {
            key: value if key in needed else value or None
            for key, value in fields.items()
            if value is not None or key not in needed
        }


class NewSubject(SubjectChange):
    name: Name


class SubjectDetail(Owned):
    species: str | None
    strain: str | None
    sex: Sex | None
    birth_date: date | None
    weight_g: float | None
    group: str | None
    implant_date: date | None
    description: str | None
    electrodes: list[Electrode]


class SetupChange(Body):
    subject_id: Line | None = Field(None, description="Null takes the subject off the rig.")
    channels: ChannelNotes | None = Field(None, description="All that have a name or are bad.")
    montages: Montages | None = Field(None, description="All of them.")


class Setup(Reply):
    subject_id: str | None
    channels: ChannelNotes
    montages: Montages


@router.post("/subjects", status_code=201)
def create_subject(body: NewSubject, lab: TheLab, caller: Who) -> SubjectDetail:
    return SubjectDetail.model_validate(lab.subjects.create(caller, body.stored()))


@router.get("/subjects")
def list_subjects(
    lab: TheLab,
    caller: Who,
    group: Line | None = None,
    others: Others = None,
    offset: Offset = 0,
    limit: Limit = 100,
) -> Page[SubjectDetail]:
    """By name."""
    rows, total = lab.subjects.search(caller, group=group, others=others, offset=offset, limit=limit)
    items = [SubjectDetail.model_validate(row) for row in rows]
    return Page(items=items, total=total, offset=offset, limit=limit)


@router.get("/subjects/{id}")
def get_subject(id: str, lab: TheLab, caller: Who) -> SubjectDetail:
    return SubjectDetail.model_validate(lab.subjects.get(caller, id))


@router.patch("/subjects/{id}")
def change_subject(id: str, body: SubjectChange, lab: TheLab, caller: Who) -> SubjectDetail:
    """A null clears a field. The subject's sessions follow, and so do their exports."""
    return SubjectDetail.model_validate(lab.subjects.change(caller, id, body.stored()))


@router.delete("/subjects/{id}", status_code=204)
def delete_subject(id: str, lab: TheLab, caller: Who) -> None:
    """Only one that has no sessions."""
    lab.subjects.delete(caller, id)


@router.get("/rigs/{id}/setup")
def get_rig_setup(id: str, lab: TheLab, caller: Who) -> Setup:
    """The subject, channels and montages that the caller's sessions on the rig begin with."""
    return Setup.model_validate(lab.setups.on_rig(caller, id))


@router.patch("/rigs/{id}/setup")
def change_rig_setup(id: str, body: SetupChange, lab: TheLab, caller: Who) -> Setup:
    """It is the caller's own, with no lease. Channels and montages also reach their session under way."""
    changes = ({"subject_id": None} if "subject_id" in body.model_fields_set else {}) | body.given()
    return Setup.model_validate(lab.setups.set_on_rig(caller, id, changes))

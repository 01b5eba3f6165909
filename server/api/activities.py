"""A course's activities on Moodle, Canvas or another platform. They are for its instructors."""

from fastapi import APIRouter
from pydantic import Field

from server.api.common import Body, Instant, Line, Reply, TheLab, Who
from server.lab import Lab
from server.signon.activities import Standing

router = APIRouter(prefix="/courses/{id}/activities", tags=["courses"])


class ActivityChange(Body):
    exercise: Line | None = Field(description="The id of the exercise that it opens. Null opens the course.")


class UnsentMark(Reply):
    student: str
    reason: str
    next_try_at: Instant | None


class Activity(Reply):
    id: str
    name: str
    platform: str
    exercise: str | None
    graded: bool = Field(description="Whether the platform has given it a column in the gradebook.")
    sent: int = Field(description="How many students' present marks the platform has taken.")
    waiting: int
    unsent: list[UnsentMark]


def _view(lab: Lab, standing: Standing) -> Activity:
    activity, issuer = standing.activity, standing.activity.place.issuer
    return Activity(
        id=activity.id,
        name=activity.name,
        platform=lab.signon.names.get(issuer, issuer),
        exercise=activity.exercise_id,
        graded=activity.line_item is not None,
        sent=standing.sent,
        waiting=standing.waiting,
        unsent=[UnsentMark.model_validate(each) for each in standing.unsent],
    )


@router.get("")
def list_activities(id: str, lab: TheLab, caller: Who) -> list[Activity]:
    """Each appears once someone has opened it on the platform."""
    return [_view(lab, each) for each in lab.signon.activities.of(caller, id)]


@router.patch("/{activity}")
def change_activity(id: str, activity: str, body: ActivityChange, lab: TheLab, caller: Who) -> Activity:
    """The exercise's marks so far are sent too."""
    standing = lab.signon.activities.choose(caller, id, activity, body.exercise)
    lab.signon.look_at(id)
    return _view(lab, standing)


@router.post("/{activity}/send")
def send_marks_again(id: str, activity: str, lab: TheLab, caller: Who) -> Activity:
    """Tries the marks that have failed now, and not at their next turn."""
    return _view(lab, lab.signon.activities.send_again(caller, id, activity))

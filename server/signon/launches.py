"""An LTI 1.3 launch, in three steps: the platform announces it, posts its token, and the browser finishes it.

The token arrives from the platform's site, so the lab's cookies do not come with it. The last step is a
request of the dashboard's own, which has them.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from authlib.oauth2.rfc6749.parameters import prepare_grant_uri
from sqlalchemy import select

from server.context import Caller, Context, courses_of
from server.courses.catalogue import CourseRole, Courses, find_course, require_open
from server.db import Tx
from server.db.models import Activity, Course, Exercise, Identity, PlatformCourse
from server.errors import BadRequest, Conflict, Forbidden
from server.signon.activities import point_at
from server.signon.attempts import Attempts, Departure
from server.signon.identities import Identities, Outsider, label_in, plain
from server.signon.platforms import SCORE_SCOPE, Platform, Platforms

NEW_COURSE = "new"
_CLAIM = "https://purl.imsglobal.org/spec/lti/claim/"
_GRADES = "https://purl.imsglobal.org/spec/lti-ags/claim/endpoint"
_MEMBERSHIP = "http://purl.imsglobal.org/vocab/lis/v2/membership"
_TEACHING = ("Instructor", "Administrator", "ContentDeveloper")
_ADMINS_SEATS = 100


@dataclass(frozen=True)
class Launch:
    """What a verified token says. `place` has the columns that identify a `PlatformCourse`."""

    subject: str
    label: str
    role: CourseRole
    place: dict[str, str]
    course_name: str
    resource_id: str
    activity_name: str
    line_item: str | None


@dataclass(frozen=True)
class Outcome:
    """Either a `question` for the person, or the `secret` of their sign-in and where they go."""

    person: str
    course_name: str
    question: str | None = None
    courses: list[Course] = field(default_factory=list)
    secret: str | None = None
    course_id: str | None = None
    exercise_id: str | None = None


class Launches:
    def __init__(
        self,
        context: Context,
        platforms: Platforms,
        attempts: Attempts,
        identities: Identities,
        courses: Courses,
    ) -> None:
        self._context, self._platforms, self._attempts = context, platforms, attempts
        self._identities, self._courses = identities, courses

    def public_keys(self) -> dict[str, Any]:
        return {"keys": [self._platforms.key.as_dict(private=False)]}

    def begin(self, request: Mapping[str, str], redirect_uri: str, address: str) -> Departure:
        """`target_link_uri` is never followed, since anyone can send one."""
        self._attempts.admit(address)
        if not (request.get("iss") and request.get("login_hint")):
            raise BadRequest("A launch needs iss and login_hint. Open the activity on your course platform.")
        options = self._platforms.get(request["iss"], request.get("client_id") or None).options
        state, nonce, secret = self._attempts.begin("lti", issuer=options.issuer, client_id=options.client_id)
        hints = {name: request.get(name) for name in ("login_hint", "lti_message_hint")}
        url = prepare_grant_uri(
            options.auth_url,
            options.client_id,
            "id_token",
            redirect_uri,
            "openid",
            state,
            response_mode="form_post",
            prompt="none",
            nonce=nonce,
            **hints,
        )
        return Departure(url, state, secret)

    def receive(self, answer: Mapping[str, str]) -> None:
        """Check the platform's token, and keep what it says for the browser that began the launch."""
        state = answer.get("state", "")
        with self._context.db.read() as tx:
            details = self._attempts.find(tx, "lti", state).details
        platform = self._platforms.get(details["issuer"], details["client_id"])
        options = platform.options
        if "error" in answer:
            cause = plain(answer.get("error_description") or answer["error"])
            raise BadRequest(f"The launch was refused by {options.name}: {cause}. Open the activity again.")
        claims = platform.remote.verify(
            answer.get("id_token"),
            keys_url=options.keys_url,
            client_id=options.client_id,
            nonce=details["nonce"],
        )
        launch = _launch_in(claims, platform)
        with self._context.db.write() as tx:
            attempt = self._attempts.find(tx, "lti", state)
            attempt.kind, attempt.details = "launch", asdict(launch)

    def finish(
        self,
        state: str,
        secret: str,
        address: str,
        *,
        signed_in: Caller | None,
        connect: bool | None,
        course: str | None,
    ) -> Outcome:
        """`connect` and `course` answer the questions. A question or a refusal changes nothing."""
        with self._context.db.read() as tx:  # A guess must not cost a turn at writing.
            self._attempts.find_own(tx, "launch", state, secret)
        with self._context.db.write() as tx:
            attempt = self._attempts.find_own(tx, "launch", state, secret)
            launch = Launch(**attempt.details)
            about: dict[str, Any] = {"person": launch.label, "course_name": launch.course_name}
            who = Outsider("lti", launch.place["issuer"], launch.subject, launch.label)
            place = tx.scalar(select(PlatformCourse).filter_by(**launch.place))
            if place is None and launch.role != "instructor":
                raise Conflict(
                    f"{launch.course_name} is not set up in the lab yet. Its instructor must open this "
                    "activity first."
                )
            identity = self._identities.find(tx, who)
            offered = signed_in if signed_in and not self._identities.has_one(tx, signed_in.id, who) else None
            if identity is None and offered and connect is None:
                return Outcome(**about, question="account")
            if identity is None and connect and not offered:
                raise Forbidden("You have been signed out of the lab meanwhile. Open the activity again.")
            known = _caller(identity) if identity else offered if connect else None
            if place is None and course is None and known and (taught := _taught(tx, known)):
                return Outcome(**about, question="course", courses=taught)
            if identity is None and known:
                identity = self._identities.connect(tx, who, known.token_id)
            guest = identity is None and launch.role == "student"
            identity = identity or self._identities.make_account(tx, who, "member")
            cookie = self._identities.sign_in(tx, identity, address)
            place = place or self._place(tx, launch, identity, course)
            if launch.role == "student":
                self._courses.demote_in(tx, place.course_id, identity.user)
            self._courses.enrol_in(
                tx, place.course_id, identity.user_id, launch.role, guest=guest, by=identity.owner
            )
            exercise = self._exercise_of(tx, launch, place)
            tx.delete(attempt)
        return Outcome(**about, secret=cookie, course_id=place.course_id, exercise_id=exercise)

    def _place(self, tx: Tx, launch: Launch, identity: Identity, course_id: str | None) -> PlatformCourse:
        caller = _caller(identity)
        if caller.role == "viewer":
            raise Forbidden("A viewer cannot set up a course. Ask an admin to make you a member.")
        if course_id in (None, NEW_COURSE):
            seats = self._context.config.course_seats or _ADMINS_SEATS
            course = self._courses.create_in(tx, caller, launch.course_name, seats)
            course.code = None  # Its students come from the platform.
        else:
            require_open(course := find_course(tx, caller, str(course_id), to_teach=True))
        tx.add(place := PlatformCourse(**launch.place, course_id=course.id))
        self._context.audit(tx, caller.name, "course.connect", course.id, **launch.place)
        tx.flush()
        return place

    def _exercise_of(self, tx: Tx, launch: Launch, place: PlatformCourse) -> str | None:
        """Note the activity, and give the exercise that it opens, if that is published."""
        key = {"platform_course_id": place.id, "resource_id": launch.resource_id}
        if (activity := tx.scalar(select(Activity).filter_by(**key))) is None:
            tx.add(activity := Activity(**key, name="", created_at=self._context.clock()))
        activity.name = launch.activity_name
        point_at(tx, activity, activity.exercise_id, launch.line_item or activity.line_item)
        exercise = tx.get(Exercise, activity.exercise_id) if activity.exercise_id else None
        return exercise.id if exercise is not None and exercise.published else None


def _caller(identity: Identity) -> Caller:
    return Caller(identity.user.id, identity.user.name, identity.user.role)


def _taught(tx: Tx, caller: Caller) -> list[Course]:
    query = select(Course).where(Course.id.in_(courses_of(caller, taught=True)), Course.archived_at.is_(None))
    return list(tx.scalars(query.order_by(Course.name)))


def _launch_in(claims: Mapping[str, Any], platform: Platform) -> Launch:
    options = platform.options

    def part(name: str) -> Mapping[str, Any]:
        return found if isinstance(found := claims.get(name), dict) else {}

    def refuse(fault: str) -> BadRequest:
        return BadRequest(f"The launch from {options.name} {fault}")

    if (deployment := claims.get(f"{_CLAIM}deployment_id")) not in options.deployment_ids:
        raise refuse(f"has the deployment id {plain(deployment)!r}. An admin can add it to deployment_ids.")
    if claims.get(f"{_CLAIM}version") != "1.3.0":
        raise refuse("is not of LTI version 1.3.0. Register the lab there as an LTI 1.3 tool.")
    if claims.get(f"{_CLAIM}message_type") != "LtiResourceLinkRequest":
        raise refuse(
            "is not that of a link. Turn off deep linking for the lab there, and add it as a plain link."
        )
    context, link, grades = part(f"{_CLAIM}context"), part(f"{_CLAIM}resource_link"), part(_GRADES)
    if not all(each.get("id") and each["id"] == plain(each["id"], 255) for each in (context, link)):
        raise refuse("names no course or no link. Open the lab from an activity within a course.")
    scopes, line_item = grades.get("scope"), grades.get("lineitem")
    graded = isinstance(scopes, list) and SCORE_SCOPE in scopes
    return Launch(
        subject=claims["sub"],
        label=label_in(claims, "name", "given_name", "email"),
        role=_role(claims.get(f"{_CLAIM}roles")),
        place={
            "issuer": options.issuer,
            "client_id": options.client_id,
            "deployment_id": str(deployment),
            "context_id": context["id"],
        },
        course_name=label_in(context, "title", "label") or "Untitled course",
        resource_id=link["id"],
        activity_name=label_in(link, "title") or "Untitled activity",
        line_item=(plain(line_item, 2000) or None) if graded else None,
    )


def _role(roles: Any) -> CourseRole:
    """Only roles in this course count. Canvas also lists a person's roles anywhere in the institution."""
    held = set()
    for role in roles if isinstance(roles, list) else ():
        if isinstance(role, str) and role.startswith((f"{_MEMBERSHIP}#", f"{_MEMBERSHIP}/")):
            held.add(role[len(_MEMBERSHIP) + 1 :].partition("#")[0])
        elif role in ("Instructor", "Learner"):  # The short forms are deprecated, but allowed.
            held.add(role)
    if held & set(_TEACHING):
        return "instructor"
    if "Learner" in held:
        return "student"
    raise Forbidden("Only a course's students and instructors can open the lab. Ask to be enrolled as one.")

"""Every route, as everyone. A route that is not in the table fails the walk."""

import re
from datetime import UTC, datetime, timedelta

import pytest
from websockets.exceptions import InvalidStatus

from implantlab.analysis.registry import analyses
from server.api import PREFIX
from tests.labs import PASSWORD, ThreadLab
from tests.server.api.things import PLOT, launched, upload

OPEN = "strangers too"
ANYONE = "any account"
MEMBER = "members and admins"
OWNER = "the thing's owner and admins"
OWNER_ALONE = "the thing's owner, and no admin"
HOLDER = "the rig's holder, and no admin"
ADMIN = "admins"

_TOMORROW = datetime.now(UTC) + timedelta(days=1)
_SLOT = {"rig": "fm", "start": _TOMORROW.isoformat(), "end": (_TOMORROW + timedelta(hours=1)).isoformat()}
_SCHEDULE = {
    "rig": "array16",
    "start": _SLOT["start"],
    "until": _SLOT["end"],
    "duration_s": 1,
    "every_s": 3600,
}
_RUN = {"protocol": "{rig: pattern, steps: [wait_s: 0]}"}
_EXERCISE = {"name": "secret", "rig": "pattern", "questions": [{"id": "why", "text": "Why?"}]}

# Who may use each route, with a body that gets past validation. Ids are of the owner's private things.
# Routes are walked in this order, so what the admin deletes comes after its other uses.
ROUTES = {
    "GET /health": OPEN,
    "POST /auth/login": (OPEN, {"name": "owner", "password": PASSWORD}),
    "POST /auth/join": (OPEN, {"code": "{code}", "name": "newcomer", "password": PASSWORD}),
    **{
        f"GET /auth/{path}": OPEN
        for path in ("methods", "oidc/login", "oidc/callback", "lti/keys", "lti/login")
    },
    "POST /auth/lti/login": OPEN,
    "POST /auth/lti/launch": OPEN,
    "POST /auth/lti/finish": (OPEN, {"state": "unknown"}),
    "POST /auth/logout": ANYONE,
    "GET /me/identities": ANYONE,
    "POST /me/identities": ANYONE,
    "DELETE /me/identities/{id}": OWNER_ALONE,
    "GET /lab": ANYONE,
    "GET /metrics": ANYONE,
    "GET /me": ANYONE,
    "POST /me/password": (ANYONE, {"current_password": PASSWORD, "new_password": PASSWORD}),
    "GET /tokens": ANYONE,
    "POST /tokens": (ANYONE, {"name": "script"}),
    "DELETE /tokens/{id}": OWNER,
    "GET /impedances": ANYONE,
    "GET /rigs": ANYONE,
    "POST /rigs": (MEMBER, {"model": "pattern"}),
    "GET /rigs/{id}": OWNER,
    "PATCH /rigs/{id}": (OWNER, {"name": "renamed"}),
    "GET /rigs/{id}/schema": OWNER,
    "GET /rigs/{id}/characterization": OWNER,
    "GET /rigs/{id}/chip": OWNER,
    "PATCH /rigs/{id}/settings": (HOLDER, {}),
    "POST /rigs/{id}/settings/load": (HOLDER, {}),
    "POST /rigs/{id}/start": HOLDER,
    "POST /rigs/{id}/wake": OWNER,
    "POST /rigs/{id}/stop": HOLDER,
    "POST /rigs/{id}/actions/{name}": HOLDER,
    "GET /rigs/{id}/rules": OWNER,
    "PUT /rigs/{id}/rules": (HOLDER, {"rules": []}),
    "POST /sessions": (HOLDER, {"rig": "{rigs}"}),
    "POST /rigs/{id}/lease": OWNER,
    "DELETE /rigs/{id}/lease": OWNER,
    "POST /rigs/{id}/evict": ADMIN,
    "GET /rigs/{id}/setup": OWNER,
    "PATCH /rigs/{id}/setup": (OWNER, {"channels": []}),
    "POST /subjects": (MEMBER, {"name": "mine"}),
    "GET /subjects": ANYONE,
    "GET /subjects/{id}": OWNER,
    "PATCH /subjects/{id}": (OWNER, {"group": "control"}),
    "DELETE /subjects/{id}": OWNER,
    "GET /sessions": ANYONE,
    "GET /sessions/{id}": OWNER,
    "PATCH /sessions/{id}": (OWNER, {"notes": "seen"}),
    "POST /sessions/{id}/stop": OWNER,
    "GET /sessions/{id}/settings": OWNER,
    "GET /sessions/{id}/verify": OWNER,
    "GET /sessions/{id}/events": OWNER,
    "POST /sessions/{id}/events": (OWNER, {"label": "x", "time_s": 0}),
    "PATCH /sessions/{id}/events/{event}": (OWNER, {"label": "y"}),
    "DELETE /sessions/{id}/events/{event}": OWNER,
    "GET /sessions/{id}/envelope": OWNER,
    "GET /sessions/{id}/samples": OWNER,
    "GET /sessions/{id}/values": OWNER,
    "GET /sessions/{id}/gaps": OWNER,
    "GET /sessions/{id}/days": OWNER,
    "GET /sessions/{id}/parts": OWNER,
    "GET /analyses": ANYONE,
    **{f"GET /sessions/{{id}}/analysis/{name}": OWNER for name in analyses()},
    "GET /detectors": ANYONE,
    "POST /sessions/{id}/detections": (OWNER, {"kind": "seizures"}),
    "GET /detections": ANYONE,
    **{
        f"GET /detections/{{id}}{part}": OWNER
        for part in ("", "/events", "/events.csv", "/picture", "/ranking")
    },
    "PATCH /detections/{id}": (OWNER, {"blind": True}),
    "POST /detections/{id}/events": (OWNER, {"time_s": 0}),
    "PATCH /detections/{id}/events/{event}": (OWNER, {"verdict": "rejected"}),
    "DELETE /detections/{id}/events/{event}": OWNER,
    "POST /detections/{id}/cancel": OWNER,
    "DELETE /detections/{id}": OWNER,
    "GET /event-rates": ANYONE,
    "GET /event-rates.csv": ANYONE,
    "GET /sessions/{id}/export": OWNER,
    "POST /exports": (OWNER, {"session": "{sessions}"}),
    "GET /exports/{id}": OWNER_ALONE,
    "GET /exports/{id}/file": OWNER_ALONE,
    "DELETE /exports/{id}": OWNER_ALONE,
    "DELETE /sessions/{id}": OWNER,
    "POST /sessions/{id}/restore": OWNER,
    "POST /files": MEMBER,
    "GET /files": ANYONE,
    "GET /files/{id}": OWNER,
    "GET /files/{id}/envelope": OWNER,
    "GET /files/{id}/original": OWNER,
    "PATCH /files/{id}": (OWNER, {"name": "renamed"}),
    "PUT /files/{id}/corrections": (OWNER, {}),
    "POST /files/{id}/session": OWNER,
    "DELETE /files/{id}": OWNER,
    "GET /presets": ANYONE,
    "POST /presets": (MEMBER, {"rig": "fm", "name": "mine"}),
    "PATCH /presets/{id}": (OWNER, {"name": "renamed"}),
    "DELETE /presets/{id}": OWNER,
    "GET /bookings": ANYONE,
    "GET /bookings.ics": ANYONE,
    "GET /bookings/under-way": ANYONE,
    "GET /schedules": ANYONE,
    "GET /schedules/{id}": OWNER,
    "DELETE /schedules/{id}": OWNER,
    "POST /schedules": (MEMBER, _SCHEDULE),
    "GET /alerts": ANYONE,
    "GET /alerts/settings": ANYONE,
    "PUT /alerts/settings": (MEMBER, {}),
    "POST /alerts/read": MEMBER,
    "POST /alerts/test": MEMBER,
    "GET /rigs/{id}/log": OWNER,
    "GET /rigs/{id}/days": OWNER,
    "DELETE /bookings/{id}": OWNER,
    "POST /bookings": (MEMBER, _SLOT),
    "GET /protocols/schema": ANYONE,
    "GET /protocols/examples": ANYONE,
    "POST /protocols/check": (ANYONE, _RUN),
    "POST /runs": (MEMBER, _RUN),
    "GET /runs": ANYONE,
    "GET /runs/{id}": OWNER,
    "PATCH /runs/{id}": (OWNER, {"shared": False}),
    "GET /runs/{id}/results": OWNER,
    "GET /runs/{id}/results.csv": OWNER,
    "POST /runs/{id}/cancel": OWNER,
    "DELETE /runs/{id}": OWNER,
    "POST /protocols/stored": (MEMBER, _RUN),
    "GET /protocols/stored": ANYONE,
    "GET /protocols/stored/{id}": OWNER,
    "PATCH /protocols/stored/{id}": (OWNER, {"name": "renamed"}),
    "DELETE /protocols/stored/{id}": OWNER,
    "POST /courses": (MEMBER, {"name": "mine", "seats": 1}),
    "GET /courses": ANYONE,
    "GET /courses/{id}": OWNER,
    "PATCH /courses/{id}": (OWNER, {"seats": 3}),
    "POST /courses/{id}/link": OWNER,
    "DELETE /courses/{id}/link": OWNER,
    "GET /courses/{id}/class": OWNER,
    "GET /courses/{id}/marks.csv": OWNER,
    "PUT /courses/{id}/members/{name}": (OWNER, {"role": "instructor"}),
    "DELETE /courses/{id}/members/{name}": OWNER,
    "GET /courses/{id}/activities": OWNER,
    "PATCH /courses/{id}/activities/{activity}": (OWNER, {"exercise": None}),
    "POST /courses/{id}/activities/{activity}/send": OWNER,
    "DELETE /courses/{id}/storage": OWNER,
    "GET /exercises/library": ANYONE,
    "POST /exercises/check": (MEMBER, {"exercise": _EXERCISE}),
    "POST /exercises": (OWNER, {"course": "{courses}", "exercise": _EXERCISE}),
    "GET /exercises": ANYONE,
    "GET /exercises/{id}": OWNER,
    "PATCH /exercises/{id}": (OWNER, {"published": True}),
    "POST /exercises/{id}/start": OWNER,
    "GET /exercises/{id}/work": OWNER,
    "PATCH /exercises/{id}/work": (OWNER, {"student": "admin"}),
    "POST /exercises/{id}/hand-ins": (OWNER, {"answers": {"why": "so"}}),
    "POST /exercises/{id}/comments": (OWNER, {"text": "seen"}),
    "POST /exercises/{id}/plots": (OWNER, PLOT),
    "GET /exercises/{id}/plots/{plot}": OWNER,
    "DELETE /exercises/{id}/plots/{plot}": OWNER_ALONE,
    "DELETE /exercises/{id}": OWNER,
    "POST /courses/join": (MEMBER, {"code": "{course_code}"}),
    "GET /usage": ADMIN,
    "GET /users": ADMIN,
    "POST /users": (ADMIN, {"name": "added"}),
    "PATCH /users/{name}": (ADMIN, {"quota_bytes": 10**12}),
    "POST /users/{name}/reset": ADMIN,
    "GET /invitations": ADMIN,
    "POST /invitations": (ADMIN, {}),
    "DELETE /invitations/{id}": ADMIN,
    "GET /audit": ADMIN,
    "GET /hosts": ADMIN,
    "DELETE /rigs/{id}": OWNER,
}

ALLOWED = {
    OPEN: {"stranger"},
    ANYONE: {"viewer", "other", "admin"},
    MEMBER: {"other", "admin"},
    OWNER: {"admin"},
    OWNER_ALONE: set(),
    HOLDER: set(),
    ADMIN: {"admin"},
}


@pytest.fixture(scope="module")
def world(tmp_path_factory, module_backing):
    """A lab, its people, and the id of one private thing of the owner's for each resource."""
    with ThreadLab(tmp_path_factory.mktemp("access"), **module_backing) as lab:
        roles = {"owner": "member", "viewer": "viewer", "other": "member", "admin": "admin"}
        people = {name: lab.person(name, role, PASSWORD) for name, role in roles.items()}
        people["stranger"] = lab.stranger()
        owner, admin = people["owner"], people["admin"]
        rig = owner.ok("POST", "/rigs", {"model": "multimodal"})["id"]
        session = owner.record(rig, 0.3)["id"]
        detection = owner.ok("POST", f"/sessions/{session}/detections", {"kind": "seizures"})["id"]
        course, other_course = (owner.ok("POST", "/courses", {"name": "c", "seats": 2}) for _ in range(2))
        exercise = owner.ok("POST", "/exercises", {"course": course["id"], "exercise": _EXERCISE})["id"]
        owner.ok("POST", f"/exercises/{exercise}/start")
        ids = {
            **launched(lab, "owner", course["id"]),
            "courses": course["id"],
            "course_code": other_course["join_url"].rpartition("/")[2],
            "exercises": exercise,
            "plot": owner.ok("POST", f"/exercises/{exercise}/plots", PLOT)["id"],
            "protocols": owner.ok("POST", "/protocols/stored", _RUN)["id"],
            "detections": detection,
            "detected": owner.ok("POST", f"/detections/{detection}/events", {"time_s": 0.1})["id"],
            "rigs": rig,
            "sessions": session,
            "event": owner.ok("POST", f"/sessions/{session}/events", {"label": "x", "time_s": 0})["id"],
            "exports": owner.ok("POST", "/exports", {"session": session})["id"],
            "subjects": owner.ok("POST", "/subjects", {"name": "secret"})["id"],
            "files": upload(owner).json()["id"],
            "presets": owner.ok("POST", "/presets", {"rig": "fm", "name": "secret"})["id"],
            "bookings": owner.ok("POST", "/bookings", _SLOT)["id"],
            "schedules": owner.ok("POST", "/schedules", _SCHEDULE | {"rig": rig})["id"],
            "runs": owner.ok("POST", "/runs", _RUN)["id"],
            "tokens": owner.ok("POST", "/tokens", {"name": "secret"})["id"],
            "invitations": admin.ok("POST", "/invitations", {})["id"],
            "code": admin.ok("POST", "/invitations", {})["code"],
        }
        yield lab, people, ids


def _request(person, route, ids):
    method, template = route.split()
    body = ROUTES[route][1] if isinstance(ROUTES[route], tuple) else None
    resource = template.split("/")[1]
    names = {"id": ids.get(resource), "name": "owner" if resource in ("users", "courses") else "add_bolus"}
    names |= {"event": ids["detected"]} if resource == "detections" else {}
    if body is not None:
        body = {
            k: v.format(**ids) if isinstance(v, str) and re.fullmatch(r"{\w+}", v) else v
            for k, v in body.items()
        }
    # An analysis's required options are all text or numbers, and 1 passes for either.
    analysis = analyses().get(template.removeprefix("/sessions/{id}/analysis/"))
    fields = analysis.options.model_fields if analysis else {}
    query = {name: 1 for name, field in fields.items() if field.is_required()}
    response = person.request(method, template.format(**(ids | names)), json=body, params=query)
    person.cookies.clear()
    return response


def test_the_table_lists_every_route_of_the_openapi_document(world):
    lab, people, _ = world
    paths = people["stranger"].get(f"{lab.url}/openapi.json").json()["paths"]
    documented = {f"{method.upper()} {path.removeprefix(PREFIX)}" for path in paths for method in paths[path]}
    assert documented == set(ROUTES)


def test_lists_show_a_private_thing_to_its_owner_and_admins_only(world):
    _, people, ids = world
    for resource in ("rigs", "sessions", "files", "presets", "runs", "schedules", "subjects", "detections"):
        names = [name for name in people if ids[resource] in people[name].get(f"/{resource}").text]
        assert names == ["owner", "admin"], resource


def test_the_socket_of_a_private_rig_opens_to_its_owner_and_admins_only(world):
    _, people, ids = world
    for name, status in (("stranger", 401), ("viewer", 404), ("other", 404)):
        with pytest.raises(InvalidStatus) as refused:
            people[name].socket(ids["rigs"])
        assert refused.value.response.status_code == status
    for name in ("owner", "admin"):
        with people[name].socket(ids["rigs"]) as socket:
            assert '"description"' in socket.recv(10)


def test_a_read_only_token_changes_nothing(world):
    lab, people, ids = world
    reader = lab.stranger()
    token = people["admin"].ok("POST", "/tokens", {"name": "reader", "read_only": True})["token"]
    reader.headers["Authorization"] = f"Bearer {token}"
    only_read = (
        "GET ",
        "POST /auth/login",
        "POST /auth/join",
        "POST /auth/lti/",
        "POST /exports",
        *ONLY_READ,
    )
    for route in ROUTES:
        if not route.startswith(only_read):
            assert _request(reader, route, ids).status_code == 403, route
    assert reader.get(f"/sessions/{ids['sessions']}").status_code == 200


ONLY_READ = ("POST /protocols/check",)
"""POST routes that change nothing."""


def test_each_route_lets_in_only_those_whom_the_table_names(world):
    _, people, ids = world
    wrong = []
    for route, entry in ROUTES.items():
        rule = entry[0] if isinstance(entry, tuple) else entry
        for name in ("stranger",) if rule == OPEN else ("stranger", "viewer", "other", "admin"):
            status = _request(people[name], route, ids).status_code
            refusals = {401} if name == "stranger" else {403, 404, 409} if rule == HOLDER else {403, 404}
            let_in = status < 500 and status not in {401, 403, 404}
            if not (let_in if name in ALLOWED[rule] else status in refusals):
                wrong.append(f"{route} is for {rule}, and gave {name} {status}")
    assert not wrong

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from server.courses import catalogue
from server.errors import Conflict
from tests.labs import until
from tests.server.api.things import PLOT
from tests.server.courses.school import School, code_of, own_rigs


def test_whoever_joins_is_signed_in_with_rigs_that_take_none_of_their_allowance(school):
    newcomer = school.lab.stranger()
    me = newcomer.ok("POST", "/auth/join", school.joining("ada"))
    newcomer.name = me["name"]
    assert (me["role"], set(own_rigs(newcomer))) == ("member", {"multimodal", "array16", "winer7", "fm"})
    newcomer.refused(403, "DELETE", f"/rigs/{own_rigs(newcomer)['fm']}")
    for _ in range(3):
        newcomer.ok("POST", "/rigs", {"model": "pattern"})
    newcomer.refused(409, "POST", "/rigs", {"model": "pattern"})
    (course,) = newcomer.ok("GET", "/courses")["items"]
    assert (course["role"], course["join_url"], course["students"]) == ("student", None, 1)


def test_of_many_who_reach_for_the_last_seat_one_gets_it_and_the_rest_get_no_account(school, monkeypatch):
    school.student("first"), school.student("second")
    together, hash_password = Barrier(6), catalogue.hash_password

    def hash_once_all_have_seen_the_free_seat(password):
        together.wait(30)
        return hash_password(password)

    monkeypatch.setattr(catalogue, "hash_password", hash_once_all_have_seen_the_free_seat)
    doors = {f"late{n}": school.lab.stranger() for n in range(6)}
    with ThreadPoolExecutor(6) as pool:
        replies = list(
            pool.map(lambda name: doors[name].post("/auth/join", json=school.joining(name)), doors)
        )
    assert sorted(reply.status_code for reply in replies) == [200, *[409] * 5]
    assert sum(user.name.startswith("late") for user in school.lab.lab.accounts.all()) == 1
    assert school.teacher.ok("GET", school.route)["students"] == 3


def test_a_refused_name_or_password_takes_no_seat(school):
    door = school.lab.stranger()
    door.refused(409, "POST", "/auth/join", school.joining("teacher"))
    door.refused(422, "POST", "/auth/join", school.joining("ada") | {"password": "short"})
    door.refused(422, "POST", "/auth/join", school.joining("ada") | {"name": None})
    assert school.teacher.ok("GET", school.route)["students"] == 0


def test_a_link_stops_when_it_is_revoked_replaced_or_past_its_end(school):
    door, teacher = school.lab.stranger(), school.teacher
    second = code_of(teacher.ok("POST", f"{school.route}/link"))
    door.refused(403, "POST", "/auth/join", school.joining("ada"))
    teacher.ok("PATCH", school.route, {"link_ends_at": "2020-01-01T00:00Z"})
    door.refused(403, "POST", "/auth/join", school.joining("ada", second))
    teacher.ok("PATCH", school.route, {"link_ends_at": "2199-01-01T00:00Z"})
    door.ok("POST", "/auth/join", school.joining("ada", second))
    teacher.ok("DELETE", f"{school.route}/link")
    door.refused(403, "POST", "/auth/join", school.joining("ben", second))
    assert teacher.ok("GET", school.route)["join_url"] is None
    teacher.refused(422, "POST", f"{school.route}/link", {"link_ends_at": "2020-01-01T00:00Z"})


def test_a_link_cannot_be_used_to_make_further_links(school):
    ada, teacher = school.student("ada"), school.teacher
    assert not ada.ok("GET", "/courses")["may_create"]
    ada.refused(403, "POST", "/courses", {"name": "mine", "seats": 5})
    ada.refused(403, "POST", f"{school.route}/link")
    teacher.ok("DELETE", f"{school.route}/members/{ada.name}")
    ada.refused(403, "POST", "/courses", {"name": "mine", "seats": 5})
    reader = school.lab.stranger()
    token = teacher.ok("POST", "/tokens", {"name": "reader", "read_only": True})["token"]
    reader.headers["Authorization"] = f"Bearer {token}"
    assert school.code not in reader.get("/courses").text
    assert teacher.refused(422, "PATCH", school.route, {"seats": 501})["limit"] == 500


def test_a_lab_can_leave_courses_to_its_admins(make_lab):
    lab = make_lab(course_seats=0)
    root, ada = lab.person("root", "admin"), lab.person("ada")
    ada.refused(403, "POST", "/courses", {"name": "mine", "seats": 1})
    course = root.ok("POST", "/courses", {"name": "hers", "seats": 900})["id"]
    root.ok("PUT", f"/courses/{course}/members/ada", {"role": "instructor"})
    assert ada.ok("PATCH", f"/courses/{course}", {"seats": 800})["join_url"]


def test_enrolling_can_be_repeated_respects_seats_and_demotes_nobody(shared_lab):
    school, lab = School(shared_lab, seats=1, models=["fm"]), shared_lab.lab
    ada, ben = (shared_lab.person(school.name(name)) for name in ("ada", "ben"))
    for person in (ada, ada, school.teacher):
        lab.courses.enrol(school.id, lab.accounts.get(person.name).id, "student")
    with pytest.raises(Conflict, match="is full"):
        lab.courses.enrol(school.id, lab.accounts.get(ben.name).id, "student")
    assert ada.ok("POST", "/courses/join", {"code": school.code})["instructors"] == [school.teacher.name]
    assert [rig["model"] for rig in ada.ok("GET", "/rigs") if rig["owner"]] == ["fm"]


def test_removal_frees_the_seat_and_keeps_the_student_out_until_they_are_taken_back(school):
    ada, teacher = school.student("ada"), school.teacher
    member = f"{school.route}/members/{ada.name}"
    teacher.ok("DELETE", member)
    assert (own_rigs(ada), teacher.ok("GET", school.route)["students"]) == ({}, 0)
    ada.refused(404, "GET", school.route)
    ada.refused(403, "POST", "/courses/join", {"code": school.code})
    teacher.ok("PUT", member, {"role": "student"})
    assert len(own_rigs(ada)) == 4
    teacher.refused(409, "DELETE", f"{school.route}/members/{teacher.name}")
    teacher.refused(409, "PUT", f"{school.route}/members/{teacher.name}", {"role": "student"})


def test_an_instructor_watches_the_rigs_and_sessions_of_their_own_course_and_changes_none(school):
    ada, ben, teacher = school.student("ada"), school.student("ben"), school.teacher
    rig, private = own_rigs(ada)["multimodal"], ada.ok("POST", "/rigs", {"model": "pattern"})["id"]
    session = ada.record(rig, 0.1)["id"]
    assistant = school.lab.person(school.name("assistant"))
    teacher.ok("PUT", f"{school.route}/members/{assistant.name}", {"role": "instructor"})
    for path in (f"/rigs/{rig}", f"/rigs/{rig}/schema", f"/rigs/{rig}/log", f"/sessions/{session}/samples"):
        teacher.ok("GET", path)
        for outsider in (ben, School(school.lab).teacher):
            outsider.refused(404, "GET", path)
    teacher.refused(404, "GET", f"/rigs/{private}")
    assert rig in teacher.get("/rigs").text
    assert rig not in teacher.get("/rigs?students=false").text
    for method, path, body in (
        ("POST", f"/rigs/{rig}/lease", None),
        ("PATCH", f"/rigs/{rig}/settings", {}),
        ("PATCH", f"/rigs/{rig}", {"name": "mine"}),
        ("DELETE", f"/rigs/{rig}", None),
        ("POST", "/runs", {"rig": rig, "protocol": "steps: [wait_s: 0]"}),
        ("DELETE", f"/sessions/{session}", None),
    ):
        teacher.refused(403, method, path, body)
    ben.refused(403, "GET", f"{school.route}/class")
    ben.refused(403, "GET", f"{school.route}/marks.csv")
    (row, _) = teacher.ok("GET", f"{school.route}/class")["students"]
    assert {each["id"]: each["state"] for each in row["rigs"]}[rig] == "acquiring"

    with pytest.raises(InvalidStatus):
        ben.socket(rig)
    with assistant.socket(rig) as socket:
        assert '"description"' in socket.recv(10)
        teacher.ok("DELETE", f"{school.route}/members/{assistant.name}")
        with pytest.raises(ConnectionClosed):
            until(lambda: not socket.recv(10))
    ada.ok("POST", f"/rigs/{rig}/stop")


def test_freeing_an_archived_course_deletes_what_its_rigs_made_and_keeps_the_marks(school):
    ada, teacher, exercise = school.student("ada"), school.teacher, school.exercise()
    rig = ada.ok("POST", f"{exercise}/start")["rig"]
    elsewhere = ada.record("pattern", 0.1)["id"]
    ada.ok("DELETE", "/rigs/pattern/lease")
    plot = ada.ok("POST", f"{exercise}/plots", PLOT)["id"]
    handed = {"answers": {"supply": 3.3}, "sessions": [elsewhere], "plots": [plot]}
    ada.ok("POST", f"{exercise}/hand-ins", handed)
    under_way = ada.record(rig)["id"]
    run = ada.ok("POST", "/runs", {"rig": rig, "protocol": "steps: [wait_s: 1000]"})["id"]

    teacher.refused(409, "DELETE", f"{school.route}/storage")
    assert teacher.ok("PATCH", school.route, {"archived": True})["used_bytes"] > 0
    school.lab.stranger().refused(403, "POST", "/auth/join", school.joining("ben"))
    ada.refused(409, "POST", f"{exercise}/hand-ins", handed)
    ada.refused(403, "DELETE", f"{school.route}/storage")
    teacher.ok("DELETE", f"{school.route}/storage")

    for path in (f"/rigs/{rig}", f"/sessions/{under_way}", f"/runs/{run}", f"{exercise}/plots/{plot}"):
        ada.refused(404, "GET", path)
    assert not school.lab.lab.sessions.folder(under_way).exists()
    assert [each["id"] for each in ada.ok("GET", "/sessions")["items"]] == [elsewhere]
    assert (own_rigs(ada), teacher.ok("GET", school.route)["used_bytes"]) == ({}, 0)
    assert f"{ada.name},1.0,1.0" in teacher.get(f"{school.route}/marks.csv").text

    hidden = school.solution(exercise, ada)["hidden"]
    teacher.ok("PATCH", school.route, {"archived": False})
    assert len(own_rigs(ada)) == 4
    assert ada.ok("POST", f"{exercise}/start")["rig"] != rig
    assert school.solution(exercise, ada)["hidden"] == hidden

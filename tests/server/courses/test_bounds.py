"""What a course must not do to the rest of the lab, nor an edit to its marks."""

import pytest
from sqlalchemy import event
from sqlalchemy.engine import Engine

from server.courses.definition import read_exercise
from server.errors import Invalid
from tests.labs import ThreadLab
from tests.server.courses.school import QUIZ, School, own_rigs

LAB_FILE = """
[alerts]
urls = ["json://127.0.0.1/all"]

[[rigs]]
id = "bench"
driver = "serial"
options = {port = "no-such-port", chip = "multimodal"}
"""
RUN = {"protocol": "rig: fm\nsteps: [wait_s: 0]"}


@pytest.fixture(scope="module")
def sent():
    """The titles of the alerts that would have gone out."""
    titles = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "server.alerts.delivery.Outbox.put", lambda _, to, message: titles.append(message.title)
        )
        yield titles


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory, sent):
    with ThreadLab(tmp_path_factory.mktemp("bounds"), LAB_FILE) as lab:
        yield lab


@pytest.fixture(scope="module")
def root(shared_lab):
    return shared_lab.person("root", "admin")


def ranges(count):
    question = {"text": "How far?", "answer": "link_range_mm()", "tolerance": 1}
    return {
        "name": "Range",
        "rig": "multimodal",
        "questions": [question | {"id": f"q{n}"} for n in range(count)],
    }


def test_a_link_gives_nobody_a_real_rig_until_an_admin_does(school, root):
    ada, start = school.student("ada"), "2030-01-01T00:00Z"
    school.teacher.ok("PUT", f"{school.route}/members/{ada.name}", {"role": "instructor"})
    slots = {"start": start, "duration_s": 60, "every_s": 3600, "until": "2030-01-02T00:00Z"}
    for method, path, body in (
        ("GET", "/rigs/bench", None),
        ("POST", "/rigs/bench/lease", None),
        ("POST", "/runs", {"protocol": "rig: bench\nsteps: [wait_s: 0]"}),
        ("POST", "/bookings", {"rig": "bench", "start": start, "end": "2030-01-01T01:00Z"}),
        ("POST", "/schedules", {"rig": "bench", **slots}),
    ):
        assert "is a real rig" in ada.refused(403, method, path, body)["detail"]
    shared = [rig["id"] for rig in ada.ok("GET", "/rigs") if not rig["owner"]]
    assert shared == ["multimodal", "array16", "winer7", "fm", "pattern"]
    school.teacher.refused(403, "PATCH", f"/users/{ada.name}", {"guest": False})
    assert [each["guest"] for each in root.ok("GET", "/users", q=ada.name)] == [True]
    root.ok("PATCH", f"/users/{ada.name}", {"guest": False})
    assert [each["guest"] for each in root.ok("GET", "/users", q=ada.name)] == [False]
    assert ada.ok("GET", "/rigs/bench")["title"] != "serial"  # Its driver has loaded.
    ada.take("bench")


def test_a_link_makes_no_accounts_while_its_instructor_is_disabled(school, root):
    root.ok("PATCH", f"/users/{school.teacher.name}", {"disabled": True})
    school.lab.stranger().refused(403, "POST", "/auth/join", school.joining("ada"))
    root.ok("PATCH", f"/users/{school.teacher.name}", {"disabled": False})
    school.student("ada")


def test_runs_go_to_a_course_only_by_consent_and_while_it_is_open(school):
    ben, teacher = school.lab.person(school.name("ben")), school.teacher
    member = f"{school.route}/members/{ben.name}"
    teacher.ok("PUT", member, {"role": "instructor"})
    teacher.refused(409, "PUT", member, {"role": "student"})
    assert ben.ok("POST", "/protocols/check", RUN)["rig"] == "fm"
    for who, role in ((ben, "student"), (teacher, "instructor"), (teacher, "student")):
        who.ok("PUT", member, {"role": role})
    assert ben.ok("POST", "/protocols/check", RUN)["rig"] == own_rigs(ben)["fm"]
    teacher.ok("PATCH", school.route, {"archived": True})
    assert ben.ok("POST", "/protocols/check", RUN)["rig"] == "fm"


def test_classwork_alerts_its_student_and_not_the_lab(school, root, sent):
    ada, lab = school.student("ada"), school.lab.lab
    ada.take(rig := own_rigs(ada)["fm"])
    before = root.ok("GET", "/alerts")["unread"]
    for kind, rig_id in (("run_ended", rig), ("low_disk", rig), ("run_ended", "fm")):
        lab.alerts.add(kind, "News.", rig_id=rig_id, user_id=lab.accounts.get(ada.name).id)
    assert sent[-2:] == [f"implantlab, {rig}: low disk", "implantlab, fm: run ended"]
    assert f"implantlab, {rig}: run ended" not in sent
    assert (ada.ok("GET", "/alerts")["unread"], root.ok("GET", "/alerts")["unread"] - before) == (3, 2)


def test_a_class_of_rigs_is_listed_as_each_is_alone_without_a_query_for_each(shared_lab):
    school, lab = School(shared_lab, seats=10), shared_lab.lab
    ada = school.student("ada")
    ada.take(own_rigs(ada)["multimodal"], link={"separation_mm": 31})
    for number in range(6):
        lab.courses.enrol(
            school.id, lab.accounts.add(school.name(f"s{number}"), "member", None).id, "student"
        )
    lab.turns.forget()
    about_leases = []

    def note(connection, cursor, statement, *_):
        about_leases.extend([statement] * ("FROM leases" in statement))

    event.listen(Engine, "before_cursor_execute", note)
    try:
        listed = [rig for rig in school.teacher.ok("GET", "/rigs") if rig["course"]]
    finally:
        event.remove(Engine, "before_cursor_execute", note)
    assert len(about_leases) < len(listed) == 28
    assert [rig["holder"] for rig in listed if rig["holder"]] == [ada.name]
    for rig in listed[:8]:
        assert school.teacher.ok("GET", f"/rigs/{rig['id']}") | {"hold_ends": 0} == rig | {"hold_ends": 0}


def test_an_edit_cannot_turn_right_answers_into_wrong_ones_unseen(school):
    ada, teacher, quiz, link = (
        school.student("ada"),
        school.teacher,
        school.exercise(),
        school.exercise(ranges(1)),
    )
    ada.ok("POST", f"{quiz}/start")
    ada.ok("POST", f"{quiz}/hand-ins", {"answers": {"supply": 3.3}})
    twice, supply, why = QUIZ["questions"]
    teacher.refused(409, "PATCH", quiz, {"exercise": QUIZ | {"questions": [twice, supply | {"id": "volts"}]}})
    teacher.ok("PATCH", quiz, {"exercise": QUIZ | {"questions": [supply, why | {"id": "reason"}]}})
    assert ada.ok("GET", quiz)["mark"]["score"] == 1
    teacher.ok("PATCH", quiz, {"exercise": QUIZ | {"questions": [why | {"id": "reason"}]}})

    ada.ok("POST", f"{link}/start")
    teacher.refused(409, "PATCH", link, {"exercise": ranges(1) | {"settings": {"link": {"offset_mm": 5}}}})
    teacher.ok("PATCH", link, {"exercise": ranges(4)})
    with pytest.raises(Invalid, match="at most 4 times"):
        read_exercise(ranges(5))

"""LTI 1.3 launches and marks, against a stand-in platform."""

from datetime import datetime

import pytest

from tests.labs import PASSWORD, ThreadLab, until
from tests.server.courses.school import QUIZ
from tests.server.signon.browsers import refusal
from tests.services import Nats
from tests.stand_in import FORGERIES, GRADES, INSTRUCTOR, LEARNER, LTI, ROLE


@pytest.fixture
def course(request):
    """The platform's id of a course that no other test uses."""
    return request.node.name[5:25].strip("_")


@pytest.fixture
def enter(outside, browser, course):
    """Launches as someone, in a browser of their own, which then has the launch's `outcome`."""

    def enter(name, role=LEARNER, url=None, **options):
        outside.member(f"{name} {course}", role, course, **options)
        tab = browser(url)
        response = tab.launch(outside)
        assert response.status_code == 200, response.text
        tab.outcome = response.json()
        return tab

    return enter


class Graded:
    """A course with an activity that opens an exercise."""

    def __init__(self, outside, enter, course):
        self._outside, self._course = outside, course
        self.teacher = enter("tom", INSTRUCTOR)
        self.route = f"/courses/{self.teacher.outcome['course_id']}"
        body = {"course": self.teacher.outcome["course_id"], "exercise": QUIZ}
        self.exercise_id = self.teacher.ok("POST", "/exercises", body)["id"]
        self.exercise = f"/exercises/{self.exercise_id}"
        self.activity = f"{self.route}/activities/{self.standing()['id']}"

    def connect(self):
        self.teacher.ok("PATCH", self.activity, {"exercise": self.exercise_id})

    def hand_in(self, student, **answers):
        student.ok("POST", f"{self.exercise}/start")
        student.ok("POST", f"{self.exercise}/hand-ins", {"answers": answers})

    def standing(self):
        return self.teacher.ok("GET", f"{self.route}/activities")[0]

    def score(self, name):
        found = self._outside.scores.get((f"{self._course}-l1", f"id-{name} {self._course}"))
        return found and (found["scoreGiven"], found["scoreMaximum"], found["gradingProgress"])


@pytest.fixture
def graded(outside, enter, course):
    return Graded(outside, enter, course)


@pytest.mark.parametrize("forgery", FORGERIES)
def test_a_bad_token_launches_nothing(outside, browser, forgery):
    outside.member("eve", INSTRUCTOR)
    outside.sign, words = FORGERIES[forgery]
    form = (tab := browser()).visit_platform(outside)
    assert words in refusal(tab.hand_over(outside, form))
    assert "unknown" in refusal(tab.post("/auth/lti/finish", json={"state": form["state"]}))


@pytest.mark.parametrize(
    ("claims", "status", "words"),
    [
        ({f"{LTI}deployment_id": "8"}, 400, "deployment id '8'"),
        ({f"{LTI}version": "1.1"}, 400, "1.3.0"),
        ({f"{LTI}message_type": "LtiDeepLinkingRequest"}, 400, "deep linking"),
        ({f"{LTI}context": None}, 400, "no course"),
        ({f"{LTI}resource_link": {"id": ["x"]}}, 400, "no link"),
        (
            {f"{LTI}roles": [f"{ROLE}institution/person#Instructor", f"{ROLE}membership#Mentor", {}]},
            403,
            "Only",
        ),
        ({f"{LTI}roles": [LEARNER, f"{ROLE}institution/person#Administrator"]}, 409, "instructor must open"),
    ],
)
def test_a_launch_that_cannot_be_honoured_leaves_no_account(lab, outside, browser, claims, status, words):
    outside.member("eve", INSTRUCTOR, "unopened", **claims)
    assert words in refusal(browser().launch(outside), status)
    assert "eve" not in [each.name for each in lab.lab.accounts.all()]


def test_replays_and_wrong_states_and_other_browsers_are_refused(lab, outside, browser, course):
    outside.member("rex", INSTRUCTOR, course)
    tab, other = browser(), browser()
    form = tab.visit_platform(outside)
    finish = {"url": "/auth/lti/finish", "json": {"state": form["state"]}}
    assert "unknown" in refusal(tab.hand_over(outside, form | {"state": "other"}))
    assert "nonce" in refusal(
        other.hand_over(outside, form | {"state": other.visit_platform(outside)["state"]})
    )
    assert "unknown" in refusal(tab.get("/auth/oidc/callback", params={"state": form["state"], "code": "x"}))
    assert tab.hand_over(outside, form).status_code == 303
    assert "has been used" in refusal(tab.hand_over(outside, form))
    assert "another browser" in refusal(other.post(**finish))
    assert "another site" in refusal(tab.post(**finish, headers={"Origin": outside.url}), 403)
    other.cookies.update(tab.cookies)
    assert (tab.post(**finish).status_code, tab.me()) == (200, ("rex", "member"))
    assert "has been used" in refusal(other.post(**finish))
    late = other.visit_platform(outside)
    lab.skip(901)
    assert "15 minutes old" in refusal(other.hand_over(outside, late))
    assert "no single platform" in refusal(
        other.post("/auth/lti/login", data={"iss": "x", "login_hint": "1"})
    )


def test_roles_in_the_course_decide_and_names_take_nothing_over(lab, outside, enter, course):
    lab.person(f"sam {course}", "admin", PASSWORD)
    teacher = enter("tom", [INSTRUCTOR, f"{ROLE}system/person#Administrator"])
    student, assistant = enter("sam"), enter("tia", f"{ROLE}membership/Instructor#TeachingAssistant")
    assert (teacher.me()[1], student.me()) == ("member", (f"sam {course}-2", "member"))
    assert enter("sam").me() == student.me()
    route = f"/courses/{teacher.outcome['course_id']}"
    made = assistant.ok("GET", route)
    assert (made["name"], made["students"], made["join_url"]) == (f"Implants {course}", 1, None)
    assert any(rig["owner"] == student.me()[0] for rig in student.ok("GET", "/rigs"))
    student.refused(403, "GET", f"{route}/activities")
    student.refused(403, "POST", "/courses", {"name": "mine", "seats": 1})
    teacher.ok("DELETE", f"{route}/members/{student.me()[0]}")
    assert "removed" in refusal(student.launch(outside), 403)


def test_a_former_assistant_becomes_a_student_but_the_courses_maker_does_not(enter):
    teacher, assistant = enter("tom", INSTRUCTOR), enter("tia", INSTRUCTOR)
    route = f"/courses/{teacher.outcome['course_id']}/class"
    enter("tom").ok("GET", route)
    enter("tia")
    assistant.refused(403, "GET", route)
    enter("tia", INSTRUCTOR).ok("GET", route)


def test_a_full_or_archived_course_takes_nobody_and_leaves_no_account(lab, outside, browser, enter, course):
    teacher = enter("tom", INSTRUCTOR)
    course_id = teacher.outcome["course_id"]
    enter("sam")
    for change, words in (({"seats": 1}, "is full"), ({"archived": True}, "is archived")):
        teacher.ok("PATCH", f"/courses/{course_id}", change)
        enter("sam")
        outside.member("latecomer", LEARNER, course)
        assert words in refusal(browser().launch(outside), 409)
    assert not lab.lab.accounts.all(containing="latecomer")
    outside.member(f"tom {course}", INSTRUCTOR, "next year")
    assert "is archived" in refusal(browser().launch(outside, course=course_id), 409)


def test_someone_signed_in_is_asked_before_their_account_or_course_is_used(lab, outside, browser, course):
    own = lab.person("ida", "member", PASSWORD).ok("POST", "/courses", {"name": "Mine", "seats": 2})
    foreign = lab.person("joe").ok("POST", "/courses", {"name": "His", "seats": 2})
    outside.member("Ida K", INSTRUCTOR, course)
    assert "signed out" in refusal(browser().launch(outside, connect=True), 403)
    tab = browser().with_password("ida")
    assert tab.launch(outside).json()["question"] == "account"
    assert tab.answer(connect=True).json()["courses"] == [{"id": own["id"], "name": "Mine"}]
    refusal(tab.answer(connect=True, course=foreign["id"]), 404)
    assert tab.ok("GET", "/me/identities")["identities"] == []
    assert tab.answer(connect=True, course=own["id"]).json()["course_id"] == own["id"]
    assert ((fresh := browser()).launch(outside).json()["course_id"], fresh.me()[0]) == (own["id"], "ida")

    outside.member("next at this computer", LEARNER, course)
    assert tab.launch(outside).json()["question"] is None
    assert tab.me()[0] == "next at this computer"


def test_marks_follow_hand_ins_and_points_also_those_from_before(lab, outside, enter, graded, course):
    sam = enter("sam")
    graded.hand_in(sam, supply=3.3, why="Because.")
    graded.connect()
    assert until(lambda: graded.score("sam")) == (1, 6, "PendingManual")
    assert enter("sam").outcome["exercise_id"] == graded.exercise_id
    handed_in_by = lab.now()
    lab.skip(60)
    graded.teacher.ok("PATCH", f"{graded.exercise}/work", {"student": sam.me()[0], "points": {"why": 1.5}})
    until(lambda: graded.score("sam") == (2.5, 6, "FullyGraded"))
    submission = outside.scores[f"{course}-l1", f"id-sam {course}"]["submission"]
    assert datetime.fromisoformat(submission["submittedAt"]).timestamp() <= handed_in_by

    code = graded.teacher.ok("POST", f"{graded.route}/link")["join_url"].rpartition("/")[2]
    (local := lab.person("by link")).ok("POST", "/courses/join", {"code": code})
    graded.hand_in(local, supply=0)
    standing = until(lambda: (now := graded.standing())["sent"] == 1 and now)
    assert [(each["student"], each["next_try_at"]) for each in standing["unsent"]] == [("by link", None)]
    assert sum(path.endswith("/scores") for path in outside.requests) == 2

    enter("tom", INSTRUCTOR, link="ungraded", **{GRADES: {"scope": [], "lineitem": outside.url}})
    with lab.person(graded.teacher.me()[0]).script() as script:
        (course,) = script.courses()
        first, second = course.activities()
        assert (first["graded"], second["graded"]) == (True, False)
        course.set_activity(first["id"], None)
        course.send_marks(first["id"])
    assert enter("sam").outcome["exercise_id"] is None


def test_outages_and_refusals_are_shown_told_of_and_outlasted(lab, outside, enter, graded, course):
    def at_the_next_try():
        standing = graded.standing()
        tries_at = [datetime.fromisoformat(each["next_try_at"]).timestamp() for each in standing["unsent"]]
        lab.skip(max(0, min(tries_at, default=0) - lab.now()))
        return standing

    students = [enter("sam"), enter("una")]
    graded.connect()
    outside.failing, outside.refusing = "cut", [f"id-una {course}"]
    for student in students:
        graded.hand_in(student, supply=3.3)
    unsent = until(lambda: len(now := graded.standing()["unsent"]) == 2 and now)
    assert all("cannot reach Moodle" in each["reason"] and each["next_try_at"] for each in unsent)

    outside.failing = 503
    outside.revoke_access()
    lab.restart()
    until(lambda: str(at_the_next_try()).count("status 503") == 2)
    outside.failing = None
    graded.teacher.ok("POST", f"{graded.activity}/send")
    (alert,) = until(lambda: graded.teacher.ok("GET", "/alerts", kind="marks")["items"])
    assert "Marks for Week l1 are not reaching the gradebook" in alert["message"]
    until(lambda: graded.standing()["sent"] == 1 and "User not found in course" in str(graded.standing()))
    assert (graded.score("sam"), graded.score("una")) == ((1, 6, "FullyGraded"), None)

    outside.refusing = ()
    outside.revoke_access()
    until(lambda: at_the_next_try()["sent"] == 2)
    assert graded.score("una") == (1, 6, "FullyGraded")


def test_a_mark_that_the_server_was_never_told_of_is_sent_all_the_same(lab, enter, graded, monkeypatch):
    monkeypatch.setattr(lab.lab.signon, "look_at", lambda _: None)
    graded.connect()
    graded.hand_in(enter("sam"), supply=3.3)
    lab.skip(121)
    until(lambda: graded.score("sam"))


def test_two_servers_share_attempts_and_a_key(outside, browser, course, tmp_path, postgres):
    with Nats(tmp_path) as nats, postgres.database(migrated=True) as database_url:
        options = {"database_url": database_url, "nats_url": nats.url()}
        lab_file = outside.oidc_table() + outside.lti_table()
        with ThreadLab(tmp_path, lab_file, name="a", **options) as a:
            outside.lab_url, outside.now = a.url, a.now
            with ThreadLab(tmp_path, lab_file, name="b", public_url=a.url, **options) as b:
                tab = browser(b.url)
                back = tab.visit_provider(outside, sub="1", name="Ada")
                kept = dict(tab.cookies)
                assert (back.startswith(a.url), tab.get(back).status_code) == (True, 303)
                (other := browser(b.url)).cookies.update(kept)
                assert "has been used" in refusal(other.get(back.replace(a.url, b.url)))
                assert tab.ok("GET", "/auth/lti/keys") == a.stranger().ok("GET", "/auth/lti/keys")

                def enter(name, role=LEARNER):
                    outside.member(f"{name} {course}", role, course)
                    form = (tab := browser(b.url)).visit_platform(outside)
                    assert browser(a.url).hand_over(outside, form).status_code == 303
                    assert "has been used" in refusal(tab.hand_over(outside, form))
                    tab.outcome = tab.ok("POST", "/auth/lti/finish", {"state": form["state"]})
                    return tab

                graded = Graded(outside, enter, course)
                graded.connect()
                graded.hand_in(enter("sam"), supply=3.3)
                until(lambda: graded.standing()["sent"])
                assert sum(path.endswith("/scores") for path in outside.requests) == 1

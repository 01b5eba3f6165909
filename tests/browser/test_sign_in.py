"""Signing in from outside in a real browser: with a real OpenID provider, and from a stand-in platform.

Both are at localhost and the lab is at 127.0.0.1, so the browser treats their requests as cross-site.
"""

import json
import re

import pytest
from playwright.sync_api import expect

from tests.browser.driving import Tab
from tests.labs import PASSWORD, ThreadLab
from tests.provider import SECRET, real_provider
from tests.server.courses.school import QUIZ
from tests.services import free_port
from tests.stand_in import INSTRUCTOR, StandIn

PEOPLE = {
    "grace": {"preferred_username": "ada", "email": "ada@example.org", "groups": ["neuro"]},
    "ada-there": {"preferred_username": "a.l", "groups": []},
    "visitor": {"preferred_username": "visitor", "groups": ["history"]},
}
ELSEWHERE = ("another host: http://localhost:", r"\(http://localhost:\d+/favicon")


@pytest.fixture(scope="module")
def outside():
    with StandIn() as stand_in:
        yield stand_in


@pytest.fixture(scope="module")
def lab(tmp_path_factory, outside):
    port = free_port()
    with real_provider(f"http://127.0.0.1:{port}/api/v1/auth/oidc/callback", PEOPLE) as issuer:
        oidc = {"issuer": issuer, "client_id": "lab", "client_secret": SECRET, "name": "Campus"}
        lines = "".join(f"{key} = {json.dumps(value)}\n" for key, value in oidc.items())
        lab_file = f'[oidc]\n{lines}roles.member = ["neuro"]\n{outside.lti_table()}'
        lab = ThreadLab(tmp_path_factory.mktemp("lab"), lab_file)
        lab.port = port
        with lab:
            outside.lab_url, outside.now = lab.url, lab.now
            yield lab


def at_the_provider(tab, name):
    tab.expect_faults(*ELSEWHERE)
    tab.page.locator("[name=login]").fill(name)
    tab.page.locator("[name=password]").fill("any")
    tab.click("Sign-in")
    tab.click("Continue")


def test_a_real_provider_signs_people_in_by_their_groups_and_never_by_their_name(lab, new_tab):
    lab.person("ada", "admin", PASSWORD)
    tab = new_tab().open("account")
    expect(tab.field("Name")).to_be_focused()
    tab.link("Sign in with Campus").click()
    at_the_provider(tab, "grace")
    tab.sees("ada-2 · Member")
    tab.sees("This account has no password")

    visitor = new_tab().open("")
    visitor.expect_faults("status of 403")
    visitor.link("Sign in with Campus").click()
    at_the_provider(visitor, "visitor")
    visitor.sees("none of the groups at Campus")
    visitor.link("Go to the lab").click()

    visitor.field("Name").fill("ada")
    visitor.enter("Password", PASSWORD)
    expect(visitor.field("Password")).to_have_count(0)
    visitor.open("account").context.clear_cookies(domain="localhost")
    visitor.click("Connect Campus")
    at_the_provider(visitor, "ada-there")
    expect(visitor.button("Disconnect Campus")).to_be_visible()
    visitor.click("Sign out")
    visitor.link("Sign in with Campus").click()
    expect(visitor.link("Admin")).to_be_visible()


def test_a_launch_sets_up_a_course_and_its_marks_go_back(lab, outside, browser, new_tab):
    own = lab.person("tom", "member", PASSWORD)
    course = own.ok("POST", "/courses", {"name": "Neural engineering", "seats": 5})["id"]
    exercise = own.ok("POST", "/exercises", {"course": course, "exercise": QUIZ})["id"]
    teacher = new_tab().sign_in("tom")
    teacher.expect_faults(*ELSEWHERE)
    outside.member("Tom <b>T</b>", INSTRUCTOR)
    teacher.page.goto(f"{outside.url}/activity", wait_until="commit")
    teacher.sees("as Tom <b>T</b>")
    teacher.click("Yes, use this account")
    teacher.field("Course in the lab").select_option(label="Neural engineering")
    teacher.click("Continue")
    with teacher.page.expect_response(re.compile("/activities/.")):
        teacher.field("What Week l1 opens").select_option(label="Quiz")

    outside.member("Sam")
    with Tab(browser, lab.url) as student:
        student.expect_faults(*ELSEWHERE)
        student.page.goto(f"{outside.url}/framed")
        with student.context.expect_page() as opened:
            student.page.frame_locator("iframe").get_by_role("link", name="Open the lab").click()
        expect(opened.value).to_have_url(f"{lab.url}/#/exercises/{exercise}")
        expect(opened.value.get_by_role("heading", name="Quiz")).to_be_visible()

    outside.failing, sam = 503, lab.person("Sam")
    sam.ok("POST", f"/exercises/{exercise}/start")
    sam.ok("POST", f"/exercises/{exercise}/hand-ins", {"answers": {"supply": 3.3}})
    teacher.sees(re.compile("Sam: .*status 503"))
    outside.failing = None
    lab.skip(3600)
    teacher.sees("1 sent")
    assert [score["scoreGiven"] for score in outside.scores.values()] == [1]

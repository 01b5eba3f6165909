"""The dashboard as a newcomer in Tokyo meets it: a guide, and no name or time meant for a program."""

import re
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.browser import wording
from tests.browser.tutorial import VIEWPORT, follow
from tests.labs import PASSWORD, ROOT, until

SWEEP = {"setting": "potential.bias_ua", "values": [1, 2], "steps": [{"measure": {"duration_s": 0.1}}]}


@pytest.fixture
def tab(new_tab, lab):
    tab = new_tab(viewport=VIEWPORT, timezone_id="Asia/Tokyo")
    tab.context.add_init_script(wording.WATCH_CANVASES)
    return tab


def test_the_guide_leads_to_a_session_that_holds_every_step_and_all_of_it_is_in_words(tab, lab, ada):
    found, pictures = {}, []

    def look(where):
        tab.until(lambda: not tab.page.locator(".loading").count())
        found[where] = tab.page.evaluate(wording.FIND)

    def look_at_every_panel(page):
        for name in tab.page.get_by_role("tab").all_inner_texts():
            tab.panel(name)
            look(f"{page}: {name}")

    def at_a_picture(name):
        pictures.append(name)
        look(name)
        if name == "gap":
            tab.enter("Bias current", 900)
            tab.sees("Not applied. Bias current is 900")
            look_at_every_panel("rig")
            tab.sees("Link separation: 70 mm")

    # Someone else has the shared rig, so the guide makes her one of her own.
    lab.person("ben").take("multimodal")
    tab.expect_faults("422")
    session = follow(tab.sign_in("ada"), ada, at_a_picture)
    assert ada.ok("GET", f"/rigs/{session['rig']}")["owner"] == "ada"
    events = ada.ok("GET", f"/sessions/{session['id']}/events", kind=["action", "device"])["items"]
    assert [each["label"] for each in events] == ["add_bolus", "close_eyes", "brown-out", "power restored"]
    assert ada.ok("GET", f"/sessions/{session['id']}/gaps")["total"] > 0
    shown = re.findall(r"images/([\w-]+)\.png", (ROOT / "docs" / "tutorial.md").read_text("utf-8"))
    assert shown == pictures

    for kind in tab.field("Kind of analysis").locator("option").all_inner_texts():
        tab.field("Kind of analysis").select_option(kind)
        look(kind)
    look_at_every_panel("session")
    tab.panel("Events")
    tab.sees("Concentration: 1 µM")

    protocol = {"rig": session["rig"], "pace": "fast", "steps": [{"sweep": SWEEP}]}
    run = ada.ok("POST", "/runs", {"protocol": protocol})["id"]
    until(lambda: ada.ok("GET", f"/runs/{run}")["state"] == "complete")
    tab.open(f"runs/{run}").sees("Potential bias (µA)")
    look("run")
    tab.open("admin?tab=Audit+log").field("Action, such as lease").fill("Rig action")
    expect(tab.page.locator("tbody tr")).to_have_count(2)
    look("audit")
    assert {where: texts for where, texts in found.items() if texts} == {}

    tab.open("").page.reload()
    tab.sees("through a first recording")
    expect(tab.page.get_by_text("New here?")).to_be_hidden()


def test_times_are_on_the_readers_clock_and_a_hold_ends_when_it_is_said_to(tab, lab, ada):
    cleo = lab.person("cleo", password=PASSWORD)
    day = datetime.fromtimestamp(lab.now() + 2 * 86_400, UTC).date()
    ada.ok("POST", "/bookings", {"rig": "fm", "start": f"{day}T01:00Z", "end": f"{day}T02:00Z"})
    tab.sign_in("cleo").open("bookings?rig=fm").click("New booking")
    tab.expect_faults("409")
    tab.field("Start").fill(f"{day}T10:30")
    tab.field("End").fill(f"{day}T11:30")
    tab.click("Book")
    tab.sees(f"ada has booked fm from {day} 10:00 JST to {day} 11:00 JST")
    tab.click("Close")

    ada.take("pattern")
    session = ada.ok("POST", "/sessions", {"rig": "pattern", "duration_s": 600})
    ada.ok("DELETE", "/rigs/pattern/lease")
    cleo.ok("POST", "/rigs/pattern/lease")
    ends = datetime.fromisoformat(session["created_at"]).timestamp() + 600 + 9 * 3600
    tab.open("rigs/pattern").sees(
        re.compile(f"Held by ada until .*{datetime.fromtimestamp(ends, UTC):%H:%M}")
    )
    ada.ok("POST", f"/sessions/{session['id']}/stop")

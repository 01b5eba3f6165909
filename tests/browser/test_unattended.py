"""A recording that nobody watches: setting it up, and finding out what happened."""

from playwright.sync_api import expect

from tests.labs import until


def test_a_session_resumes_by_default_and_its_fault_is_in_the_alerts_the_log_and_the_day(lab, tab, ada):
    tab.open("rigs/pattern").click("Take rig")
    tab.panel("Closed loop")
    tab.click("Add rule")
    tab.page.get_by_label("Alert", exact=True).check()
    tab.click("Arm rule")
    tab.sees("Armed: Rule 1")
    assert ada.ok("GET", "/rigs/pattern")["rules"][0]["alert"]
    tab.click("What to store")
    tab.page.get_by_label("Channels of potential").fill("ch1, 3")
    tab.page.get_by_label("Rate of potential").fill("250")
    tab.click("Use for the next sessions")
    tab.click("Record")
    session = until(lambda: ada.ok("GET", "/sessions")["items"])[0]
    ada.reach(session, 0.2)
    (stream,) = ada.ok("GET", f"/sessions/{session['id']}")["streams"]
    assert (stream["rate_hz"], [each["name"] for each in stream["channels"]]) == (250, ["ch1", "ch3"])
    lab.lab._host._children["pattern"]._place[0].kill()
    until(lambda: ada.ok("GET", "/alerts", kind="resumed")["items"])
    tab.sees("Armed: Rule 1")
    tab.click("Disarm")
    expect(tab.page.get_by_text("Armed: Rule 1")).to_have_count(0)

    tab.open("alerts").sees("The session was interrupted")
    expect(tab.page.get_by_role("link", name="Alerts (2)")).to_be_visible()
    tab.click("Mark as read")
    expect(tab.page.get_by_role("link", name="Alerts", exact=True)).to_be_visible()
    tab.open("rigs/pattern/log").sees("The session has resumed")
    expect(tab.page.get_by_role("region", name="Days")).to_contain_text("rig crashed")

    tab.open("bookings").sees("Until stopped")
    tab.click("New schedule")
    tab.page.get_by_role("dialog").get_by_label("Rig").select_option("fm")
    tab.click("Schedule")
    tab.sees("10 min every 4 h")
    (schedule,) = ada.ok("GET", "/schedules")["items"]
    assert (schedule["rig"], schedule["duration_s"], schedule["ahead"] > 40) == ("fm", 600, True)

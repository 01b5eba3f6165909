"""Private and real rigs, bookings, one's account, and the admin's pages."""

import re
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from playwright.sync_api import expect

from server.api.hosts import Host
from tests.labs import PASSWORD, Person, ThreadLab


def test_a_private_rig_is_made_and_deleted(tab):
    tab.open("").click("New private rig")
    tab.field("Model").select_option("fm")
    tab.enter("Name", "Homework")
    expect(tab.page.get_by_role("heading", level=1)).to_have_text("Homework")
    tab.link("Lab").click()
    tab.click("Delete Homework")
    tab.click("Delete rig")
    expect(tab.link("multimodal")).to_be_visible()
    expect(tab.page.get_by_text("Your private rigs")).to_be_hidden()


def test_a_real_rig_waits_to_be_started_and_shows_its_remedy_when_offline(new_tab, tmp_path):
    options = f"{{ chip = 'array16', port = '{tmp_path / 'unplugged'}' }}"
    with ThreadLab(tmp_path, f"[[rigs]]\nid = 'reader'\ndriver = 'serial'\noptions = {options}") as lab:
        ada = lab.person("ada", password=PASSWORD)
        tab = new_tab(lab.url).sign_in("ada").open("rigs/reader")
        expect(tab.page.get_by_text("Real", exact=True)).to_be_visible()
        tab.click("Take rig")
        tab.sees("Press Start")
        assert ada.ok("GET", "/rigs/reader")["state"] == "idle"
        tab.expect_faults("503")
        tab.click("Start")
        expect(tab.page.locator(".cover")).to_contain_text(re.compile("offline.*unplugged does not open"))
        tab.page.close()


def test_a_twin_has_its_report(tab):
    tab.open("rigs/fm").link("Characterization").click()
    report = tab.page.frame_locator("iframe")
    expect(report.get_by_role("heading", name="FM transceiver")).to_be_visible()


def test_a_booking_is_dragged_out_in_local_time_on_the_day_that_the_clocks_go_forward(new_tab, ada):
    berlin, year = ZoneInfo("Europe/Berlin"), datetime.now(ZoneInfo("UTC")).year + 1
    sunday = next(day for n in range(25, 32) if (day := datetime(year, 3, n, tzinfo=berlin)).weekday() == 6)
    tab = new_tab(timezone_id="Europe/Berlin").sign_in("ada").open(f"bookings?day={sunday.date()}&rig=fm")
    column = tab.page.locator(".day").last.bounding_box()
    x, hour = column["x"] + 20, column["height"] / 24
    tab.page.mouse.move(x, column["y"] + 9.1 * hour)
    tab.page.mouse.down()
    tab.page.mouse.move(x, column["y"] + 10.9 * hour)
    tab.page.mouse.up()
    tab.enter("Title", "Morning")
    booked = tab.page.get_by_role("button", name=re.compile("Sunday.*Morning, ada 09:00–11:00"))
    expect(booked).to_be_visible()
    (booking,) = ada.ok("GET", "/bookings")
    assert (booking["rig"], booking["start"]) == ("fm", f"{sunday.date()}T07:00:00Z")
    assert "SUMMARY:fm: Morning" in tab.download(tab.link("Mine as iCalendar")).path().read_text()

    tab.expect_faults("422")
    tab.click("New booking")
    tab.field("Start").fill(f"{sunday.date()}T02:30")
    tab.click("Book")
    expect(tab.field("Start")).to_have_accessible_description(re.compile("the clocks go forward"))
    tab.click("Close")
    booked.click()
    tab.click("Cancel booking")
    expect(booked).to_be_hidden()
    assert ada.ok("GET", "/bookings") == []


def test_a_new_token_comes_in_a_script_that_runs_and_stops_working_once_revoked(
    tab, lab, tmp_path, monkeypatch
):
    tab.open("account").click("New token")
    tab.enter("Token name", "laptop")
    token = tab.page.locator(".secret").inner_text()
    script = tab.page.locator("pre").inner_text()
    monkeypatch.chdir(tmp_path)
    exec(script.replace("duration_s=5", "duration_s=0.2").replace('"multimodal"', '"pattern"'), {})
    assert (tmp_path / "trial.edf").stat().st_size > 0

    tab.click("Revoke laptop")
    tab.click("Revoke token")
    expect(tab.page.get_by_text(token)).to_have_count(0)
    with Person(lab.url, "ada", token) as script_user:
        script_user.refused(401, "GET", "/me")


def test_an_admin_invites_resets_limits_and_disables_and_the_audit_log_has_it(tab, new_tab, ada):
    tab.open("admin").click("Invite")
    tab.click("Create link")
    guest = new_tab()
    guest.expect_faults("401")
    guest.page.goto(tab.field("Link").input_value())
    guest.field("Name").fill("cleo")
    guest.enter("Password", PASSWORD)
    expect(guest.link("Account: cleo")).to_be_visible()

    tab.page.reload()
    tab.click("Reset link for cleo")
    guest.page.goto(tab.field("Link").input_value())
    guest.enter("Password", "another long password")
    guest.link("Account: cleo").click()
    guest.field("Current password").fill("another long password")
    guest.enter("New password", PASSWORD)
    guest.sees("Your password is changed")

    tab.click("Close")
    tab.click("Edit cleo")
    tab.field("Disk quota (GB)").fill("2.5")
    tab.page.get_by_label("Disabled").check()
    tab.click("Save")
    expect(tab.page.get_by_role("row", name="cleo Disabled")).to_contain_text("2.5 GB")
    guest.open("sessions")  # Not by its link: the page may have noticed already, and be at the sign-in.
    guest.field("Name").fill("cleo")
    guest.enter("Password", "a wrong password")
    expect(guest.page.get_by_role("alert")).to_be_visible()

    tab.panel("Rigs")
    tab.click("Limits of fm")
    tab.enter("Longest hold (minutes)", 45)
    expect(tab.page.get_by_role("row", name="fm Simulated")).to_contain_text("45 min")
    assert ada.ok("GET", "/rigs/fm")["limits"]["max_hold_s"] == 2700
    tab.panel("Audit log")
    tab.field("Target, such as a rig").fill("cleo")
    expect(tab.page.get_by_role("row", name="Disabled yes")).to_contain_text("ada")


def test_the_api_reference_works_with_no_network(tab):
    tab.page.goto(f"{tab.url}/docs")
    tab.page.get_by_placeholder("Filter by tag").fill("account")
    tab.page.get_by_text("Get Me", exact=True).click()
    tab.click("Try it out")
    tab.click("Execute")
    expect(tab.page.locator(".live-responses-table")).to_contain_text('"ada"')


def test_hosts_are_listed_and_a_page_keeps_its_data_through_a_fail_over(tab):
    """A lab on one machine has neither, so both replies are made up here."""
    host = Host(
        name="bench-2", kind="agent", leading=False, reachable=False, rigs=["fm"], running=[], notices=[]
    )
    tab.page.route("**/api/v1/hosts", lambda route: route.fulfill(json=[host.model_dump()]))
    tab.open("admin?tab=Rigs")
    expect(tab.page.get_by_role("row", name="bench-2")).to_contain_text("Out of reach")

    tab.expect_faults("503")
    problem = {"detail": "Another server is taking over."}
    tab.page.route("**/api/v1/rigs?*", lambda route: route.fulfill(status=503, json=problem), times=1)
    tab.sees("Another server is taking over. What you see may be out of date.")
    expect(tab.link("winer7")).to_be_visible()
    expect(tab.page.get_by_role("alert")).to_have_count(0)


def test_a_private_rig_is_made_from_a_chip_file(tab):
    tab.open("").click("New private rig")
    tab.field("Model").select_option("twin")
    tab.field("Chip file").set_input_files(Path(__file__).parents[2] / "examples" / "chip" / "chip.toml")
    tab.enter("Name", "My chip")
    expect(tab.page.get_by_role("heading", level=1)).to_have_text("My chip")
    tab.link("Lab").click()
    tab.click("Delete My chip")
    tab.click("Delete rig")
    expect(tab.page.get_by_text("Your private rigs")).to_be_hidden()

from base64 import b64decode

from playwright.sync_api import expect

from tests.labs import PASSWORD
from tests.server.api.things import PLOT

EXERCISE = "A dopamine calibration"
_PREFIXES = {"p": 1, "n": 1000}


def test_a_course_from_its_link_to_its_marks(new_tab, lab):
    lab.person("Grace", "member", PASSWORD)
    grace, ada = new_tab().sign_in("Grace").open("courses"), new_tab()
    grace.click("New course")
    grace.enter("Name", "Implants")
    grace.click(f"Add {EXERCISE}")
    expect(grace.button("Withdraw")).to_be_visible()

    ada.page.goto(grace.page.locator(".secret").inner_text())
    ada.field("Name").fill("Ada L")
    ada.enter("Password", PASSWORD)
    ada.link(EXERCISE).click()
    ada.click("Start")
    ada.click("Open the protocol")
    ada.click("Store this one")
    ada.click("Store")
    ada.sees("Stored as version 1")
    ada.click("Run")
    expect(ada.page.get_by_role("status").first).to_have_text("Complete")
    slope, unit = ada.page.get_by_role("cell", name="A/µM").inner_text().split()

    ada.link("Exercise").click()
    ada.page.get_by_label("your fibre's sensitivity").fill(str(float(slope) * _PREFIXES[unit[0]]))
    ada.page.get_by_label("one dose of").fill("1")
    ada.page.get_by_label("plain saline").fill("<b>Leakage</b>")
    ada.page.reload()
    ada.page.get_by_role("checkbox", name="standards").check()
    plot = {"name": "line.png", "mimeType": "image/png", "buffer": b64decode(PLOT["png"])}
    ada.field("Plot files").set_input_files(plot)
    ada.sees("line.png")
    ada.click("Hand in")
    ada.sees("Handed in: 3 of 10")

    grace.panel("Class")
    grace.page.get_by_role("link", name="To be marked").click()
    grace.sees("<b>Leakage</b>")
    expect(grace.page.get_by_role("img", name="line.png")).to_be_visible()
    grace.field("Your points").last.fill("2.5")
    grace.click("Save points")
    grace.sees("Handed in: 5.5 of 10")
    grace.field("Comment").fill("Measure the sample too.")
    grace.click("Send")
    grace.sees("Measure the sample too.")
    grace.link("Watch the rig").click()
    grace.sees("This rig is Ada L's")
    expect(grace.button("Take rig")).to_have_count(0)
    grace.link("Exercise").click()
    grace.link("Implants").click()
    assert "Ada L,5.5,5.5" in grace.download(grace.link("Download marks")).path().read_text("utf-8-sig")
    ada.page.reload()
    ada.sees("Measure the sample too.")

"""Several people on one rig, and a lab that comes and goes."""

import re
import time
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.labs import PASSWORD, ThreadLab

# Worse than what a hidden tab gets. Only the short timers that rendering needs still run.
THROTTLE = """
const soon = window.setTimeout;
window.setTimeout = (act, ms) => (ms > 100 ? 0 : soon(act, ms));
window.setInterval = () => 0;
"""


@pytest.fixture(scope="module")
def ben(lab):
    return lab.person("ben", "member", PASSWORD)


@pytest.fixture(autouse=True)
def free_rig(ada):
    ada.ok("POST", "/rigs/pattern/evict")


def test_a_rig_is_handed_over_between_two_browsers_and_taken_back_by_an_admin(tab, new_tab, ada, ben):
    tab.open("rigs/pattern").click("Only watch")
    tab.sees_live_traces()
    expect(tab.field("Rate")).to_be_disabled()
    tab.click("Take rig")
    other = new_tab().sign_in("ben").open("rigs/pattern")
    other.sees_live_traces()
    other.sees("ada holds the rig")
    tab.sees("Watching: ben")
    expect(other.button("Record")).to_be_disabled()
    expect(other.field("Rate")).to_be_disabled()
    tab.enter("Rate", 500)
    expect(other.field("Rate")).to_have_value("500")

    other.click("Join queue")
    other.sees("You are number 1 in the queue")
    tab.sees("Queue: ben")
    tab.click("Release")
    other.sees("It is your turn on pattern")
    other.enter("Rate", 250)
    expect(tab.field("Rate")).to_have_value("250")
    expect(tab.field("Rate")).to_be_disabled()

    other.expect_faults("409")
    other.link("Sessions").click()
    tab.click("Evict")
    tab.click("Evict")
    other.sees("an admin took the rig back")
    rig = ada.ok("GET", "/rigs/pattern")
    assert (rig["holder"], rig["queue"]) == (None, [])


def test_the_holder_is_warned_of_a_booking_and_a_recording_left_running_keeps_the_rig(tab, lab, ada, ben):
    tab.open("rigs/pattern").click("Take rig")
    expect(tab.button("Record")).to_be_enabled()
    start, end = (datetime.fromtimestamp(lab.now() + s, UTC).isoformat() for s in (420, 900))
    booking = ben.ok("POST", "/bookings", {"rig": "pattern", "start": start, "end": end})
    tab.sees(re.compile(r"You lose pattern in [67] min.*a booking begins"))
    ben.ok("DELETE", f"/bookings/{booking['id']}")

    tab.click("Record")
    expect(tab.button("Stop recording")).to_be_enabled()
    tab.click("Release")
    tab.sees("Your recording keeps the rig")
    tab.link("Lab").click()
    tab.sees("You, left recording")
    assert ada.ok("GET", "/rigs/pattern")["session"]["unattended"]


def test_a_viewer_watches_and_is_offered_nothing_to_change(new_tab, lab):
    lab.person("vic", "viewer", PASSWORD)
    tab = new_tab().sign_in("vic").open("rigs/fm")
    tab.sees("Your account can watch, but not control a rig")
    expect(tab.button("Take rig")).to_have_count(0)
    expect(tab.link("Admin")).to_have_count(0)


def test_a_lease_is_renewed_on_other_pages_after_a_reload_and_with_the_tabs_timers_stopped(new_tab, tmp_path):
    lab, began = ThreadLab(tmp_path, lease_s=12), time.time()
    lab.now = lambda: began + (time.time() - began) / 20  # No reload is slow enough to lose the lease.
    with lab:
        ada = lab.person("ada", password=PASSWORD)
        tab = new_tab(lab.url).sign_in("ada")
        lease = ada.take("fm")
        tab.open("rigs/fm").sees("Held by you")
        tab.link("Sessions").click()
        tab.page.add_init_script(THROTTLE)
        tab.page.reload()
        expect(tab.link("Holding fm")).to_be_visible()
        before = ada.ok("GET", "/rigs/fm")["lease"]["expires_at"]
        tab.until(lambda: ada.ok("GET", "/rigs/fm")["lease"]["expires_at"] > before)
        assert ada.ok("GET", "/rigs/fm")["lease"]["id"] == lease["id"]
        tab.page.close()


def test_a_lost_connection_is_shown_and_recovers_by_itself(tab, lab, ada):
    tab.expect_faults("ERR_(CONNECTION|EMPTY|SOCKET)", "WebSocket connection", "503")
    tab.open("rigs/pattern").click("Take rig")
    tab.sees_live_traces()
    with tab.page.expect_websocket(lambda socket: "after=" in socket.url):
        lab.cut_connections()
    tab.sees_live_traces()
    expect(tab.status()).not_to_contain_text("gap")

    lab.stop()
    tab.sees("Connection lost")
    tab.sees("The lab does not answer")
    expect(tab.status().locator(".state")).to_have_text("Not live")
    lab.start()
    expect(tab.page.get_by_text("The lab does not answer")).to_be_hidden()
    tab.click("Start")
    tab.sees_live_traces()


def test_traces_stop_looking_live_when_the_network_goes_silent(tab, ada):
    silent = []

    def relay(page_side):
        page_side.connect_to_server().on_message(lambda message: silent or page_side.send(message))

    ada.take("pattern")
    ada.ok("POST", "/rigs/pattern/start")
    tab.page.route_web_socket(re.compile("/stream"), relay)
    tab.open("rigs/pattern").sees_live_traces()
    silent.append(True)
    tab.sees("Waiting for samples")
    expect(tab.status().locator(".state")).to_have_text("Not live")
    silent.clear()
    expect(tab.status()).to_contain_text("not received by this browser")

"""What a newcomer does with a new lab, all in the browser. Any new `ProcessLab` will do."""

import mne
import numpy as np
from playwright.sync_api import expect

from tests.browser.driving import Tab
from tests.labs import PASSWORD

RATE_HZ = 976.5625


def first_session(lab, browser, folder, eeg_file):
    """`eeg_file` is an EDF file with a channel "O1.."."""
    with Tab(browser, lab.url) as tab:
        _set_up_and_sign_in(tab, lab.setup_link())
        ada = lab.person("ada")
        tab.link("multimodal").click()
        tab.click("Take rig")
        tab.sees_live_traces()
        tab.until(lambda: tab.pixels("series-1"))

        tab.field("Source").select_option("Sine wave")
        tab.enter("Amplitude", 250)
        tab.until(lambda: ada.ok("GET", "/rigs/multimodal")["settings"]["source"].get("amplitude_uv") == 250)
        session, marker = _record(tab, ada)
        tab.click("Export")
        download = tab.download(tab.button("Download"))
        assert download.suggested_filename.endswith(".edf")
        download.save_as(edf := folder / "first.edf")
        tab.click("Done")
        _check(edf, session, marker)

        replay(tab, ada, eeg_file, "O1..")


def _set_up_and_sign_in(tab, link):
    tab.page.goto(link)
    tab.field("Name").fill("ada")
    tab.enter("Password", PASSWORD)
    tab.link("Account: ada").click()
    tab.click("Sign out")
    tab.field("Name").fill("ada")
    tab.field("Password").fill(PASSWORD)
    tab.click("Sign in")


def _record(tab, ada):
    tab.field("Session name").fill("First light")
    tab.click("Record")
    tab.field("Marker label").fill("lights off")
    (session,) = ada.ok("GET", "/sessions")["items"]
    ada.reach(session, 1)
    tab.click("Add marker")
    tab.sees("Marked “lights off”")
    (marker,) = ada.ok("GET", f"/sessions/{session['id']}/events", kind="marker")["items"]
    ada.reach(session, max(2, marker["time_s"] + 0.1))
    tab.click("Stop recording")
    tab.link("Open session").click()
    expect(tab.page.get_by_role("heading", level=1)).to_have_text("First light")
    tab.until(lambda: tab.pixels("series-0"))
    return ada.ended(session), marker


def _check(edf, session, marker):
    raw = mne.io.read_raw_edf(edf, include=["ch0"], verbose="error")
    assert raw.info["sfreq"] == RATE_HZ

    # The first second holds the change from the brain to the sine.
    first, stop = round(RATE_HZ), round(session["duration_s"] * RATE_HZ) - 1
    volts = raw.get_data(start=first, stop=stop)[0]
    phase = 2 * np.pi * 10 * np.arange(len(volts)) / RATE_HZ
    basis = np.column_stack([np.sin(phase), np.cos(phase), np.ones_like(phase)])
    sine, cosine, _ = np.linalg.lstsq(basis, volts)[0]
    np.testing.assert_allclose(np.hypot(sine, cosine), 250e-6, rtol=0.03)

    (onset_s,) = raw.annotations.onset[raw.annotations.description == "lights off"]
    sample = round(marker["time_s"] * RATE_HZ)
    assert sample > RATE_HZ / 2
    assert abs(onset_s * RATE_HZ - sample) < 0.01


def replay(tab, ada, file, channel):
    """Uploads a file, looks at it, and plays a channel of it into the multimodal implant."""
    tab.link("Uploads").click()
    tab.field("File to upload").set_input_files(file)
    expect(tab.page.get_by_role("heading", level=1)).to_have_text(file.name)
    tab.until(lambda: tab.pixels("series-0"))
    tab.click("Replay")
    tab.field("Rig").select_option("multimodal")
    tab.field("Channel").select_option(channel)
    tab.click("Take rig and replay")
    expect(tab.field("Source")).to_have_value("replay")
    expect(tab.field("File").locator("option:checked")).to_have_text(file.name)
    tab.sees_live_traces()
    assert ada.ok("GET", "/rigs/multimodal")["settings"]["source"]["channels"] == [channel]

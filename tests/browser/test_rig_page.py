import re

import pytest
from playwright.sync_api import expect

from tests.browser.first_session import replay


@pytest.fixture
def rig_page(tab, ada):
    """The multimodal rig, running on its defaults."""
    ada.take("multimodal")
    ada.ok("POST", "/rigs/multimodal/settings/load", {"preset": None})
    ada.ok("POST", "/rigs/multimodal/start")
    tab.open("rigs/multimodal").sees_live_traces()
    return tab


@pytest.fixture
def start(tab, ada):
    """Opens another rig, and stops it afterwards so that it takes no CPU from later tests."""
    started = []

    def start(rig, **settings):
        ada.take(rig, **settings)
        started.append(ada.ok("POST", f"/rigs/{rig}/start")["id"])
        tab.open(f"rigs/{rig}").sees_live_traces()

    yield start
    for rig in started:
        ada.ok("POST", f"/rigs/{rig}/stop")


def settings_of(ada):
    return ada.ok("GET", "/rigs/multimodal")["settings"]


def test_a_bolus_shows_as_its_concentration(rig_page):
    rig_page.panel("Concentration")
    rig_page.click("Zero here")
    rig_page.click("1 µM: change")
    rig_page.field("Concentration").fill("5")
    rig_page.click("Add a bolus")
    expect(rig_page.field("Concentration now")).to_have_text(re.compile(r"^(4\.[5-9]|5\.[0-3])\d µM"))
    expect(rig_page.button("5 µM: change")).to_be_visible()


def test_dragging_the_coils_apart_drops_the_supply_and_leaves_a_gap(rig_page, ada):
    rig_page.sees("Supply 3.27 V")
    grip = rig_page.field("Implant coil").bounding_box()
    x, y = grip["x"] + grip["width"] / 2, grip["y"] + grip["height"] / 2
    rig_page.page.mouse.move(x, y)
    rig_page.page.mouse.down()
    rig_page.page.mouse.move(x + 70, y, steps=3)
    rig_page.page.mouse.up()
    expect(rig_page.status()).to_contain_text(re.compile(r"gaps? in view.*brown-out"))
    rig_page.sees("Link down")
    rig_page.sees(re.compile(r"Supply ([01]\.\d+ |\d+ m|0 )V"))
    assert settings_of(ada)["link"]["separation_mm"] > 40
    assert rig_page.pixels("warn") > 0

    rig_page.enter("Coil separation", 20)
    expect(rig_page.page.get_by_text("Link down")).to_be_hidden()


def test_a_refused_setting_is_explained_beside_its_field_and_presets_restore_the_rest(rig_page, ada):
    rig_page.expect_faults("422")
    rig_page.enter("Bias current", 99)
    expect(rig_page.field("Bias current")).to_have_accessible_description(
        re.compile("0.1 to 8 µA.*at most 8")
    )
    assert settings_of(ada)["potential"]["bias_ua"] == 0.108
    rig_page.click("Undo")
    expect(rig_page.field("Bias current")).to_have_value("0.108")

    rig_page.page.get_by_role("group", name="Potential").get_by_label("Resolution").select_option("11")
    expect(rig_page.status()).to_contain_text("488.2813 S/s")
    rig_page.click("Presets")
    rig_page.enter("Preset name", "Slow")
    expect(rig_page.button("Load Slow")).to_be_visible()
    rig_page.click("Load the defaults")
    expect(rig_page.status()).to_contain_text("976.5625 S/s")
    expect(rig_page.button("Presets")).to_be_focused()
    rig_page.click("Presets")
    rig_page.click("Load Slow")
    expect(rig_page.status()).to_contain_text("488.2813 S/s")


def test_a_sine_too_large_is_flagged_as_clipping_and_peaks_in_the_spectrum(rig_page, ada):
    ada.take("multimodal", source={"kind": "sine", "amplitude_uv": 3000, "frequency_hz": 21})
    expect(rig_page.field("Frequency")).to_have_value("21")
    expect(rig_page.status()).to_contain_text("Clipping on ch0")
    rig_page.panel("Spectrum")
    expect(rig_page.page.get_by_role("img", name="Spectrum of ch0, highest at 21 Hz")).to_be_visible()
    rig_page.panel("Spectrogram")
    picture = rig_page.download(rig_page.button("Save as PNG: Spectrogram of ch0"))
    assert picture.suggested_filename.startswith("Simulated-multimodal")
    assert picture.path().read_bytes().startswith(b"\x89PNG")


def test_keys_record_mark_and_stop_while_a_rule_fires(rig_page, ada):
    rig_page.panel("Closed loop")
    rig_page.click("Add rule")
    rig_page.field("When").select_option("Level")
    rig_page.field("Above").fill("0.00001")
    rig_page.field("Marker").fill("high")
    rig_page.click("Arm rule")
    expect(rig_page.page.get_by_role("row", name="Rule 1")).to_contain_text("last at")

    rig_page.page.keyboard.press("r")
    expect(rig_page.button("Stop recording")).to_be_enabled()
    rig_page.page.keyboard.press("m")
    rig_page.sees("Marked “Marker 1”")
    rig_page.page.keyboard.press("Shift+R")
    expect(rig_page.link("Open session")).to_be_visible()
    session = ada.ok("GET", "/sessions")["items"][0]
    assert "Marker 1" in [
        each["label"] for each in ada.ok("GET", f"/sessions/{session['id']}/events")["items"]
    ]
    rig_page.click("Remove Rule 1")
    rig_page.sees("No rules")
    assert ada.ok("GET", "/rigs/multimodal/rules") == {"rules": []}


def test_the_holder_is_told_of_a_rule_that_the_lab_disarmed_and_can_arm_it_again(lab, tab, start, ada):
    start("multimodal")
    rule = {"name": "bolus", "when": {"kind": "level", "above": 1}, "action": "add_bolus"}
    ada.ok("PUT", "/rigs/multimodal/rules", {"rules": [rule]})
    session = ada.ok("POST", "/sessions", {"rig": "multimodal"})
    lab.person("root", "admin").ok("POST", f"/sessions/{session['id']}/stop")
    tab.panel("Closed loop")
    tab.sees("The lab has disarmed 'bolus'. The session was cut off")
    tab.sees("No rules")
    tab.click("Arm again")
    expect(tab.page.get_by_role("row", name="bolus")).to_be_visible()
    expect(tab.button("Arm again")).to_be_hidden()
    tab.click("Remove bolus")


def test_real_eeg_with_closed_eyes_replays_with_its_alpha_peak(rig_page, ada, test_data):
    replay(rig_page, ada, test_data / "eeg" / "S002R02.edf", "O1..")
    rig_page.field("Window").select_option("2")
    rig_page.panel("Spectrum")
    expect(rig_page.page.get_by_role("img", name=re.compile("highest at 1[012] Hz"))).to_be_visible()


def test_winer7_shows_its_cage_and_its_spikes(tab, start):
    start("winer7", source={"units": 8})
    tab.sees(re.compile(r"Capacitors 4\.\d+ V"))
    tab.panel("Spikes")
    tab.sees(re.compile(r"noise [\d.]+ µV · [1-9]\d* found"))
    tab.click("Filters")
    tab.page.locator(".popover").get_by_label("High-pass").select_option("300")
    expect(tab.status()).to_contain_text("Filtered: high-pass 300 Hz")
    tab.sees_live_traces()


def test_384_channels_come_a_page_at_a_time_and_a_pause_zooms_to_the_exact_sample(tab, start):
    start("pattern", potential={"channels": 384, "rate_hz": 2000})
    tab.field("Channels shown").select_option("ch352 – ch383")
    expect(tab.plot()).to_have_accessible_name(re.compile("^Traces of ch352, ch353, .* ch383\\."))
    tab.field("Window").select_option("0.5")
    tab.sees_live_traces()
    tab.click("Pause")
    tab.field("Window").select_option("0.02")
    tab.plot().press("Shift+ArrowRight")

    def readout_is_the_pattern():
        found = re.search(r"(\d+):([\d.]+) · ch352 ([\d.]+) (µ|m)V", tab.status().inner_text())
        if not found:
            return False
        sample = round((60 * int(found[1]) + float(found[2])) * 2000)
        return round(float(found[3]) * (1000 if found[4] == "m" else 1), 3) == (sample + 352) % 30000

    tab.until(readout_is_the_pattern)
    expect(tab.status()).to_contain_text("Paused")
    tab.page.keyboard.press("Space")
    tab.sees_live_traces()


def test_a_stimulus_shows_its_dose_as_it_is_typed(tab, start):
    start("winer7", electrodes={"area_um2": 2000})
    tab.click("840 µA: change")
    tab.field("Current").fill("100")
    tab.field("Phase").fill("200")
    expect(tab.field("Dose")).to_contain_text("20 nC, or 1000 µC/cm². Shannon's k is 1.30.")
    expect(tab.field("Dose")).to_contain_text("Over the 50 µC/cm²")

import csv
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.server.work import lasting

DAY_S, RATE_HZ = 86_400, 20


@pytest.fixture(scope="module")
def day(ada, tmp_path_factory):
    """A session a day long, in which sample n is n % 1000 µV."""
    file = tmp_path_factory.mktemp("day") / "day.npz"
    np.savez(file, potential=np.arange(DAY_S * RATE_HZ)[:, None] % 1000 * 1e-6, potential_rate_hz=RATE_HZ)
    upload = ada.post("/files", files={"file": (file.name, file.read_bytes())}).json()
    return ada.ok("POST", f"/files/{upload['id']}/session")


def test_review_goes_from_a_day_down_to_one_sample_and_a_link_reopens_the_view(tab, new_tab, day):
    tab.open(f"sessions/{day['id']}")
    expect(tab.status()).to_contain_text("0:00 to 24:00:00")
    tab.until(lambda: tab.pixels("series-0"))
    tab.plot().press("Shift+ArrowRight")
    for _ in range(18):
        tab.plot().press("+")
    expect(tab.status()).to_contain_text("(400 ms)")

    def readout_is_the_sample():
        found = re.search(r"(\d+):(\d+):([\d.]+) · \S+ ([\d.]+) µV", tab.status().inner_text())
        time_s = found and 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3])
        return found and float(found[4]) == round(time_s * RATE_HZ) % 1000

    tab.until(readout_is_the_sample)
    shown = tab.status().locator("span").first.inner_text()
    tab.until(lambda: "from=44063.7" in tab.page.url or "from=44063.8" in tab.page.url)
    other = new_tab().sign_in("ada")
    other.page.goto(tab.page.url)
    expect(other.status()).to_contain_text(shown)


def test_events_are_added_changed_and_removed(tab, ada, day):
    def events():
        return [(e["label"], e["time_s"]) for e in ada.ok("GET", f"/sessions/{day['id']}/events")["items"]]

    tab.open(f"sessions/{day['id']}?from=100&to=110")
    tab.until(lambda: tab.pixels("series-0"))
    tab.plot().press("Enter")
    tab.enter("Label", "woke")
    tab.click("Edit woke")
    assert events() == [("woke", 105)]

    tab.expect_faults("422")
    tab.enter("Time (s)", 2 * DAY_S)
    expect(tab.field("Time (s)")).to_have_accessible_description(re.compile("the session ends at 86400"))
    tab.enter("Time (s)", 7200)
    tab.click("2:00:00.000")
    expect(tab.status()).to_contain_text("1:59:55.0 to 2:00:05.0")
    tab.click("Remove woke")
    tab.click("Remove event")
    tab.sees("No events")
    assert events() == []


def test_a_span_is_analysed_and_exported(tab, day):
    tab.open(f"sessions/{day['id']}?from=100&to=160&tab=Analysis")
    tab.click("Analyse")
    tab.sees(re.compile(r"1:40.0 to 2:40.0. The mean of \d+ windows"))
    drawing = ElementTree.parse(tab.download(tab.button("Save as SVG: Spectrum")).path())
    assert "Frequency (Hz)" in [text.text for text in drawing.iterfind(".//{*}text")]
    assert max(path.get("d").count("L") for path in drawing.iterfind(".//{*}path")) == 19
    # This one has no view of its own, so its form and its table come from what the lab says of it.
    tab.field("Kind of analysis").select_option("Level")
    tab.field("Above").fill("0.0005")
    tab.click("Analyse")
    tab.sees(re.compile(r"Count: \d+\."))
    expect(tab.page.get_by_role("cell", name="crossing")).to_be_visible()
    tab.panel("Spectrogram")
    expect(tab.page.get_by_role("img", name="Spectrogram of")).to_be_visible()

    tab.click("Export")
    tab.field("Format").select_option("npz")
    tab.field("Only a span").check()
    with np.load(tab.download(tab.button("Download")).path()) as exported:
        np.testing.assert_allclose(
            exported["potential"][:, 0], np.arange(2000, 3200) % 1000 * 1e-6, atol=1e-9
        )


def test_an_analysis_is_cancelled_and_an_hour_is_downloaded(tab, lab, day, monkeypatch):
    monkeypatch.setattr("server.api.analysis.encode", lasting)
    tab.open(f"sessions/{day['id']}?tab=Analysis").click("Analyse")
    tab.until(lambda: lab.lab.jobs._running)
    tab.click("Cancel")
    tab.until(lambda: not lab.lab.jobs._running)

    tab.click("Export")
    tab.field("Format").select_option("npz")
    tab.field("Split").select_option("hour")
    download = tab.download(tab.link("Download hour-0002"))
    with np.load(download.path()) as exported:
        np.testing.assert_allclose(
            exported["potential"][:, 0], np.arange(72_000, 144_000) % 1000 * 1e-6, atol=1e-9
        )
    assert download.suggested_filename.endswith("_hour-0002.npz")


def test_spectra_are_overlaid_and_spikes_are_shown_around_markers(tab, ada, tmp_path):
    def session(name, amplitude):
        volts = amplitude * np.sin(np.arange(40_000) * 2 * np.pi / 1000)
        volts += np.random.default_rng(0).normal(0, 1e-6, len(volts))
        volts[[10_250, 20_250]] -= 1e-4
        np.savez(tmp_path / name, potential=volts[:, None], potential_rate_hz=10_000)
        upload = ada.post("/files", files={"file": (name, (tmp_path / name).read_bytes())}).json()
        return ada.ok("POST", f"/files/{upload['id']}/session")["id"]

    def table():
        text = tab.download(tab.button("Download CSV")).path().read_text(encoding="utf-8-sig")
        return list(csv.DictReader(text.splitlines()))

    ids = session("=before.npz", 1e-4), session("after.npz", 2e-4)
    tab.open("sessions/spectra")
    for each in ids:
        tab.field("Add a session").select_option(each)
    expect(tab.page.get_by_label("Power by band").get_by_role("row")).to_have_count(3)
    powers = {row["Spectrum"].split()[0]: float(row["8–13 Hz (V²)"]) for row in table()}
    assert powers == pytest.approx({"'=before.npz": 5e-9, "after.npz": 2e-8}, rel=0.01)

    for time_s in (1, 2):
        ada.ok("POST", f"/sessions/{ids[0]}/events", {"label": "touch", "time_s": time_s})
    tab.open(f"sessions/{ids[0]}?tab=Analysis")
    tab.field("Kind of analysis").select_option("Spikes around events")
    tab.field("Threshold").fill("8")
    tab.click("Analyse")
    expect(tab.page.get_by_role("img", name="Raster of")).to_be_visible()
    rates = {float(lag_s): float(rate) for lag_s, rate in map(dict.values, table()) if float(rate)}
    assert rates == pytest.approx({0.03: 50})
    for each in ids:
        ada.ok("DELETE", f"/sessions/{each}")
        ada.ok("DELETE", f"/sessions/{each}", permanent=True)


def test_a_session_is_described_shared_found_verified_binned_and_restored(tab, ada, day):
    tab.open(f"sessions/{day['id']}")
    tab.click("Edit details")
    tab.field("Notes").fill("Slept through the night")
    tab.field("Tags").fill("sleep, baseline")
    tab.enter("Subject", "R17")
    expect(tab.link("baseline")).to_be_visible()
    tab.field("Share with the lab").check()
    tab.click("Verify")
    tab.sees("Intact")
    stored = tab.until(lambda: (found := ada.ok("GET", f"/sessions/{day['id']}"))["shared"] and found)
    assert (stored["tags"], stored["subject"]["id"]) == (["sleep", "baseline"], "R17")

    tab.link("Sessions").click()
    tab.field("Search").fill("awake")
    tab.sees("No session matches")
    tab.field("Search").fill("slept")
    tab.link(day["name"]).click()
    tab.click("Move to the bin")
    tab.sees("No sessions yet")
    tab.link("Bin").click()
    tab.click(f"Restore {day['name']}")
    tab.sees("The bin is empty")


def test_an_upload_is_asked_for_its_rate_and_unit_and_an_unreadable_one_says_why(tab):
    def upload(name, content):
        tab.field("File to upload").set_input_files(
            {"name": name, "mimeType": "text/plain", "buffer": content}
        )

    tab.expect_faults("422")
    tab.open("uploads")
    upload("empty.edf", b"")
    expect(tab.page.get_by_role("alert")).to_contain_text("empty")
    tab.click("Cancel")

    upload("bare.csv", "\n".join(f"{np.sin(n / 9):.3f}" for n in range(500)).encode())
    tab.field("Sample rate (Hz)").fill("250")
    tab.enter("Unit", "uV")
    tab.sees("1 signal · 2 s")
    tab.until(lambda: tab.pixels("series-0"))
    tab.click("Review as a session")
    tab.sees("From an upload")


def test_a_folder_is_uploaded_and_what_was_assumed_is_corrected(tab, tmp_path):
    rows = "".join(f"03/04/2024 10:00:{at:02d},{at}.5,1\n" for at in range(30) if at != 7)
    (tmp_path / "day").mkdir()
    (tmp_path / "day/log.csv").write_text(f"when,WE (nA),spare (V)\n{rows}")
    (tmp_path / "day/photo.jpg").write_bytes(b"x")
    tab.open("uploads")
    tab.field("Folder to upload").set_input_files(tmp_path / "day")
    tab.sees("They were read with the day first.")
    tab.click("Correct")
    tab.field("Order of dates").select_option("month_first")
    tab.field("Keep spare").uncheck()
    tab.field("The name of WE").fill("fibre")
    tab.enter("Sample rate (Hz)", "10")
    tab.sees("1 signal · 3 s")
    tab.sees("fibre")
    expect(tab.page.get_by_text("They were read with the day first.")).to_have_count(0)

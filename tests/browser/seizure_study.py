"""A study from its subjects to its table, in the browser. The suite runs it small, and a benchmark for a day.

A script stands in for the reviewer: it accepts a candidate that overlaps one of the simulator's seizures.
"""

import csv

from playwright.sync_api import expect

from tests.server.review.things import finished

_CHIP = """channels = 4
amplifier = {gain_db = 46, highpass_hz = 0.5, lowpass_hz = 100, noise_uv = 2}
converter = {bits = 12, rate_hz = 500, range_v = 0.6}
"""


def lab_file(folder):
    """The text of a lab.toml for this folder, with a rig of four channels at 500 S/s for each subject."""
    (folder / "chip.toml").write_text(_CHIP, encoding="utf-8")
    rig = '[[rigs]]\nid = "cage-{}"\ndriver = "twin"\noptions.file = "chip.toml"\n'
    return rig.format(1) + rig.format(2)


def record(person, rates_per_hour, duration_s, *, timeout_s=120, **source):
    """A fast session of a new subject for each group's rate of seizures. Gives the sessions by group."""
    runs = {}
    for seed, (group, per_hour) in enumerate(rates_per_hour.items(), 1):
        subject = person.ok("POST", "/subjects", {"name": f"rat {seed}", "group": group})["id"]
        rig = f"cage-{seed}"
        person.ok("PATCH", f"/rigs/{rig}/setup", {"subject_id": subject})
        brain = {"kind": "brain", "site": "cortex", "seizures_per_hour": per_hour, **source}
        steps = [
            {"set": {"source": brain}},
            {"record": {"name": f"Day 1 of rat {seed}", "duration_s": duration_s}},
        ]
        protocol = {"rig": rig, "seed": seed, "pace": "fast", "steps": steps}
        runs[group] = "/runs/" + person.ok("POST", "/runs", {"protocol": protocol})["id"]
    for run in runs.values():
        finished(person, run, timeout_s)
    return {group: person.ok("GET", run)["sessions"][0] for group, run in runs.items()}


def truth(person, session):
    """The start and stop of each of the simulator's seizures."""
    with person.script() as script:
        stored = script.session(session)
        events = stored.events(kind="truth")
        starts_s = [each.time_s for each in events if each.label == "seizure onset"]
        stops_s = [each.time_s for each in events if each.label == "seizure end"]
        return list(zip(starts_s, [*stops_s, stored.duration_s], strict=False))


def detect(tab, person, session, *, timeout_s=120):
    """From the session's page, to its end."""
    tab.open(f"sessions/{session}?tab=Detections")
    tab.click("New detection")
    tab.click("Detect")
    (started,) = tab.until(lambda: person.ok("GET", "/detections", session=session)["items"])
    finished(person, f"/detections/{started['id']}", timeout_s)
    expect(tab.page.get_by_role("tabpanel").locator(".state")).to_have_text("Complete")


def review(tab, seizures, *, look_ms=0):
    """Judge the lab's whole queue by keys. `seizures` are by session. Gives the number of candidates."""
    tab.open("review")
    queue = tab.page.get_by_role("link", name="candidates: seizures")
    count = int(queue.inner_text().split()[1].replace(",", ""))
    queue.click()
    for left in range(count, 0, -1):
        expect(tab.page.locator(".standing")).to_contain_text(f"{left:,} to review")
        expect(tab.button("Accept")).to_be_enabled()
        session = tab.page.locator("h1 a").get_attribute("href").rpartition("/")[2]
        start_s, stop_s = (
            float(tab.field(f"{edge} of the event").get_attribute("aria-valuenow"))
            for edge in ("Start", "End")
        )
        tab.page.wait_for_timeout(look_ms)
        is_true = any(
            start_s < true_stop_s and true_start_s < stop_s for true_start_s, true_stop_s in seizures[session]
        )
        tab.page.keyboard.press("a" if is_true else "r")
    expect(tab.page.locator(".standing")).to_have_text("All reviewed · Saved")
    return count


def table(tab):
    """The rows of the results by subject, as the page's CSV file has them, by group."""
    tab.link("Results").click()
    button = tab.page.get_by_role("region", name="By subject").get_by_role("button", name="Download CSV")
    with tab.download(button).path().open(encoding="utf-8-sig") as file:
        return {row["Group"]: row for row in csv.DictReader(file)}

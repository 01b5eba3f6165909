import re
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.browser import seizure_study
from tests.labs import PASSWORD, ThreadLab
from tests.server.review.things import Written, detect, eeg, events

DURATION_S = 420


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    with ThreadLab(folder, seizure_study.lab_file(folder)) as lab:
        yield lab


def test_two_subjects_are_detected_reviewed_and_counted_as_the_simulator_made_them(lab, new_tab):
    kim = lab.person("kim", password=PASSWORD)
    sessions = seizure_study.record(kim, {"saline": 12, "kainate": 40}, DURATION_S)
    seizures = {session: seizure_study.truth(kim, session) for session in sessions.values()}
    assert 0 < len(seizures[sessions["saline"]]) < len(seizures[sessions["kainate"]])
    tab = new_tab().sign_in("kim")
    for session in sessions.values():
        seizure_study.detect(tab, kim, session)
    seizure_study.review(tab, seizures)
    rows = seizure_study.table(tab)
    for group, session in sessions.items():
        row, true = rows[group], seizures[session]
        assert int(row["Events"]) == len(true)
        assert float(row["A day"]) == pytest.approx(len(true) * 86400 / DURATION_S, rel=0.002)
        lengths_s = [stop_s - start_s for start_s, stop_s in true]
        assert float(row["Mean duration (s)"]) == pytest.approx(sum(lengths_s) / len(true), abs=1.5)


def test_a_blind_reviewer_relabels_drags_adds_and_undoes_and_is_told_what_was_not_saved(lab, ada, new_tab):
    session = Written(lab, ada, name="rat 7 on kainate").add(eeg(300, [(60, 20), (160, 20)])).end()
    lab.person("ben", password=PASSWORD)
    route = detect(ada, session, reviewers=["ben"], blind=True)
    tab = new_tab().sign_in("ben").open(f"review/{route.rpartition('/')[2]}")

    def stored():
        return [(each["label"], each["verdict"]) for each in events(ada, route)]

    def press(key, expected):
        expect(tab.button("Accept")).to_be_enabled()
        tab.page.keyboard.press(key)
        tab.until(lambda: stored() == expected)

    tab.until(lambda: tab.pixels("series-0"))
    expect(tab.page.get_by_role("img", name="Spectrogram of a")).to_be_visible()
    assert not re.search("rat 7|kainate|Time of day", tab.page.content())
    press("2", [("artifact", "accepted"), ("seizure", None)])
    press("u", [("seizure", None), ("seizure", None)])

    # The picture has 10 s to each side of the event's 20 s, so an eighth of its width is 5 s.
    before, handle = events(ada, route)[0], tab.field("End of the event").bounding_box()
    tab.page.mouse.move(handle["x"] + 1, handle["y"] + 50)
    tab.page.mouse.down()
    tab.page.mouse.move(
        handle["x"] + tab.page.locator(".edges").bounding_box()["width"] / 8, handle["y"] + 50
    )
    tab.page.mouse.up()
    after = tab.until(lambda: (now := events(ada, route)[0]) != before and now)
    assert (after["time_s"], after["duration_s"]) == pytest.approx(
        (before["time_s"], before["duration_s"] + 5), abs=0.3
    )

    press("r", [("seizure", "rejected"), ("seizure", None)])
    tab.plot().dblclick(position={"x": 150, "y": 100})
    tab.sees("It was added by hand.")
    assert stored() == [("seizure", "rejected"), ("seizure", "accepted"), ("seizure", None)]
    press("u", [("seizure", "rejected"), ("seizure", None)])

    tab.expect_faults("404")
    tab.sees("2 of 2")
    expect(tab.button("Accept")).to_be_enabled()
    ada.ok("PATCH", route, {"reviewers": []})
    tab.page.keyboard.press("a")
    tab.sees("1 not saved. There is no detection")
    expect(tab.page.locator(".standing")).to_have_text("1 to review · Not all saved")


def test_a_session_gets_its_subject_names_a_montage_and_the_time_of_day(lab, ada, new_tab):
    dusk = datetime(2026, 3, 2, 18, 59, 30, tzinfo=UTC)
    session = Written(lab, ada, dusk).add(eeg(60)).end()
    tab = new_tab(timezone_id="Asia/Tokyo").sign_in("ada").open("subjects")
    tab.click("New subject")
    tab.click("Add electrode")
    tab.field("Name of electrode 1").fill("left CA1")
    tab.field("AP of electrode 1").fill("-3.6")
    tab.enter("Name", "rat 9")
    tab.sees("−3.6 mm")

    tab.open(f"sessions/{session}")
    tab.click("Edit details")
    tab.field("One of the lab's subjects").select_option(label="rat 9")
    tab.click("Save")
    expect(tab.link("rat 9")).to_be_visible()
    tab.click("Name channels")
    tab.field("b is bad").check()
    tab.click("Bipolar chain")
    tab.enter("Name of a", "CA1")
    expect(tab.plot()).to_have_accessible_name(re.compile(r"Traces of CA1, b \(bad\)"))
    tab.field("Montage").select_option("bipolar")
    expect(tab.plot()).to_have_accessible_name(re.compile(r"Traces of CA1-b \(bad\)"))
    tab.until(lambda: tab.pixels("series-7") > 1000)

    tab.field("Time axis").select_option(label="Time of day")
    expect(tab.status()).to_contain_text("18:59:30.0 to 19:00:30.0")
    drawing = tab.download(tab.button("Save as SVG: Traces")).path().read_text(encoding="utf-8")
    assert ">19:00:00<" in drawing


def test_a_missed_event_can_be_added_where_nothing_was_found(lab, ada, tab):
    route = detect(ada, Written(lab, ada).add(eeg(30)).end())
    tab.open(route.replace("/detections", "review")).sees("No candidates")
    tab.until(lambda: tab.pixels("series-0"))
    tab.page.keyboard.press("m")
    tab.sees("Seizure at 0:08.0, for 4 s")
    assert [(each["time_s"], each["verdict"]) for each in events(ada, route)] == [(8, "accepted")]

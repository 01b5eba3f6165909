"""Stored detections, verdicts and results, on both databases."""

import csv
import io
from datetime import UTC, datetime

import pytest

from server.backup import back_up, restore
from server.config import Config
from tests.labs import ThreadLab
from tests.server.review.things import Written, detect, eeg, events, judge


@pytest.fixture(scope="module")
def lab(tmp_path_factory, module_backing):
    with ThreadLab(tmp_path_factory.mktemp("review"), time_zone="Europe/Zurich", **module_backing) as lab:
        yield lab


def test_verdicts_carry_who_and_when_and_survive_a_new_detection_and_a_backup(lab, ada, tmp_path):
    session = Written(lab, ada).add(eeg(400, [(60, 20), (140, 20), (220, 4), (300, 20)])).end()
    first = detect(ada, session)
    one, two, brief, four = found = events(ada, first)
    assert [each["time_s"] for each in found] == pytest.approx([60, 140, 220, 300], abs=1.5)
    assert [each["duration_s"] for each in found] == pytest.approx([20, 20, 4, 20], abs=2)

    moved = judge(ada, first, one, time_s=58, duration_s=25, label="=convulsive")
    assert (moved["id"], moved["time_s"], moved["reviewed_by"]) == (one["id"], 58, "ada")
    assert datetime.fromisoformat(moved["reviewed_at"]).timestamp() == pytest.approx(lab.now(), abs=60)
    judge(ada, first, two, "rejected")
    judge(ada, first, brief)
    judge(ada, first, four)
    assert judge(ada, first, four, None) == four
    ada.ok("POST", f"{first}/events", {"time_s": 350, "duration_s": 5})

    second = detect(ada, session, min_duration_s=10)
    ada.ok("DELETE", first)

    def shown(person):
        return [(each["label"], each["verdict"], each["detected"]) for each in events(person, second)]

    expected = [
        ("=convulsive", "accepted", True),
        ("seizure", "rejected", True),
        ("seizure", "accepted", False),
        ("seizure", None, True),
        ("seizure", "accepted", False),
    ]
    assert shown(ada) == expected
    detection = ada.ok("GET", second)
    assert detection["counts"] == {"accepted": 3, "rejected": 1, "unreviewed": 1, "artifacts": 0}
    assert (detection["options"]["min_duration_s"], detection["options"]["ratio"]) == (10, 4)
    assert detection["software_version"] == ada.ok("GET", "/lab")["version"]
    assert len(events(ada, second, verdict="unreviewed")) == 1
    rows = list(csv.DictReader(io.StringIO(ada.get(f"{second}/events.csv").content.decode("utf-8-sig"))))
    assert [(row["label"], row["verdict"]) for row in rows[:2]] == [
        ("'=convulsive", "accepted"),
        ("seizure", "rejected"),
    ]

    back_up(lab.lab.config, tmp_path / "lab.zip")
    restore(Config(data_dir=tmp_path / "lab"), tmp_path / "lab.zip")
    with ThreadLab(tmp_path) as restored:
        assert shown(restored.person("ada")) == expected
    for permanent in (False, True):
        ada.ok("DELETE", f"/sessions/{session}", permanent=permanent)
    ada.refused(404, "GET", second)


def test_rates_are_over_the_hours_that_were_recorded_by_the_labs_clock(lab, ben):
    """The lights go off at 19:00 in Zurich, which is 18:00 UTC and 150 s into the first session."""
    dusk = datetime(2026, 3, 2, 17, 57, 30, tzinfo=UTC)
    broken = Written(lab, ben, dusk).add(eeg(100, [(60, 10)])).lose(100).add(eeg(100, [(40, 20)]))
    broken.resume_after(86_400).add(eeg(160, [(30, 10), (90, 10), (130, 10)]))
    sessions = {
        "rat 1": broken.end(),
        "rat 2": Written(lab, ben, dusk).add(eeg(120, [(60, 10)])).end(),
        "rat 3": Written(lab, ben, dusk, "never searched").add(eeg(10)).end(),
    }
    for name, session in sessions.items():
        subject = ben.ok("POST", "/subjects", {"name": name, "group": "kainate"})["id"]
        ben.ok("PATCH", f"/sessions/{session}", {"subject_id": subject, "tags": [name]})
    for name, verdicts in (("rat 1", ["accepted"] * 3 + ["rejected", None]), ("rat 2", ["accepted"])):
        route = detect(ben, sessions[name])
        for event, verdict in zip(events(ben, route), verdicts, strict=True):
            judge(ben, route, event, verdict)

    def table(part, *columns, **query):
        rows = ben.ok("GET", "/event-rates", **query)[part]
        return [pytest.approx(tuple(row[name] for name in columns)) for row in rows]

    assert table("subjects", "subject", "recorded_h", "events", "unreviewed", "per_day") == [
        ("rat 1", 0.1, 3, 1, 720),
        ("rat 2", 120 / 3600, 1, 0, 720),
    ]
    light = ("light_h", "light_events", "dark_h", "dark_events")
    assert table("subjects", *light)[0] == (100 / 3600, 1, 260 / 3600, 2)
    assert table("days", "date", "recorded_h", "events")[:2] == [
        ("2026-03-02", 200 / 3600, 2),
        ("2026-03-03", 160 / 3600, 1),
    ]
    pooled = table("groups", "group", "subjects", "per_day", "mean_per_day", count_unreviewed=True)
    assert pooled == [("kainate", 2, 900, (960 + 720) / 2)]
    halves = table(
        "subjects", "period", "recorded_h", "events", split_at="2026-03-02T19:01:20", group="kainate"
    )
    assert halves[:2] == [("before", 130 / 3600, 1), ("after", 230 / 3600, 2)]
    assert table("subjects", "period", "events", tag=["rat 2"]) == [("rat 2", 1)]
    assert table("subjects", "subject", group="saline") == []

    rates = ben.ok("GET", "/event-rates")
    assert rates["subjects"][0]["events_by_hour"][18:20] == [1, 2]
    assert rates["subjects"][0]["mean_duration_s"] == pytest.approx(40 / 3, abs=1.5)
    assert [notice[:24] for notice in rates["notices"]] == [
        "1 candidate(s) have no v",
        "1 session(s) have not be",
    ]
    lines = ben.get("/event-rates.csv", params={"by": "day"}).content.decode("utf-8-sig").splitlines()
    assert [row["events"] for row in csv.DictReader(lines)] == ["2", "1", "1"]
    assert lab.person("eve").ok("GET", "/event-rates")["subjects"] == []

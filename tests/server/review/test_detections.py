"""A detection as a job, its review, and what is made of the verdicts."""

import json
from datetime import UTC, datetime

import numpy as np
import pyedflib
import pynwb
import pytest

from server.review import runner
from server.review.classifier import train
from server.review.features import NAMES, describe
from server.review.tallies import LabClock, Observed, Tally
from tests.labs import ThreadLab, until
from tests.server.review.things import RATE_HZ, Written, detect, eeg, events, finished, judge, once, start


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with ThreadLab(tmp_path_factory.mktemp("detections")) as lab:
        yield lab


def times(person, route):
    return [(each["time_s"], each["duration_s"]) for each in events(person, route)]


def test_it_follows_a_recording_and_finds_what_one_pass_would(lab, ada):
    counts, session = eeg(300, [(60, 20), (140, 30), (280, 20)]), Written(lab, ada)
    route = start(ada, session.id)
    for start_s, stop_s, found in ((0, 150, 1), (150, 300, 2)):
        session.add(counts[start_s * RATE_HZ : stop_s * RATE_HZ])
        until(lambda: lab.skip(30) or ada.ok("GET", route)["done_s"] == stop_s)  # noqa: B023
        detection = ada.ok("GET", route)
        assert (detection["state"], detection["progress"] < 1) == ("running", True)
        assert len(events(ada, route)) == found
        judge(ada, route, events(ada, route)[0])
    whole = detect(ada, session.end())
    assert times(ada, finished(ada, route)) == times(ada, whole)
    assert (len(times(ada, route)), ada.ok("GET", route)["progress"]) == (3, 1)


def test_it_can_begin_with_a_rigs_session_and_be_cancelled(ada):
    session = ada.record("multimodal")
    route = start(ada, session["id"], kind="transients")
    once(ada, route, "done_s")
    cancelled = ada.ok("POST", f"{route}/cancel")
    assert (cancelled["state"], cancelled["stream"]) == ("cancelled", "chemical")
    ada.ok("POST", "/rigs/multimodal/stop")
    assert ada.ok("GET", route)["done_s"] == cancelled["done_s"]


def test_stimuli_are_blanked_in_every_pass_and_the_detection_says_so(lab, ada, monkeypatch):
    monkeypatch.setattr(runner, "PASS_S", 0)
    session = Written(lab, ada).add(eeg(100)).lose(1).add(eeg(200, [(20, 10), (100, 10)])).end()
    ada.ok("POST", f"/sessions/{session}/events", {"label": "train", "time_s": 120, "duration_s": 12})
    route = detect(ada, session, blank_label="train")
    assert [each["time_s"] for each in events(ada, route)] == pytest.approx([201], abs=1.5)
    assert "12 s around stimuli were blanked." in ada.ok("GET", route)["notices"]


def test_it_survives_a_restart_also_with_a_damaged_checkpoint_or_an_upgrade(lab, ada, monkeypatch):
    session = Written(lab, ada)
    for seed in range(3):
        session.add(eeg(100, [(60, 20)] + [(20, 10)] * (not seed), seed=seed)).lose(5)
    session.end()
    with monkeypatch.context() as patch:
        # The server gets no further than one pass, of one block.
        patch.setattr(runner, "PASS_S", 0)
        patch.setattr(runner.Runner, "_is_due", lambda _, row, turn: not turn.passed_at)
        routes = [start(ada, session.id) for _ in range(3)]
        _, damaged, older = checkpoints = [lab.data_dir / "checkpoints" / route[-16:] for route in routes]
        until(lambda: all(each.exists() for each in checkpoints))
        first, _ = events(ada, routes[2])
        judge(ada, routes[2], first)
        damaged.write_bytes(damaged.read_bytes()[:100])
        with lab.lab.context.db.write() as tx:
            tx.get(runner.Detection, older.name).software_version = "0.0.1"
        lab.stop()
    lab.start()
    for route in routes:
        found, detection = events(ada, finished(ada, route)), ada.ok("GET", route)
        assert [each["time_s"] for each in found] == pytest.approx([20, 60, 165, 270], abs=1.5)
        assert [each["verdict"] for each in found] == ["accepted", None, None, None]
        assert detection["recorded_s"] == pytest.approx(300)
        assert detection["software_version"] == ada.ok("GET", "/lab")["version"]
    until(lambda: not any(each.exists() for each in checkpoints))


@pytest.fixture(scope="module")
def plain(lab):
    """Its owner, and a session with two seizures on channel a and one on b."""
    eve = lab.person("eve")
    return eve, Written(lab, eve, name="rat 7, day 1").add(
        eeg(260, [(60, 10), (80, 10), (200, 10, 5, 1)])
    ).end()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kind": "seizure"}, "Did you mean seizures?"),
        ({"streams": "potential"}, "Did you mean stream?"),
        ({"min_duration": 3}, "Did you mean min_duration_s?"),
        ({"ratio": 0}, "must be more than 1"),
        ({"channels": ["z"]}, "Its channels are a, b"),
        ({"highpass_hz": 500}, "holds nothing from 100 Hz up"),
    ],
)
def test_wrong_options_are_refused_at_once(plain, options, words):
    eve, session = plain
    assert (
        words
        in eve.refused(422, "POST", f"/sessions/{session}/detections", {"kind": "seizures", **options})[
            "detail"
        ]
    )


def test_a_recording_that_is_damaged_fails_its_detection_with_the_cause(lab, ada):
    session = Written(lab, ada).add(eeg(5))
    route = start(ada, session.id)
    once(ada, route, "done_s")
    lab.lab.sessions.folder(session.id).rename(lab.data_dir / "elsewhere")
    with lab.lab.context.db.write() as tx:
        tx.get(runner.Session, session.id).state = "failed"
    assert "no recording folder" in once(ada, route, "reason")
    assert ada.ok("GET", route)["state"] == "failed"


def test_many_events_are_all_stored_up_to_the_limit(lab, ada, monkeypatch):
    counts = eeg(100)
    session, options = (
        Written(lab, ada).add(counts).end(),
        {"kind": "level", "above": 0.5e-6, "channels": [1]},
    )
    rises = int((np.diff(counts[:, 1] > 0, prepend=False) & (counts[:, 1] > 0)).sum())
    found = events(ada, detect(ada, session, **options), limit=10_000)
    assert (len({each["time_s"] for each in found}), found[0]["channel"]) == (rises, "b")
    monkeypatch.setattr(runner, "MAX_EVENTS", 1000)
    route = start(ada, session, **options)
    assert "over 1,000 events" in once(ada, route, "reason")


def test_edges_join_pieces_and_accepted_events_are_exported(lab, ada, tmp_path):
    session = Written(lab, ada).add(eeg(260, [(60, 10), (100, 10), (200, 10, 5, 1)])).end()
    ada.ok("PATCH", f"/sessions/{session}", {"channels": [{"channel": "b", "bad": True}]})
    route = detect(ada, session)
    one, two = events(ada, route)
    assert ada.ok("GET", route)["bad_channels"] == ["b"]
    judge(ada, route, two, time_s=59, duration_s=52)
    assert [each["id"] for each in events(ada, route)] == [two["id"]]
    judge(ada, route, two, None, time_s=two["time_s"], duration_s=two["duration_s"])
    assert events(ada, route) == [one, two]

    judge(ada, route, one, time_s=60, duration_s=10)
    judge(ada, route, two, "rejected")
    assert (
        "ends at 260 s"
        in ada.refused(422, "POST", f"{route}/events", {"time_s": 255, "duration_s": 6})["detail"]
    )
    ada.refused(409, "DELETE", f"{route}/events/{one['id']}")
    mistake = ada.ok("POST", f"{route}/events", {"time_s": 99, "duration_s": 30})
    ada.ok("DELETE", f"{route}/events/{mistake['id']}")
    ada.ok("POST", f"{route}/events", {"time_s": 200, "duration_s": 9, "label": "absence"})
    assert [each["verdict"] for each in events(ada, route)] == ["accepted", "rejected", "accepted"]

    with ada.script() as script:
        for name in ("out.edf", "out.nwb"):
            script.session(session).export(tmp_path / name, start_s=10)
    with pyedflib.EdfReader(str(tmp_path / "out.edf")) as edf:
        marked = [each for each in zip(*edf.readAnnotations(), strict=True) if each[0]]
    assert marked == [(50, 10, "seizure"), (190, 9, "absence")]
    with pynwb.NWBHDF5IO(tmp_path / "out.nwb") as stored:
        table = stored.read().intervals["events"].to_dataframe()
    assert table[["start_time", "stop_time", "label"]].values.tolist() == [
        [50, 60, "seizure"],
        [190, 199, "absence"],
    ]
    assert json.loads(table.data_json[0])["reviewed_by"] == "ada"


def test_a_long_false_alarm_that_was_rejected_hides_no_seizure_within_it(lab, ada):
    session = Written(lab, ada).add(eeg(200, [(100, 10)])).end()
    route = detect(ada, session)
    alarm = ada.ok("POST", f"{route}/events", {"time_s": 20, "duration_s": 160})
    assert [each["verdict"] for each in events(ada, route)] == ["accepted"]
    judge(ada, route, alarm, "rejected")
    assert [each["verdict"] for each in events(ada, route)] == ["rejected", None]


def test_a_blind_reviewer_can_judge_and_learns_nothing_of_the_subject(lab, plain, ben):
    eve, session = plain
    subject = eve.ok("POST", "/subjects", {"name": "rat 7", "group": "kainate"})["id"]
    eve.ok(
        "PATCH",
        f"/sessions/{session}",
        {"subject_id": subject, "channels": [{"channel": "a", "name": "rat 7 CA1"}]},
    )
    route = detect(eve, session)
    ben.refused(404, "GET", route)
    assert (eve.ok("GET", route)["group"], eve.ok("GET", f"{route}/picture")["labels"][0]) == (
        "kainate",
        "rat 7 CA1",
    )
    eve.ok("PATCH", route, {"reviewers": ["ben"], "blind": True})

    assert judge(ben, route, events(ben, route)[0])["reviewed_by"] == "ben"
    parts = ("", "/events", "/events.csv", "/picture", "/ranking")
    for path in (*(route + part for part in parts), "/detections", "/event-rates", "/sessions", "/subjects"):
        response = ben.get(path)
        told = response.text + str(response.headers)
        assert response.is_success
        assert [
            word for word in ("rat 7", "kainate", session, subject, "2026-03-02") if word in told
        ] == [], path
    for method, path, body in (("PATCH", route, {"blind": False}), ("DELETE", route, None)):
        ben.refused(403, method, path, body)
    ben.refused(404, "GET", "/detections", session=session)

    eve.ok("PATCH", route, {"reviewers": []})
    eve.ok("PATCH", f"/sessions/{session}", {"shared": True})
    ben.refused(403, "PATCH", f"{route}/events/{events(ben, route)[1]['id']}", {"verdict": "rejected"})
    assert ben.ok("GET", "/detections", session=session)["total"] == 0

    drawn = ben.ok("GET", f"{route}/picture", start_s=50, stop_s=75)["spectrogram"]
    loudest = np.array(drawn["density_db"])[:, 5].argmax()
    assert 60 < drawn["start_s"] + loudest * drawn["step_s"] < 70
    assert np.argmax(drawn["density_db"][loudest]) * drawn["step_hz"] == 5


def test_the_lab_learns_which_candidates_are_wanted(lab):
    """The reviewer accepts discharges at 4 Hz, and rejects those at 9 Hz."""
    kim = lab.person("kim")
    episodes = [(60 + 50 * at, 5 + at % 3, 9 if at % 2 else 4) for at in range(18)]
    with kim.script() as script:
        detection = script.session(Written(lab, kim).add(eeg(1000, episodes)).end()).detect()
        found, route = detection.events(), f"/detections/{detection.id}/ranking"
        assert "5 accepted and 5 rejected" in kim.ok("GET", route)["notice"]
        for at, event in enumerate(found[:12]):
            detection.judge(event["id"], "rejected" if at % 2 else "accepted")
    ranking = kim.ok("GET", route)
    assert [ranking[key] for key in ("accepted", "precision", "recall", "held_out")] == [6, 1, 1, "events"]
    assert {each["id"] for each in ranking["items"] if each["score"] > 0.5} == {
        each["id"] for each in found[12::2]
    }
    assert [each["score"] > 0.5 for each in ranking["items"]] == [True] * 3 + [False] * 3


def test_cross_validation_is_not_fooled_by_what_only_tells_the_subjects_apart():
    rng = np.random.default_rng(0)
    subjects = np.tile(np.arange(10), 20)
    features = rng.normal(size=(10, len(NAMES)))[subjects] + rng.normal(0, 0.1, (200, len(NAMES)))
    accepted = subjects % 2 == 0
    assert train(features, accepted, {}).precision == 1
    honest = train(features, accepted, {"subjects": subjects.astype(str).tolist()})
    assert (honest.held_out, honest.precision < 0.75) == ("subjects", True)


def test_features_tell_a_rhythm_from_noise_and_from_a_swing_in_any_unit():
    rhythm, noise = eeg(10, [(0, 10)])[:, 0] * 1.0, eeg(10)[:, 0] * 1.0
    swing = 500 * np.sin(np.linspace(0, 2 * np.pi, len(noise))) + noise
    at = NAMES.index("rhythmicity")
    assert [describe(each, noise, RATE_HZ, 10)[at] > 0.5 for each in (rhythm, noise, swing)] == [
        True,
        False,
        False,
    ]
    assert describe(rhythm * 1e-6, noise * 1e-6, RATE_HZ, 10) == pytest.approx(
        describe(rhythm, noise, RATE_HZ, 10)
    )


def test_a_day_on_which_the_clocks_change_has_its_true_hours_in_a_reversed_light_cycle():
    midnight, tally = datetime(2026, 10, 24, 22, tzinfo=UTC).timestamp(), Tally()
    session = Observed(midnight, [[0, 90_000, 90_000]], np.array([[9000.0, 1], [12_600, 1]]), np.empty(0))
    tally.count(session, -np.inf, np.inf, LabClock("Europe/Zurich", "22:30", "10:00"))
    figures = tally.figures()
    assert (figures["recorded_h_by_hour"][1:4], figures["events_by_hour"][2]) == ([1, 2, 1], 2)
    assert (figures["light_h"], figures["dark_h"], figures["light_events"]) == (12.5, 12.5, 2)
    assert {str(day): each.tolist() for day, each in tally.days.items()} == {"2026-10-25": [90_000, 2]}

"""Sessions and questions that would give a wrong rate, if the lab did not allow for them or say so."""

from dataclasses import replace

import numpy as np
import pytest

from implantlab.analysis.traces import traces_of
from implantlab.recording import RecordingInfo, RecordingWriter
from implantlab.signals import Block, Segment, Stream
from server.db.models import Detection, Session, new_id
from server.review.coverage import Coverage
from server.review.scanning import Order, scan
from tests.labs import ThreadLab, until
from tests.server.review.things import NOON, RATE_HZ, STREAM, Written, detect, eeg, events, judge, start


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with ThreadLab(tmp_path_factory.mktemp("doubts")) as lab:
        yield lab


@pytest.mark.parametrize("size", [1, 77, 4000])
def test_a_flat_input_counts_for_its_first_second_in_blocks_of_any_size(size):
    counts, coverage = eeg(8), Coverage(tissue=True)
    counts[100:801], counts[900:1000], counts[1000:1500, 0] = 999, 999, 0
    for at in range(0, len(counts), size):
        coverage.see(block := Block(Segment(0, STREAM), at, counts[at : at + size]))
        for trace in traces_of(block):
            coverage.add(trace)
    assert coverage.stretches == [pytest.approx([0, 8, 5.5])]


def test_parts_that_are_flat_slow_or_switched_off_are_named_and_the_rest_is_searched(tmp_path):
    slow, narrow = Stream("potential", 20, STREAM.channels), Stream("potential", RATE_HZ, STREAM.channels[1:])
    parts = [
        (STREAM, np.vstack([eeg(20), np.zeros((31 * RATE_HZ + 1, 2), np.int16)])),
        (slow, eeg(4)),
        (narrow, eeg(10)[:, 1:]),
        (STREAM, eeg(40, [(20, 10)])),
    ]
    info, index, time_s = RecordingInfo("bench", "pattern", True, NOON), 0, 0.0
    writer = RecordingWriter(tmp_path / "session", info, segments=[Segment(0, STREAM)])
    for number, (stream, counts) in enumerate(parts):
        segment = Segment(number, stream, index, time_s, "settings") if number else Segment(0, stream)
        writer.write(block := Block(segment, index, counts))
        index, time_s = block.stop, segment.time_of(block.stop)
    writer.close("complete")
    options = {"kind": "seizures", "artifacts": False}
    source = {"stream": "potential", "channels": ["a", "b"], "highpass_hz": 1}
    found = scan(Order(tmp_path / "session", options, source, tmp_path / "none", 0, True, 60), lambda _: None)
    assert [each["time_s"] for each in found.candidates] == pytest.approx([121], abs=1.5)
    assert sum(each[2] for each in found.coverage) == pytest.approx(71, abs=0.01)
    for words in ("flat for 30 s", "40 s were not searched", "a could not be searched for up to 10 s"):
        assert words in " ".join(found.notices)


def test_an_artifact_hides_no_seizure_and_the_results_tell_their_doubts(lab, ada, ben):
    session = Written(lab, ada).add(eeg(100, [(30, 10), (70, 10)])).end()
    rat = ada.ok("POST", "/subjects", {"name": "rat 1", "group": "control"})["id"]
    ada.ok("PATCH", f"/sessions/{session}", {"subject_id": rat, "tags": ["baseline", "drug"]})
    route = detect(ada, session)
    ada.ok("POST", f"{route}/events", {"time_s": 10, "duration_s": 80, "label": "Artefact"})
    _, first, _ = events(ada, route)
    judge(ada, route, first, label="stage 5")

    def told(**query):
        return " ".join(ada.ok("GET", "/event-rates", **query)["notices"])

    (row,) = ada.ok("GET", "/event-rates", label="stage 5")["subjects"]
    assert (row["events"], row["unreviewed"]) == (1, 1)
    assert "No event is labelled 'Stage 5'. The labels are artifact, seizure, stage 5." in told(
        label="Stage 5"
    )
    assert "has the tag 'drugs'." in told(tag=["baseline", "drugs"])
    assert "has the group 'Control'." in told(group="Control")
    assert "count in each of those periods" in told(tag=["baseline", "drug"])
    plain = told(label="stage 5", tag="drug", group="control", subject_id=rat)
    assert [words for words in ("No ", "periods", "marked bad", "pools") if words in plain] == []
    ada.ok("PATCH", f"/sessions/{session}", {"channels": [{"channel": "a", "bad": True}]})
    assert "marked bad since" in told()

    other = Written(lab, ben).add(eeg(2)).end()
    his = ben.ok("POST", "/subjects", {"name": "rat 2", "group": "control"})["id"]
    ben.ok("PATCH", f"/sessions/{other}", {"subject_id": his, "shared": True})
    with lab.lab.context.db.write() as tx:
        tx.get(Session, other).simulated = False
    # Copies stand in for further searches, each of which would start a process.
    with lab.lab.context.db.write() as tx:
        done = tx.get(Detection, route[-16:])
        copied = {column.key: getattr(done, column.key) for column in Detection.__table__.columns}
        for kind, channel in (("seizures", "a"), ("level", "a"), ("level", "b")):
            own = {"session_id": other, "kind": kind, "source": done.source | {"channels": [channel]}}
            tx.add(Detection(**copied | own | {"id": new_id()}))
    assert "'control' pools the sessions of 2 people" in told()
    assert "'control' pools simulated sessions with real ones" in told()
    assert "only the channels of their newest detection" in told(kind="level")


def test_rules_and_measure_steps_leave_out_the_channels_that_are_marked_bad(lab):
    kim = lab.person("kim")
    kim.ok("PATCH", "/rigs/pattern/setup", {"channels": [{"channel": "ch0", "bad": True}]})
    rule = {"name": "any", "when": {"kind": "level", "above": -1}, "mark": "heard"}
    values = {
        "first": {"kind": "mean"},
        "one": {"kind": "mean", "channels": ["ch1"]},
        "two": {"kind": "mean", "channels": ["ch2"]},
        "named": {"kind": "mean", "channels": ["ch0"]},
        "referenced": {"kind": "mean", "reference": "average"},
    }
    steps = [{"rules": [rule]}, {"measure": {"name": "m", "duration_s": 0.05, "values": values}}]
    protocol = {"rig": "pattern", "pace": "fast"}
    route = (
        "/runs/"
        + kim.ok(
            "POST",
            "/runs",
            {
                "protocol": protocol
                | {"steps": [{"set": {"potential": {"channels": 3}}}, {"record": {"steps": steps}}]}
            },
        )["id"]
    )
    until(lambda: kim.ok("GET", route)["state"] not in ("queued", "running"))
    (row,) = kim.ok("GET", f"{route}/results")["rows"]
    assert row["first"] == row["one"] != row["named"]
    assert row["referenced"] == pytest.approx((row["one"] - row["two"]) / 2)
    assert "first: Left out as marked bad: ch0." in row["note"]
    assert "named: Analysed although marked bad: ch0." in row["note"]
    (session,) = kim.ok("GET", route)["sessions"]
    (heard,) = kim.ok("GET", f"/sessions/{session}/events", kind="marker")["items"]
    assert heard["data"]["channel"] == "ch1"

    kim.take("pattern", potential={"channels": 3})
    assert kim.ok("PUT", "/rigs/pattern/rules", {"rules": [rule]})["rules"][0]["channels"] == ["ch1", "ch2"]
    refusal = kim.refused(422, "PUT", "/rigs/pattern/rules", {"rules": [rule | {"reference": "average"}]})
    assert "would take in ch0" in refusal["detail"]


def test_time_in_which_one_channel_has_no_numbers_is_told_of():
    values, coverage = eeg(8).astype(np.float32), Coverage(tissue=True)
    values[3 * RATE_HZ :, 1] = np.nan
    coverage.see(block := Block(Segment(0, replace(STREAM, dtype="float32")), 0, values))
    for trace in traces_of(block):
        coverage.add(trace)
    assert "5 s were not searched on any channel" in coverage.notices()[0]


def test_an_undated_upload_has_no_age_and_a_blind_reviewer_sees_no_montages_name(lab, ada, ben):
    session = Written(lab, ada, None).add(eeg(2)).end()
    rat = ada.ok("POST", "/subjects", {"name": "rat 9", "birth_date": "2026-01-01"})["id"]
    montage = {"name": "rat 9 bipolar", "pairs": [{"channel": "a", "reference": "b"}]}
    linked = ada.ok("PATCH", f"/sessions/{session}", {"subject_id": rat, "montages": [montage]})
    ada.ok("PATCH", f"/subjects/{rat}", {"sex": "F"})
    assert (linked["subject"]["age"], ada.ok("GET", f"/sessions/{session}")["subject"]["age"]) == (None, None)
    route = start(ada, session, stream=montage["name"], blind=True, reviewers=["ben"])
    assert "rat 9" not in ben.get(route).text
    ada.ok("DELETE", route)

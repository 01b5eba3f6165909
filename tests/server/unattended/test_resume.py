"""Sessions and runs that go on through real kills and restarts, and sessions that begin in the past."""

import time

import numpy as np
import pytest

from implantlab import open_recording
from implantlab.signals import Block
from tests.labs import ProcessLab, until

RISING = {"kind": "level", "above": 0}


def recording_of(lab, session):
    return open_recording(lab.data_dir / "recordings" / session["id"])


def pattern_gaps(recording, channels=None):
    """Checks that every index is a right sample or in a gap, and that it keeps to the session's clock."""
    items = list(recording.read(recording.streams[0]))
    assert [item.start for item in items[1:]] == [item.stop for item in items[:-1]]
    for item in items:
        assert item.segment.time_of(item.start) == pytest.approx(
            (item.start - items[0].start) / item.stream.rate_hz
        )
        if isinstance(item, Block):
            columns = np.arange(item.counts.shape[1]) if channels is None else np.array(channels)
            assert (item.counts == (np.arange(item.start, item.stop)[:, None] + columns) % 30000).all()
    return [(gap.cause, gap.length / gap.stream.rate_hz) for gap in items if not isinstance(gap, Block)]


def go_on(person, session):
    """Wait until samples newer than these are on the disk."""
    person.reach(session, person.ok("GET", f"/sessions/{session['id']}")["duration_s"] + 0.2)


def test_a_session_outlives_its_worker_its_server_and_its_machine(tmp_path):
    with ProcessLab(tmp_path) as lab:
        ada, ben = lab.person("ada"), lab.person("ben")
        ada.take("pattern", potential={"channels": 3})
        ada.ok("PUT", "/rigs/pattern/rules", {"rules": [{"name": "up", "when": RISING, "mark": "up"}]})
        session = ada.ok("POST", "/sessions", {"rig": "pattern", "resume": True})
        began = time.time()
        ada.ok("DELETE", "/rigs/pattern/lease")
        assert ben.ok("POST", "/rigs/pattern/lease")["state"] == "queued"
        for fault in (lambda: lab.workers()[0].kill(), lambda: lab.kill(with_workers=True), lab.kill):
            go_on(ada, session)
            before = len(pattern_gaps(recording_of(lab, session)))
            fault()
            if lab.process.poll() is not None:
                lab.start()
            until(lambda: len(pattern_gaps(recording_of(lab, session))) > before)  # noqa: B023
        go_on(ada, session)
        rig = ben.ok("GET", "/rigs/pattern")
        assert (rig["holder"], rig["queue"], rig["settings"]["potential"]["channels"]) == ("ada", ["ben"], 3)
        assert [rule["name"] for rule in rig["rules"]] == ["up"]

        asked = time.time()
        ended = ada.ok("POST", f"/sessions/{session['id']}/stop")
        assert ended["state"] == "complete"
        assert asked - began - 0.5 < ended["duration_s"] < time.time() - began + 0.5
        causes = [cause for cause, _ in pattern_gaps(recording_of(lab, session))]
        assert causes == ["rig crashed", "server stopped", "server stopped"]
        assert ada.ok("GET", f"/sessions/{session['id']}/verify")["intact"]
        until(lambda: ben.ok("GET", "/rigs/pattern")["holder"] == "ben")


def test_a_shutdown_leaves_what_resumes_and_completes_the_rest(lab, ada):
    store = {"potential": {"rate_hz": 100}}
    resuming, plain = ada.record("multimodal", resume=True, store=store), ada.record("pattern")
    steps = [{"record": {"steps": [{"wait_s": 1}, {"mark": "due"}, {"wait_s": 3600}]}}]
    run = ada.ok("POST", "/runs", {"protocol": {"rig": "array16", "resume": True, "steps": steps}})
    (of_run,) = until(lambda: ada.ok("GET", f"/runs/{run['id']}")["sessions"])
    until(lambda: lab.lab.controllers["array16"].state.observed.status.session)
    lab.stop()
    time.sleep(1)
    lab.start()

    assert ada.ok("GET", f"/sessions/{plain['id']}")["state"] == "complete"
    for session in (resuming, {"id": of_run}):
        until(lambda: ada.ok("GET", f"/sessions/{session['id']}/events", kind="session")["items"])  # noqa: B023
        go_on(ada, session)
        recording = recording_of(lab, session)
        for stream in recording.streams:
            assert [gap.cause for gap in recording.gaps(stream)] == ["shut down"]
    run = ada.ok("GET", f"/runs/{run['id']}")
    labels = [event.label for event in recording.events().values()]
    assert run["state"] == "running"
    assert ("missed: marker due" in labels) == bool(run["missed"]) != ("due" in labels)

    ada.ok("POST", f"/sessions/{resuming['id']}/stop")
    assert ada.ok("GET", f"/sessions/{resuming['id']}")["streams"][0]["rate_hz"] == 100
    for kind in ("edf", "nwb", "csv"):
        assert ada.get(f"/sessions/{resuming['id']}/export", params={"format": kind}).is_success
    (day,) = ada.ok("GET", f"/sessions/{resuming['id']}/days")[-1:]
    assert day["lost_s"].keys() == {"shut down"}


def test_a_session_begins_in_the_past_but_not_in_an_earlier_holders_time(lab, ada, ben):
    earlier = ben.record("pattern", 1.2)
    stream = earlier["streams"][0]["name"]
    body = {"rig": "pattern", "duration_s": 0.2, "store": {stream: {"channels": [1, 3]}}}
    session = ben.ended(ben.ok("POST", "/sessions", body | {"pre_s": 1}))
    recording = recording_of(lab, session)
    assert (session["duration_s"], pattern_gaps(recording, [1, 3])) == (pytest.approx(1.2, abs=0.002), [])
    assert [(event.label, event.time_s) for event in recording.events().values()] == [
        ("trigger", pytest.approx(1, abs=0.002))
    ]

    ben.ok("DELETE", "/rigs/pattern/lease")
    ada.take("pattern")
    later = ada.ended(ada.ok("POST", "/sessions", body | {"pre_s": 60}))
    assert later["streams"][0]["segments"][0]["start"] >= session["streams"][0]["segments"][0]["stop"]
    assert "60 s" in ada.refused(422, "POST", "/sessions", body | {"pre_s": 61})["detail"]
    assert (
        "channels 0 to"
        in ada.refused(422, "POST", "/sessions", body | {"store": {stream: {"channels": [999]}}})["detail"]
    )


def test_a_rule_records_whole_excerpts_beside_a_session_that_keeps_less(lab, ada):
    rule = {
        "name": "wrap",
        "when": {"kind": "level", "above": 0.02},
        "excerpt": {"pre_s": 2, "post_s": 1},
        "alert": True,
    }
    stream = ada.ok("GET", "/rigs/pattern")["streams"][0]
    record = {
        "duration_s": 60_000 / stream["rate_hz"],
        "store": {stream["name"]: {"channels": [0], "rate_hz": 10}},
    }
    protocol = {
        "rig": "pattern",
        "pace": "fast",
        "rules": [rule | {"channels": [0]}],
        "steps": [{"record": record}],
    }
    run = ada.ok("POST", "/runs", {"protocol": protocol})
    until(lambda: ada.ok("GET", f"/runs/{run['id']}")["state"] == "complete")

    excerpts = [ada.ended(each) for each in ada.ok("GET", "/sessions", tag="excerpt")["items"]]
    assert [(each["state"], each["excerpt_of"]) for each in excerpts] == [("complete", "wrap")] * 2
    for excerpt, crossing in zip(reversed(excerpts), (20_000, 50_000), strict=True):
        (segment,) = excerpt["streams"][0]["segments"]
        rate_hz = stream["rate_hz"]
        assert (segment["start"], segment["stop"]) == pytest.approx(
            (crossing - 2 * rate_hz, crossing + rate_hz), abs=2
        )
        assert pattern_gaps(recording_of(lab, excerpt)) == []
    (alert,) = ada.ok("GET", "/alerts", kind="rule")["items"]
    assert (alert["count"], alert["rig"]) == (2, "pattern")


def test_store_takes_the_names_that_channels_have_been_given(ada):
    ada.ok("PATCH", "/rigs/pattern/setup", {"channels": [{"channel": "ch2", "name": "CA1"}]})
    session = ada.record("pattern", 0.1, store={"potential": {"channels": ["CA1", 0]}})
    assert [channel["name"] for channel in session["streams"][0]["channels"]] == ["ch0", "ch2"]

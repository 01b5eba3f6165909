import shutil
from collections import namedtuple

import numpy as np
import pytest

from implantlab import open_recording
from tests.server.api.things import exported, is_pattern, upload


def imported(person, **details):
    """A finished session, with no rig started for it."""
    session = person.ok("POST", f"/files/{upload(person).json()['id']}/session")
    return person.ok("PATCH", f"/sessions/{session['id']}", details)


def test_a_timed_session_has_exactly_its_samples_and_keeps_its_settings(lab, ada):
    ada.take("pattern", potential={"channels": 3})
    session = ada.record("pattern", 0.5, name="first", tags=["ramp"], subject={"id": "rat 7", "age": "P90D"})
    ada.ok("PATCH", "/rigs/pattern/settings", {"potential": {"channels": 1}})
    assert ada.ok("GET", "/rigs/pattern")["state"] == "acquiring"
    session = ada.ok("GET", f"/sessions/{session['id']}")
    assert (session["state"], session["duration_s"], session["simulated"]) == ("complete", 0.5, True)
    assert session["settings"]["potential"]["channels"] == 3

    (block,) = ada.ok("GET", f"/sessions/{session['id']}/samples", start_s=0.1, channels="ch2")["blocks"]
    assert (block["start"], block["counts"]) == (100, [[n + 2] for n in range(100, 500)])
    assert ada.ok("GET", f"/sessions/{session['id']}/verify") == {"intact": True, "damage": []}
    details = open_recording(lab.data_dir / "recordings" / session["id"]).details
    assert (details["name"], details["owner"], details["subject"]["id"]) == ("first", "ada", "rat 7")


def test_one_rig_records_one_session_and_stopping_can_be_repeated(ada):
    session = ada.record("pattern")
    assert ada.refused(409, "POST", "/sessions", {"rig": "pattern"})["session"] == session["id"]
    ada.refused(409, "DELETE", f"/sessions/{session['id']}")
    assert ada.ok("POST", f"/sessions/{session['id']}/stop")["state"] == "complete"
    second = ada.record("pattern")
    ada.ok("POST", f"/sessions/{session['id']}/stop")
    assert ada.ok("GET", f"/sessions/{second['id']}")["state"] == "recording"
    ada.ok("POST", "/rigs/pattern/stop")
    assert ada.ok("GET", f"/sessions/{second['id']}")["state"] == "complete"


def test_settings_may_change_while_recording(ada):
    session = ada.record("pattern")
    path = f"/sessions/{session['id']}"
    ada.reach(session, 0.1)
    ada.ok("PATCH", "/rigs/pattern/settings", {"potential": {"rate_hz": 2000}})
    ada.reach(session, ada.ok("GET", path)["duration_s"] + 0.6)
    first, second = ada.ok("POST", f"{path}/stop")["streams"][0]["segments"]
    assert (first["rate_hz"], second["rate_hz"], second["cause"]) == (1000, 2000, "settings")
    assert second["start"] == first["stop"]
    history = ada.ok("GET", f"{path}/settings")["items"]
    assert [each["settings"]["potential"]["rate_hz"] for each in history] == [1000, 2000]
    assert history[1]["time_s"] == pytest.approx(second["start_s"], abs=0.002)
    assert ada.ok("GET", f"{path}/events", kind="settings")["items"][0]["label"] == "potential.rate_hz = 2000"


def test_markers_are_added_live_or_later_and_can_be_edited(ada):
    session = ada.record("pattern")
    events = f"/sessions/{session['id']}/events"
    ada.reach(session, 0.2)
    live = ada.ok("POST", events, {"label": "<b>now</b>"})
    assert live["time_s"] >= 0.199
    assert live["time_s"] * 1000 == pytest.approx(round(live["time_s"] * 1000))
    ada.refused(422, "POST", events, {"label": "tomorrow", "time_s": 86400})
    duration_s = ada.ok("POST", f"/sessions/{session['id']}/stop")["duration_s"]

    last = ada.ok("POST", events, {"label": "at the end"})
    assert last["time_s"] == pytest.approx(duration_s - 0.001)
    ada.ok("DELETE", f"{events}/{last['id']}")
    assert ada.refused(422, "POST", events, {"label": "late", "time_s": 1e3})["limit"] == duration_s
    later = ada.ok("POST", events, {"label": "later", "time_s": 0.1})
    ada.ok("PATCH", f"{events}/{later['id']}", {"label": "early", "time_s": 0.05})
    assert [(e["label"], e["time_s"]) for e in ada.ok("GET", events)["items"]] == [
        ("early", 0.05),
        ("<b>now</b>", live["time_s"]),
    ]
    ada.ok("DELETE", f"{events}/{later['id']}")
    ada.refused(404, "DELETE", f"{events}/{later['id']}")


def test_search_finds_words_anywhere_and_takes_them_as_text(ada, root):
    first = imported(
        ada, name="Straße 100%", notes="Électrode 3", tags=["pilot run"], subject={"id": "rat_7"}
    )
    second = imported(ada, name="control", tags=["pilot"])

    def found(**query):
        return [session["id"] for session in root.ok("GET", "/sessions", **query)["items"]]

    assert found() == found(q="PILOT ada") == found(owner="Ada") == [second["id"], first["id"]]
    assert found(q="strasse électrode") == found(q="%") == found(q="_") == [first["id"]]
    assert found(tag="pilot") == found(limit=1) == found(since=second["created_at"]) == [second["id"]]
    assert found(q="' OR 1=1 --") == found(state="failed") == found(offset=2) == []
    assert root.ok("GET", "/sessions", limit=1)["total"] == 2


def test_a_shared_session_is_for_reading_and_deleting_goes_through_the_bin(lab, ada, ben):
    session = imported(ada, shared=True)
    path, folder = f"/sessions/{session['id']}", lab.data_dir / "recordings" / session["id"]
    assert len(exported(lab.person("vi", "viewer"), session).files) >= 2
    ben.refused(403, "PATCH", path, {"name": "mine now"})
    ben.refused(403, "DELETE", path)
    ada.refused(409, "DELETE", path, permanent=True)

    ada.ok("DELETE", path)
    ben.refused(404, "GET", path)
    assert [ada.ok("GET", "/sessions", bin=binned)["total"] for binned in (False, True)] == [0, 1]
    ada.ok("POST", f"{path}/restore")
    assert ben.ok("GET", path)["deleted_at"] is None
    ada.ok("DELETE", path)
    assert folder.exists()
    ada.ok("DELETE", path, permanent=True)
    assert not folder.exists()


def test_the_envelope_follows_the_plots_width_while_recording(ada):
    ada.take("pattern", potential={"channels": 32, "rate_hz": 100_000})
    session = ada.record("pattern")
    path = f"/sessions/{session['id']}"
    ada.reach(session, 0.7)
    for stop_s in (0.02, 0.7):
        envelope = ada.ok("GET", f"{path}/envelope", points=100, stop_s=stop_s)
        assert np.shape(envelope["maximum"]) == (32, 100)
    assert envelope["channels"][0]["unit"] == "V"
    assert np.max(envelope["maximum"]) == pytest.approx(29_999e-6)

    assert "export" in ada.refused(422, "GET", f"{path}/samples")["detail"]
    assert "potential" in ada.refused(422, "GET", f"{path}/envelope", stream="chemical")["detail"]
    assert ada.refused(422, "GET", f"{path}/envelope", channels="O1")["field"] == "channels"
    assert ada.refused(422, "GET", f"{path}/envelope", start_s=2, stop_s=1)["field"] == "stop_s"
    assert ada.ok("GET", f"{path}/envelope", start_s=1e6)["times_s"] == []


def test_a_session_that_would_not_fit_is_refused_with_the_sizes(ada, monkeypatch):
    usage = namedtuple("usage", "total used free")(10**12, 0, 250_000_000)
    monkeypatch.setattr("server.storage.shutil.disk_usage", lambda _: usage)
    ada.take("pattern")
    problem = ada.refused(507, "POST", "/sessions", {"rig": "pattern", "duration_s": 86400})
    assert "needs 1.452 GB" in problem["detail"]
    assert "250 MB free" in problem["detail"]
    assert ada.ok("GET", "/sessions")["total"] == 0
    assert ada.record("pattern", 0.1)["state"] == "complete"


def test_a_quota_refuses_a_start_and_ends_a_session_keeping_what_was_written(ada, root):
    root.ok("PATCH", "/users/ada", {"quota_bytes": 2_000_000})
    ada.take("pattern")
    assert (
        "of your 2 MB"
        in ada.refused(507, "POST", "/sessions", {"rig": "pattern", "duration_s": 600})["detail"]
    )
    session = ada.record("pattern")
    ada.reach(session, 0.2)
    root.ok("PATCH", "/users/ada", {"quota_bytes": 1})
    session = ada.ended(session)
    assert (session["state"], "quota" in session["reason"]) == ("interrupted", True)
    assert is_pattern(exported(ada, session)["potential"])


def test_a_disk_that_goes_away_ends_the_session_visibly_and_the_rig_runs_on(lab, ada):
    session = ada.record("pattern")
    ada.reach(session, 0.2)
    folder = lab.data_dir / "recordings" / session["id"]
    folder.rename(lab.data_dir / "elsewhere")
    session = ada.ended(session)
    assert (session["state"], "Check the data disk" in session["reason"]) == ("failed", True)
    assert session["problem"]
    assert str(lab.data_dir) not in ada.refused(409, "GET", f"/sessions/{session['id']}/envelope")["detail"]
    assert ada.ok("GET", "/rigs/pattern")["state"] == "acquiring"
    shutil.move(lab.data_dir / "elsewhere", folder)
    assert is_pattern(exported(ada, session)["potential"])


def test_verifying_reveals_a_flipped_bit(lab, ada):
    session = imported(ada)
    largest = max(
        (lab.data_dir / "recordings" / session["id"]).iterdir(), key=lambda path: path.stat().st_size
    )
    data = bytearray(largest.read_bytes())
    data[len(data) // 2] ^= 1
    largest.write_bytes(data)
    verdict = ada.ok("GET", f"/sessions/{session['id']}/verify")
    assert (verdict["intact"], len(verdict["damage"])) == (False, 1)

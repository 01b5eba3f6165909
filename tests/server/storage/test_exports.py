"""Exports are counted, leave nothing behind, and can be split by the clock."""

import io
import zipfile
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from typer.testing import CliRunner

from implantlab.formats.splitting import parts_of
from implantlab.recording import RecordingInfo, RecordingWriter, open_recording
from implantlab.signals import Block, Segment
from server.cli.app import app
from server.db.models import Session, new_id
from tests.implantlab.recording.sessions import noise, potential
from tests.labs import until
from tests.server.work import leaving_a_part

SEGMENT = Segment(0, potential(["E1"], rate_hz=1.0, scale=1.0))
# Clocks in Zurich go back from 03:00 to 02:00 that night, at 01:00 UTC.
INFO = RecordingInfo("bench", "pattern", True, datetime(2030, 10, 26, 23, 30, tzinfo=UTC))


def begin(folder, seconds):
    writer = RecordingWriter(folder, INFO, segments=[SEGMENT])
    writer.write(Block(SEGMENT, 0, noise(seconds, 1)))
    writer.sync()
    return writer


def session_in(lab, person, seconds, state="complete"):
    """Its id and its writer."""
    writer = begin(lab.lab.sessions.folder(session_id := new_id()), seconds)
    if state != "recording":
        writer.close(state)
    fields = {"name": "rat", "simulated": True, "shared": False, "settings": {}, "created_at": 0}
    with lab.lab.context.db.write() as tx:
        tx.add(Session(id=session_id, user_id=lab.lab.accounts.get(person.name).id, state=state, **fields))
    return session_id, writer


def finished(person, body):
    job = person.ok("POST", "/exports", body)
    return until(lambda: (now := person.ok("GET", f"/exports/{job['id']}"))["state"] != "running" and now)


def left_in(lab):
    return sorted(path.name for path in (lab.data_dir / "exports").glob("*/*"))


def test_exports_count_towards_the_quota_but_a_full_one_can_still_be_emptied(lab, ada, root, tmp_path):
    body = {"session": session_in(lab, ada, 10_000)[0], "format": "npz"}
    root.ok("PATCH", "/users/ada", {"quota_bytes": 120_000})
    first = finished(ada, body)
    assert ada.ok("GET", "/me")["used_bytes"] == len(ada.get(f"/exports/{first['id']}/file").content) > 80_000

    second = finished(ada, body)
    assert (second["state"], second["over_quota"]) == ("failed", True)
    assert "your quota has" in ada.refused(507, "GET", f"/exports/{second['id']}/file")["detail"]
    assert left_in(lab) == ["export.npz", "state.json", "state.json"]

    root.ok("PATCH", "/users/ada", {"quota_bytes": 1})
    ada.refused(507, "POST", "/exports", body)
    with ada.script() as script:
        script.session(body["session"]).export(tmp_path / "all.npz")
    assert np.array_equal(np.load(tmp_path / "all.npz")["potential"], noise(10_000, 1))

    for permanent in (False, True):
        ada.ok("DELETE", f"/sessions/{body['session']}", permanent=permanent)
    assert (left_in(lab), ada.ok("GET", "/me")["used_bytes"]) == ([], 0)


@pytest.mark.parametrize("end", ["short disk", "cancelled", "restart"])
def test_an_export_that_does_not_finish_leaves_no_part(lab, ada, disk, monkeypatch, end):
    monkeypatch.setattr("server.sessions.exports.write_export", leaving_a_part)
    job = ada.ok("POST", "/exports", {"session": session_in(lab, ada, 10)[0]})
    until(lambda: ada.ok("GET", "/me")["used_bytes"] > 5000)
    if end == "short disk":
        disk.free = 199_000_000
    elif end == "cancelled":
        ada.ok("DELETE", f"/exports/{job['id']}")
    else:
        monkeypatch.setattr(lab.lab.exports, "_end", lambda _: None)  # As if the server were killed.
        lab.restart()
    if end != "cancelled":
        error = until(lambda: ada.ok("GET", f"/exports/{job['id']}")["error"])
        assert ("kept for recording" if end == "short disk" else "has stopped") in error
    until(lambda: not lab.lab.jobs._running)
    assert (left_in(lab), ada.ok("GET", "/me")["used_bytes"]) == (["state.json"] * (end != "cancelled"), 0)


def test_parts_follow_the_clock_across_a_change_of_summer_time(tmp_path):
    begin(tmp_path, 100_000).close("complete")
    recording, zurich = open_recording(tmp_path), ZoneInfo("Europe/Zurich")
    assert [(p.name, p.start_s, p.stop_s) for p in parts_of(recording, "hour", zurich, stop_s=9500)] == [
        ("2030-10-27T01+0200", 0, 1800),
        ("2030-10-27T02+0200", 1800, 5400),
        ("2030-10-27T02+0100", 5400, 9000),
        ("2030-10-27T03+0100", 9000, 9500),
    ]
    days = parts_of(recording, "day", zurich)
    assert [(p.name, p.start_s / 3600) for p in days] == [("2030-10-27", 0), ("2030-10-28_last", 23.5)]
    assert parts_of(recording, "hour", ZoneInfo("Asia/Kathmandu"))[0].stop_s == 45 * 60


def test_a_session_is_fetched_hour_by_hour_while_it_goes_on(make_lab, tmp_path, monkeypatch):
    lab = make_lab(time_zone="Europe/Zurich")
    ada = lab.person("ada")
    session, writer = session_in(lab, ada, 5405, "recording")
    parts = ada.ok("GET", f"/sessions/{session}/parts")["items"]
    assert [part["finished"] for part in parts] == [True, False, False]

    monkeypatch.setattr("implantlab.client.sessions._FOLLOW_S", 0)
    with ada.script() as script:
        fetching = script.session(session).export_parts(tmp_path / "rat.npz", follow=True)
        paths = [next(fetching)[0]]
        writer.write(Block(SEGMENT, 5405, noise(100, 1)))
        writer.close("complete")
        with lab.lab.context.db.write() as tx:
            tx.get(Session, session).state = "complete"
        paths += [path for path, _ in fetching]
        assert not list(script.session(session).export_parts(tmp_path / "rat.npz"))
    whole = np.vstack([noise(5405, 1), noise(100, 1)])
    assert np.array_equal(np.vstack([np.load(path)["potential"] for path in paths]), whole)

    answer = ada.get(f"/sessions/{session}/export", params={"format": "npz", "split": "hour"})
    with zipfile.ZipFile(io.BytesIO(answer.content)) as archive:
        assert archive.namelist() == [path.name for path in paths]
        files = [np.load(io.BytesIO(archive.read(name))) for name in archive.namelist()]
    assert np.array_equal(np.vstack([file["potential"] for file in files]), whole)
    ada.refused(422, "GET", f"/sessions/{session}/export", split="hour", start_s=9000)
    ada.refused(422, "GET", f"/sessions/{session}/export", split="day", part=parts[0]["name"])


def test_convert_writes_the_finished_parts_that_are_not_there_yet(tmp_path):
    writer = begin(tmp_path / "session", 6000)
    command = ["convert", str(tmp_path / "session"), str(tmp_path / "rat.edf"), "--split", "hour"]
    first = CliRunner().invoke(app, command)
    assert [path.rpartition("rat_")[2] for path in first.stdout.splitlines()] == [
        "2030-10-26T23+0000.edf",
        "2030-10-27T00+0000.edf",
    ]
    assert "2030-10-27T01+0000 is still being recorded" in first.stderr
    writer.close("complete")
    second = CliRunner().invoke(app, [*command, "--follow"])
    assert second.stdout.splitlines() == [str(tmp_path / "rat_2030-10-27T01+0000_last.edf")]

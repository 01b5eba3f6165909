import io
import json
import zipfile
from urllib.parse import unquote

import numpy as np
import pytest

from tests.labs import until
from tests.server.api.things import exported, table, upload


def leftovers(lab):
    return [
        path
        for folder in ("files", "scratch", "exports")
        for path in (lab.data_dir / folder).rglob("*")
        if path.is_file()
    ]


def test_an_upload_is_previewed_kept_as_it_came_and_replayed(ada):
    response = upload(ada, name="..\\..\\rat <7>.csv")
    file = response.json()
    assert (response.status_code, file["name"]) == (201, "rat <7>.csv")
    assert file["signals"] == [{"name": "O1", "unit": "V", "rate_hz": 250, "n_samples": 1000}]
    preview = ada.ok("GET", f"/files/{file['id']}/envelope", points=4)
    assert preview["maximum"] == [pytest.approx([1e-4] * 4, rel=0.01)]
    assert ada.get(f"/files/{file['id']}/original").content == table()

    replay = {"kind": "replay", "file": file["id"], "channels": ["O2"]}
    ada.take("multimodal")
    assert "O1" in ada.refused(422, "PATCH", "/rigs/multimodal/settings", {"source": replay})["detail"]
    ada.take("multimodal", source=replay | {"channels": ["O1"]})
    potential = exported(ada, ada.record("multimodal", 1))["potential"]
    assert np.std(potential) == pytest.approx(1e-4 / np.sqrt(2), rel=0.05)
    assert "multimodal" in ada.refused(409, "DELETE", f"/files/{file['id']}")["detail"]


def test_simulated_data_is_still_labelled_so_when_it_comes_back_as_an_upload(ada):
    edf = ada.get(f"/sessions/{ada.record('pattern', 0.2)['id']}/export").content
    assert upload(ada, edf, "pattern.edf").json()["simulated"]
    assert not upload(ada).json()["simulated"]


def test_a_replay_takes_only_uploads_that_the_holder_may_read(lab, ada, ben):
    file = upload(ada).json()["id"]
    ben.take("fm")
    for name in (file, str(lab.data_dir / "files" / file / "original"), f"../files/{file}"):
        problem = ben.refused(422, "PATCH", "/rigs/fm/settings", {"source": {"kind": "replay", "file": name}})
        assert problem["field"] == "source.file"

    ada.take("multimodal", source={"kind": "replay", "file": file})
    ada.take("array16", source={"kind": "replay", "file": file})
    ada.ok("DELETE", "/rigs/array16/lease")
    ben.ok("POST", "/rigs/array16/wake")
    assert ben.ok("GET", "/rigs/array16")["settings"]["source"]["kind"] == "brain"
    ada.ok("POST", "/rigs/multimodal/start")
    ada.ok("DELETE", "/rigs/multimodal/lease")
    session = ben.record("multimodal", 0.1)
    assert (
        ben.ok("GET", f"/sessions/{session['id']}/settings")["items"][0]["settings"]["source"]["kind"]
        == "brain"
    )


def test_making_a_file_private_or_deleting_it_takes_it_off_other_peoples_rigs(ada, ben):
    file = upload(ada, shared="true").json()["id"]
    rig = ben.ok("POST", "/rigs", {"model": "fm"})["id"]
    for method, body in (("PATCH", {"shared": False}), ("DELETE", None)):
        ada.ok("PATCH", f"/files/{file}", {"shared": True})
        ben.take(rig, source={"kind": "replay", "file": file})
        ada.ok(method, f"/files/{file}", body)
        assert ben.ok("GET", f"/rigs/{rig}")["settings"]["source"]["kind"] == "brain"


def test_a_missing_rate_and_unit_are_asked_for(lab, ada):
    bare = b"\n".join(b"%d" % (n % 7) for n in range(100))
    assert set(upload(ada, bare, "bare.txt").json()["missing"]) == {"rate_hz", "unit"}
    assert upload(ada, bare, "bare.txt", rate_hz="fast").json()["field"] == "rate_hz"
    assert not leftovers(lab)
    (signal,) = upload(ada, bare, "bare.txt", rate_hz="50", unit="nA").json()["signals"]
    assert (signal["rate_hz"], signal["unit"]) == (50, "A")


@pytest.mark.parametrize("content", [b"", b"0       " + b" " * 100, bytes(range(256)) * 9], ids=range(3))
@pytest.mark.once
def test_an_unreadable_upload_is_named_and_leaves_nothing(lab, ada, content):
    response = upload(ada, content, "night.edf")
    assert response.status_code == 422
    assert "night.edf" in response.json()["detail"]
    assert str(lab.data_dir) not in response.text
    assert not leftovers(lab)


def test_an_export_shows_progress_and_notices_and_is_cleared_away(lab, ada):
    file = upload(ada).json()
    session = ada.ok("POST", f"/files/{file['id']}/session")
    ada.ok("DELETE", f"/files/{file['id']}")
    ada.ok("PATCH", f"/sessions/{session['id']}", {"name": '../ratte "ü"; x=1'})

    job = ada.ok("POST", "/exports", {"session": session["id"], "format": "edf", "stop_s": 0.7})
    until(lambda: ada.ok("GET", f"/exports/{job['id']}")["state"] != "running")
    job, response = ada.ok("GET", f"/exports/{job['id']}"), ada.get(f"/exports/{job['id']}/file")
    assert (job["state"], job["progress"], response.content[:2]) == ("complete", 1, b"0 ")
    assert json.loads(response.headers["implantlab-notices"]) == job["notices"] != []
    assert (
        unquote(response.headers["content-disposition"]) == "attachment; filename*=utf-8''_ratte _ü__ x_1.edf"
    )

    path = f"/sessions/{session['id']}/export"
    assert ada.refused(422, "GET", path, format="xls")["field"] == "format"
    assert "O1" in ada.refused(422, "GET", path, channels="O2")["detail"]
    assert ada.get(path, params={"format": "csv"}).status_code == 200
    cancelled = ada.ok("POST", "/exports", {"session": session["id"], "format": "nwb"})
    ada.ok("DELETE", f"/exports/{cancelled['id']}")
    lab.skip(7200)
    until(lambda: not leftovers(lab))


def test_an_upload_shows_what_was_assumed_and_is_read_again_with_corrections(lab, ada):
    rows = "".join(f"03/04/2024 10:00:{at:02d},{at}.5\n" for at in range(30) if at != 7)
    file = upload(ada, f"Bench 2\nwhen,WE (nA)\n{rows}Mean,15\n".encode()).json()
    route, preview = f"/files/{file['id']}", file["preview"]
    assert preview["started_at"] == "2024-04-03T10:00:00Z"
    assert [(gap["start_s"], gap["duration_s"]) for gap in preview["gaps"]] == [(7, 1)]
    assert [row["line"] for row in preview["skipped_rows"]] == [1, 32]
    assert {"date_order", "time_zone"} <= {each["option"] for each in preview["assumptions"]}

    assert (
        "no signal 'RE'" in ada.refused(422, "PUT", f"{route}/corrections", {"leave_out": ["RE"]})["detail"]
    )
    assert ada.ok("GET", route) == file
    wanted = {
        "date_order": "month_first",
        "time_zone": "Asia/Tokyo",
        "units": {"WE": "mV"},
        "subject": {"id": "r7"},
    }
    again = ada.ok("PUT", f"{route}/corrections", wanted)
    assert (again["corrections"], again["signals"][0]["unit"]) == (wanted, "V")
    session = ada.ok("POST", f"{route}/session")
    assert (session["created_at"], session["subject"]["id"]) == ("2024-03-04T01:00:00Z", "r7")
    assert exported(ada, session)["potential"][0, 0] == pytest.approx(0.5e-3)
    assert not any(path.is_file() for path in (lab.data_dir / "scratch").rglob("*"))

    ada.take("multimodal", source={"kind": "replay", "file": file["id"]})
    assert "multimodal" in ada.refused(409, "PUT", f"{route}/corrections", {})["detail"]


@pytest.mark.once
def test_several_files_upload_as_one_folder_and_none_may_lead_out_of_it(lab, ada):
    def send(*paths):
        return ada.post(
            "/files", files=[("file", (path, table() if "csv" in path else b"x")) for path in paths]
        )

    for paths in (("day/a.csv", "../b.txt"), ("a.csv", "a.csv")):
        assert send(*paths).status_code == 422
    assert leftovers(lab) == []
    file = send("day/a.csv", "day/photo.jpg").json()
    assert (file["name"], file["notices"]) == ("day.zip", ["Files left out: 'day/photo.jpg'."])


def test_a_subjects_sessions_export_as_one_bids_data_set(ada):
    file = upload(ada).json()["id"]
    sessions = [ada.ok("POST", f"/files/{file}/session")["id"] for _ in range(3)]
    route = f"/sessions/{sessions[0]}/export"
    assert "no subject" in ada.refused(422, "GET", f"{route}?format=bids&whole_subject=true")["detail"]
    for session, subject in zip(sessions, ("r1", "r1", "r12"), strict=True):
        ada.ok("PATCH", f"/sessions/{session}", {"subject": {"id": subject}})
    assert "Only BIDS" in ada.refused(422, "GET", f"{route}?format=edf&whole_subject=true")["detail"]
    names = zipfile.ZipFile(io.BytesIO(ada.get(f"{route}?format=bids&whole_subject=true").content)).namelist()
    assert [name.split("/")[:2] for name in names if name.endswith(".edf")] == [
        ["sub-r1", "ses-01"],
        ["sub-r1", "ses-02"],
    ]

"""Subjects, channel names, bad channels and montages, from the API through to analyses and exports."""

import zipfile
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pyedflib
import pynwb
import pytest

from implantlab import open_recording
from implantlab.formats import export
from implantlab.recording import describe
from tests.implantlab.recording.sessions import noise, plain
from tests.labs import ThreadLab, until
from tests.server.api.things import exported, upload

RAT = {
    "name": "rat 7",
    "species": "Rattus norvegicus",
    "strain": "Wistar",
    "sex": "M",
    "birth_date": "2026-01-01",
    "weight_g": 312.5,
    "group": "kainate",
    "implant_date": "2026-03-01",
    "electrodes": [
        {"name": "left CA1", "channel": "a", "region": "CA1", "ap_mm": -3.6, "ml_mm": -2, "dv_mm": 2.5}
        | {"material": "PtIr", "area_um2": 2000, "impedance_ohm": 5e4}
    ],
}
SETUP = {
    "channels": [{"channel": "a", "name": "CA1"}, {"channel": "c", "bad": True, "reason": "loose lead"}],
    "montages": [
        {
            "name": "bipolar",
            "pairs": [
                {"channel": "a", "reference": "b"},
                {"channel": "b", "reference": "c"},
                {"channel": "b", "reference": "average"},
            ],
        }
    ],
}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with ThreadLab(tmp_path_factory.mktemp("subjects"), time_zone="Pacific/Auckland") as lab:
        yield lab


def levels(person):
    """A session of 1 April in the lab's zone, whose channels stand at 100, 40 and 5,000 µV."""
    rows = ["time (s),a (uV),b (uV),c (uV)", *(f"{at / 100},100,40,5000" for at in range(200))]
    start = '{"started_at": "2026-03-31T20:00:00Z"}'
    file = upload(person, "\n".join(rows).encode(), corrections=start).json()["id"]
    return person.ok("POST", f"/files/{file}/session")


@pytest.fixture(scope="module")
def described(lab):
    eve = lab.person("eve")
    session, subject = levels(eve), eve.ok("POST", "/subjects", RAT)
    return eve, eve.ok("PATCH", f"/sessions/{session['id']}", {"subject_id": subject["id"], **SETUP})


def test_a_session_follows_its_subject_and_a_free_form_one_still_works(lab, ada, ben):
    subject, session = ada.ok("POST", "/subjects", RAT), levels(ada)
    route, own = f"/sessions/{session['id']}", f"/subjects/{subject['id']}"
    linked = ada.ok("PATCH", route, {"subject_id": subject["id"]})
    assert linked["subject"] == {
        "id": "rat 7",
        "species": "Rattus norvegicus",
        "sex": "M",
        "age": "P90D",
        "description": None,
    }
    assert ada.ok("PATCH", route, {"subject": linked["subject"]})["subject_id"] == subject["id"]

    assert ada.ok("PATCH", own, {"name": "rat 8", "group": "saline", "strain": None})["strain"] is None
    assert ada.ok("GET", route)["subject"]["id"] == "rat 8"
    assert open_recording(lab.lab.sessions.folder(session["id"])).details["subject"]["group"] == "saline"
    for query in ({"q": "saline"}, {"subject_id": subject["id"]}):
        assert [each["id"] for each in ada.ok("GET", "/sessions", **query)["items"]] == [session["id"]]
    assert "1 session" in ada.refused(409, "DELETE", own)["detail"]
    assert ben.refused(404, "PATCH", f"/sessions/{levels(ben)['id']}", {"subject_id": subject["id"]})

    free = ada.ok("PATCH", route, {"subject": {"id": "a volunteer"}})
    assert (free["subject_id"], free["subject"]["id"]) == (None, "a volunteer")
    ada.ok("DELETE", own)


@pytest.mark.parametrize(
    ("fields", "status", "words"),
    [
        ({"name": "rat 7"}, 409, "already"),
        ({"birth_date": "2026-04-01"}, 422, "before the birth"),
        ({"birth_date": "1 April"}, 422, "birth_date"),
        ({"electrodes": [{"name": "x"}, {"name": "y", "channel": "x"}]}, 422, "a channel of its own"),
        ({"weight": 3}, 422, "not a known field"),
    ],
)
def test_a_wrong_subject_is_refused(described, fields, status, words):
    assert (
        words in described[0].refused(status, "POST", "/subjects", RAT | {"name": "new"} | fields)["detail"]
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"channels": [{"channel": "z", "bad": True}]}, "Its channels are a, b, c"),
        ({"channels": [{"channel": "a", "name": "b"}]}, "the name of two channels"),
        ({"channels": [{"channel": "a", "name": "x\ny"}]}, "name"),
        ({"channels": [{"channel": "a", "bad": True}] * 2}, "described twice"),
        ({"montages": [{"name": "m", "pairs": [{"channel": "a", "reference": "a"}]}]}, "less itself"),
        ({"montages": SETUP["montages"] * 2}, "two streams or montages"),
        ({"subject": {"id": "x"}, "subject_id": "y"}, "not both"),
    ],
)
def test_a_wrong_setup_is_refused_and_changes_nothing(described, change, words):
    eve, session = described
    assert words in eve.refused(422, "PATCH", f"/sessions/{session['id']}", change)["detail"]
    assert eve.ok("GET", f"/sessions/{session['id']}") == session


def test_analyses_leave_a_bad_channel_out_unless_it_is_named(described):
    eve, session = described

    def means_uv(**query):
        found = eve.ok("GET", f"/sessions/{session['id']}/analysis/statistics", **query)
        return {
            c["name"]: round(1e6 * mean) for c, mean in zip(found["channels"], found["mean"], strict=True)
        }

    assert means_uv() == {"a": 100, "b": 40}
    assert means_uv(reference="average") == {"a": 30, "b": -30}
    assert means_uv(reference="average", channels=["CA1", "c"]) == {"a": 30, "c": 4930}
    assert means_uv(stream="bipolar") == {"a-b": 60, "b-average": -30}
    assert eve.ok("GET", f"/sessions/{session['id']}/analysis/statistics")["bad_channels"] == ["c"]
    drawn = eve.ok("GET", f"/sessions/{session['id']}/envelope", stream="bipolar", points=4)
    assert np.array(drawn["maximum"])[:, 0] == pytest.approx([60e-6, -4960e-6, -30e-6], rel=1e-4)


def test_exports_carry_the_subject_the_names_the_flags_and_the_montages(lab, described, tmp_path):
    eve, session = described

    def fetched(format, **query):
        response = eve.get(f"/sessions/{session['id']}/export", params={"format": format, **query})
        assert response.status_code == 200, response.text
        (path := tmp_path / f"export.{format}").write_bytes(response.content)
        return str(path), response.headers["implantlab-notices"]

    with pyedflib.EdfReader(fetched("edf")[0]) as edf:
        assert (edf.getSignalLabels(), edf.getBirthdate()) == (["CA1", "b", "c"], "01 jan 2026")
        assert list(edf.readAnnotations()[2][:4]) == [
            "subject: strain Wistar, group kainate, 312.5 g, implanted 2026-03-01",
            "channel CA1: recorded as a; electrode left CA1, in CA1, AP -3.6 mm, ML -2 mm, DV 2.5 mm, PtIr, "
            "2000 um2, 50000 ohm",
            "channel c: bad (loose lead)",
            "montage bipolar: CA1-b, b-c, b-average",
        ]
    with pyedflib.EdfReader(fetched("edf", streams="bipolar", channels="CA1-b")[0]) as edf:
        assert (edf.getSignalLabels(), edf.readSignal(0)[0]) == (["CA1-b"], pytest.approx(60, abs=0.01))

    with pynwb.NWBHDF5IO(fetched("nwb")[0]) as stored:
        nwb = stored.read()
        table, rat = nwb.electrodes.to_dataframe(), nwb.subject
        assert (rat.strain, rat.weight, rat.age) == ("Wistar", "0.3125 kg", "P90D")
        assert (rat.date_of_birth, "kainate" in rat.description) == (datetime(2026, 1, 1, tzinfo=UTC), True)
        assert (list(table.channel_name), list(table.bad)) == (["CA1", "b", "c"], [False, False, True])
        assert list(table.iloc[0][["location", "imp", "ap_mm", "material"]]) == ["CA1", 5e4, -3.6, "PtIr"]
        assert '"bipolar"' in nwb.data_collection

    again = upload(
        eve, (tmp_path / "export.nwb").read_bytes(), "again.nwb", corrections='{"names": {"c": "d"}}'
    )
    (flag,) = eve.ok("POST", f"/files/{again.json()['id']}/session")["channels"]
    assert flag == session["channels"][1] | {"channel": "d"}

    with zipfile.ZipFile(fetched("bids")[0]) as bids:
        texts = {
            name.rpartition("_")[2]: bids.read(name).decode() for name in bids.namelist() if "tsv" in name
        }
    assert texts["channels.tsv"].splitlines()[3].endswith("bad\tloose lead")
    assert texts["electrodes.tsv"].splitlines()[1] == "CA1\t-2\t-3.6\t-2.5\t0.002\tPtIr\t50\tCA1"
    assert texts["participants.tsv"].endswith("Wistar\tkainate\n")

    path, notices = fetched("csv")
    assert Path(path).read_text(encoding="utf-8").startswith("time_s,CA1 (")
    assert "no place for bad channels" in notices
    assert exported(eve, session, streams="bipolar")["bipolar"][0, 0] == pytest.approx(60e-6, rel=1e-4)
    raw = open_recording(lab.lab.sessions.folder(session["id"])).to_mne()
    assert (raw.ch_names, raw.info["bads"]) == (["CA1", "b", "c"], ["c"])


def test_a_rigs_setup_reaches_its_owners_sessions_and_runs_and_nobody_elses(ada, ben):
    subject = ada.ok("POST", "/subjects", {"name": "on the rig", "shared": True})["id"]
    named, bad = {"channel": "ch0", "name": "CA1"}, {"channel": "ch1", "bad": True}
    ada.ok("PATCH", "/rigs/pattern/setup", {"subject_id": subject, "channels": [named]})

    def notes(session):
        now = ada.ok("GET", f"/sessions/{session}")
        return now["subject_id"], {each["channel"]: each["name"] or "bad" for each in now["channels"]}

    session = ada.record("pattern")["id"]
    ada.reach({"id": session}, 0.01)
    assert notes(session) == (subject, {"ch0": "CA1"})
    ada.ok("PATCH", f"/sessions/{session}", {"channels": [named | {"name": "its own"}]})
    ada.ok("PATCH", "/rigs/pattern/setup", {"channels": [named, bad]})
    assert notes(session) == (subject, {"ch0": "its own", "ch1": "bad"})
    ada.ok("POST", f"/sessions/{session}/stop")
    ada.ok("DELETE", "/rigs/pattern/lease")

    other = ben.record("pattern", 0.01)
    assert (other["subject"], other["channels"]) == (None, [])
    ben.ok("DELETE", "/rigs/pattern/lease")

    run = ada.ok("POST", "/runs", {"protocol": "{rig: pattern, steps: [record: {duration_s: 0.01}]}"})["id"]
    until(lambda: ada.ok("GET", f"/runs/{run}")["state"] == "complete")
    assert notes(ada.ok("GET", f"/runs/{run}")["sessions"][0]) == (subject, {"ch0": "CA1", "ch1": "bad"})


def test_a_schedule_records_although_its_subject_has_gone(lab, ada):
    subject = ada.ok("POST", "/subjects", {"name": "soon gone"})["id"]
    start, end = (str(datetime.fromtimestamp(lab.now() + each_s, UTC)) for each_s in (600, 700))
    slots = {"start": start, "until": end, "duration_s": 60, "every_s": 3600}
    schedule = ada.ok("POST", "/schedules", {"rig": "pattern", "subject_id": subject, **slots})["id"]
    ada.ok("DELETE", f"/subjects/{subject}")
    lab.skip(600)
    (session,) = until(lambda: [s for s in ada.ok("GET", "/sessions")["items"] if s["schedule"] == schedule])
    assert (session["subject_id"], session["subject"]) == (None, None)


def test_what_a_released_script_described_under_the_same_names_does_no_harm(tmp_path):
    folder = plain(tmp_path / "old", noise(100)).folder
    subject = {"id": "rat", "weight_g": "300", "birth_date": "1 May", "group": 2, "electrodes": "two"}
    describe(folder, channels=["left", "right"], montages="none", subject=subject)
    assert open_recording(folder).details["channels"] == ["left", "right"]
    for name in ("edf", "nwb", "bids"):
        export(folder, tmp_path / f"old.{name}", name)
    with pyedflib.EdfReader(str(tmp_path / "old.edf")) as edf:
        assert (edf.getSignalLabels(), edf.getPatientCode()) == (["E1", "E2"], "rat")

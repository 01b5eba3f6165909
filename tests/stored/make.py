"""Writes a small lab of today's formats, with what the API said of it: `python -m tests.stored.make`.

Run it once for each new version of the database or of the recording folder. What it wrote is never changed.
"""

import json
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

from implantlab.recording import FORMAT_VERSION, compress
from server.backup import back_up
from server.db.database import revisions
from tests.labs import PASSWORD, ThreadLab, until
from tests.server.api.things import PLOT, launched, table, upload

HERE = Path(__file__).parent
NAME = f"database-{revisions()[-1]}-recording-{FORMAT_VERSION}"
PROTOCOL = """name: stored
rig: multimodal
seed: 1
pace: fast
steps:
  - record:
      steps:
        - wait_s: 0.1
        - mark: marked
        - set: {link: {separation_mm: 90}}
        - wait_s: 0.2
        - set: {link: {separation_mm: 20}, potential: {bits: 11}}
        - measure: {duration_s: 0.2, values: {level: {kind: mean}}}
"""


def _fill(lab):
    root, ada = lab.person("root", "admin"), lab.person("Zoë", password=PASSWORD)
    run = ada.ok("POST", "/runs", {"protocol": PROTOCOL})
    until(lambda: ada.ok("GET", f"/runs/{run['id']}")["state"] == "complete")
    (session,) = ada.ok("GET", f"/runs/{run['id']}")["sessions"]
    ada.ok("PATCH", f"/sessions/{session}", {"tags": ["pilot"], "subject": {"id": "rat 7"}, "shared": True})
    ada.ok("POST", f"/sessions/{session}/events", {"label": "added later", "time_s": 0.05})
    with patch("implantlab.recording.compression._LEAST_BYTES", 100):  # The longer segments only.
        compress(lab.lab.sessions.folder(session))
    search = {"kind": "level", "above": 0, "channels": ["ch0"], "reviewers": ["root"]}
    detection = "/detections/" + ada.ok("POST", f"/sessions/{session}/detections", search)["id"]
    until(lambda: ada.ok("GET", detection)["state"] == "complete")
    first = ada.ok("GET", f"{detection}/events")["items"][0]["id"]
    ada.ok("PATCH", f"{detection}/events/{first}", {"verdict": "accepted"})
    file = upload(ada, table(seconds=1, rate_hz=50)).json()["id"]
    binned = ada.ok("POST", f"/files/{file}/session")["id"]
    rat = {"name": "rat 8", "group": "control", "electrodes": [{"name": "CA1", "channel": "O1", "ap_mm": -3}]}
    subject = ada.ok("POST", "/subjects", rat)["id"]
    channels = [{"channel": "O1", "name": "CA1", "bad": True}]
    ada.ok("PATCH", f"/sessions/{binned}", {"subject_id": subject, "channels": channels})
    ada.ok("DELETE", f"/sessions/{binned}")
    ada.take("fm")
    ada.ok("PATCH", "/rigs/fm/setup", {"subject_id": subject})
    ada.ok("POST", "/rigs/fm/start")
    ada.ok("POST", "/rigs/fm/actions/measure_impedance", {})
    until(lambda: ada.ok("GET", "/impedances")["total"])
    ada.ok("DELETE", "/rigs/fm/lease")
    ada.take("pattern", potential={"channels": 3})
    ada.ok("POST", "/presets", {"rig": "pattern", "name": "three"})
    root.ok("POST", "/bookings", {"rig": "fm", "start": "2199-01-01T09:00Z", "end": "2199-01-01T10:00Z"})
    course = root.ok("POST", "/courses", {"name": "stored", "seats": 2, "models": ["fm"]})
    ada.ok("POST", "/courses/join", {"code": course["join_url"].rpartition("/")[2]})
    root.ok("DELETE", f"/courses/{course['id']}/link")
    given = {"course": course["id"], "example": "dopamine-calibration"}
    exercise = "/exercises/" + root.ok("POST", "/exercises", given)["id"]
    ada.ok("POST", f"{exercise}/start")
    plots = [ada.ok("POST", f"{exercise}/plots", PLOT)["id"]]
    answers = {"sensitivity": 100, "blank": "leakage"}
    ada.ok("POST", f"{exercise}/hand-ins", {"answers": answers, "sessions": [session], "plots": plots})
    root.ok("PATCH", f"{exercise}/work", {"student": "Zoë", "points": {"blank": 2}})
    root.ok("POST", f"{exercise}/comments", {"student": "Zoë", "text": "Measure it."})
    activities = f"/courses/{course['id']}/activities"
    activity = launched(lab, "root", course["id"])["activity"]
    root.ok("PATCH", f"{activities}/{activity}", {"exercise": exercise.rpartition("/")[2]})
    stored = "/protocols/stored/" + ada.ok("POST", "/protocols/stored", {"protocol": PROTOCOL})["id"]
    ada.ok("PATCH", stored, {"protocol": PROTOCOL.replace("90", "80"), "course": course["id"]})

    routes = ["/sessions", "/sessions?bin=true", "/files", "/presets", "/bookings", "/users", "/audit"]
    routes += [f"/runs/{run['id']}", f"/files/{file}/envelope", f"/sessions/{binned}/samples"]
    routes += [f"/impedances?subject_id={subject}"]
    routes += ["/courses", exercise, f"{exercise}/work?student=Zoë", f"{stored}?version=1"]
    routes += [activities, "/me/identities"]
    routes += ["/subjects", f"/sessions/{binned}", detection, f"{detection}/events"]
    parts = (
        "",
        "/events",
        "/settings",
        "/samples",
        "/samples?stream=chemical",
        "/envelope?points=8",
        "/verify",
    )
    routes += [f"/sessions/{session}{part}" for part in parts]
    return {route: root.ok("GET", route) for route in routes}


def main():
    with tempfile.TemporaryDirectory() as folder:
        with ThreadLab(Path(folder), compress=False) as lab:
            answers = _fill(lab)
        with closing(sqlite3.connect(lab.data_dir / "lab.db")) as database:
            database.executescript(
                "DELETE FROM tokens; PRAGMA journal_mode = DELETE; PRAGMA page_size = 512; VACUUM"
            )
        back_up(lab.lab.config, HERE / f"{NAME}.zip")
    (HERE / f"{NAME}.json").write_text(json.dumps(answers, separators=(",", ":")) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()

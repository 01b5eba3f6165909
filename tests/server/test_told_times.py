"""A time that the lab tells a person is on their clock, and is when the thing happens."""

from datetime import UTC, datetime

import pytest

from tests.labs import until


def test_a_refused_booking_is_told_in_the_zone_that_it_was_asked_in(make_lab):
    lab = make_lab(time_zone="America/Phoenix")
    ada, ben = lab.person("ada"), lab.person("ben")
    day = datetime.fromtimestamp(lab.now() + 2 * 86_400, UTC).date()
    ada.ok("POST", "/bookings", {"rig": "fm", "start": f"{day}T10:00Z", "end": f"{day}T11:00Z"})
    cases = [
        ("10:00Z", "11:00Z", {}, {}, "03:00 MST"),
        ("10:00Z", "11:00Z", {}, {"Time-Zone": "Asia/Tokyo"}, "19:00 JST"),
        ("10:00Z", "11:00Z", {}, {"Time-Zone": "No/Where"}, "03:00 MST"),
        ("15:30", "16:30", {"time_zone": "Asia/Kolkata"}, {}, "15:30 IST"),
        ("12:00+02:00", "13:00+02:00", {}, {}, "12:00 +02:00"),
    ]
    for start, end, more, headers, told in cases:
        body = {"rig": "fm", "start": f"{day}T{start}", "end": f"{day}T{end}", **more}
        assert f"from {day} {told} to" in ben.post("/bookings", json=body, headers=headers).json()["detail"]


def test_a_hold_ends_with_its_timed_session_or_its_run(lab, ada, ben, root):
    def ends():
        end = ben.ok("GET", "/rigs/pattern")["hold_ends"]
        return end and (datetime.fromisoformat(end["at"]).timestamp() - began, end["why"])

    ada.take("pattern")
    body = {"rig": "pattern", "duration_s": 600}
    session = ada.post("/sessions", json=body, headers={"Time-Zone": "Asia/Tokyo"}).json()
    began = datetime.fromisoformat(session["created_at"]).timestamp()
    assert session["name"].endswith(" JST")
    assert ends() is None
    waits = lab.now() - began
    ben.ok("POST", "/rigs/pattern/lease")
    assert ends() == (pytest.approx(waits + 1800, abs=30), "time limit")
    root.ok("PATCH", "/rigs/pattern", {"max_hold_s": 60})
    assert ends() == (pytest.approx(600, abs=0.01), "recording ends")
    ada.ok("POST", f"/sessions/{session['id']}/stop")

    for person in (ben, ada):
        person.ok("DELETE", "/rigs/pattern/lease")
    run = ada.ok("POST", "/runs", {"protocol": {"rig": "pattern", "steps": [{"wait_s": 3000}]}})["id"]
    until(lambda: ada.ok("GET", f"/runs/{run}")["state"] == "running")
    assert ends() == (pytest.approx(lab.now() - began + 3035, abs=30), "run ends")

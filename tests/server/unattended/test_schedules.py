"""Sessions that repeat, and the service that brings the lab back."""

import plistlib
import shlex
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from typer.testing import CliRunner

from server.cli.app import app
from server.scheduling.recurrence import slots
from tests.labs import until

ZURICH = ZoneInfo("Europe/Zurich")
HOUR_S, DAY_S = 3600, 86_400


def local(start, duration_s, every_s, count):
    first = datetime.fromisoformat(start).replace(tzinfo=ZURICH).timestamp()
    found = list(slots(first, duration_s, every_s, first + (count - 0.5) * every_s, ZURICH))
    return [(f"{datetime.fromtimestamp(at, ZURICH):%d %H:%M}", (end - at) / HOUR_S) for at, end in found]


@pytest.mark.parametrize(
    ("start", "hours", "every_s", "expected"),
    [
        ("2027-03-27 08:00", 1, DAY_S, [("27 08:00", 1), ("28 08:00", 1), ("29 08:00", 1)]),
        ("2027-10-30 20:00", 1, DAY_S / 2, [("30 20:00", 1), ("31 08:00", 1), ("31 20:00", 1)]),
        ("2027-03-27 02:30", 1, DAY_S, [("27 02:30", 1), ("28 03:30", 1), ("29 02:30", 1)]),
        ("2027-03-27 08:00", 24, DAY_S, [("27 08:00", 23), ("28 08:00", 24), ("29 08:00", 24)]),
        ("2027-10-31 01:30", 1, HOUR_S, [("31 01:30", 1), ("31 02:30", 1), ("31 02:30", 1)]),
    ],
)
def test_a_schedule_keeps_its_time_of_day_across_a_change_of_summer_time(start, hours, every_s, expected):
    assert local(start, hours * HOUR_S, every_s, 3) == expected


def schedule(lab, in_s, count=3, **more):
    at = [datetime.fromtimestamp(lab.now() + in_s + s, UTC).isoformat() for s in (0, count * HOUR_S - 1)]
    return {"rig": "pattern", "start": at[0], "until": at[1], "duration_s": 600, "every_s": HOUR_S} | more


def test_each_slot_takes_the_rig_and_records_with_the_schedules_settings(lab, ada, ben):
    made = ada.ok(
        "POST", "/schedules", schedule(lab, HOUR_S, 4, name="nights", settings={"potential": {"channels": 2}})
    )
    route = f"/schedules/{made['id']}"
    assert [each["schedule"] for each in ben.ok("GET", "/bookings")] == [made["id"]] * 4
    assert (
        "ada has booked" in ben.refused(409, "POST", "/schedules", schedule(lab, 2 * HOUR_S + 300))["detail"]
    )
    in_the_way = ben.record("pattern")
    ben.ok("PATCH", "/rigs/pattern/settings", {"potential": {"channels": 5}})
    assert [(each["owner"], each["end"]) for each in ada.ok("GET", "/bookings/under-way")] == [("ben", None)]

    lab.skip(HOUR_S)
    until(lambda: ada.ok("GET", route)["begun"] == 1)
    (session,) = ada.ok("GET", "/sessions")["items"]
    assert ben.ended(in_the_way)["state"] == "complete"
    assert (session["planned_s"], session["resume"], session["schedule"]) == (600, True, made["id"])
    assert ada.ok("GET", f"/sessions/{session['id']}")["settings"]["potential"]["channels"] == 2
    ada.ok("POST", f"/sessions/{session['id']}/stop")
    until(lambda: ben.ok("GET", "/rigs/pattern")["holder"] is None)

    lab.stop()
    lab.skip(2 * HOUR_S + 200)
    lab.start()
    until(lambda: ada.ok("GET", route)["begun"] == 2)
    assert 360 < ada.ok("GET", "/sessions")["items"][0]["planned_s"] < 400
    assert "The lab was not running" in ada.ok("GET", "/alerts", kind="missed")["items"][0]["message"]
    ben.refused(403, "DELETE", route)
    ada.ok("DELETE", route)
    assert {key: ada.ok("GET", route)[key] for key in ("state", "missed", "ahead")} == {
        "state": "cancelled",
        "missed": 1,
        "ahead": 0,
    }
    assert ada.ok("GET", "/sessions")["items"][0]["state"] == "recording"


def test_an_owner_who_holds_the_rig_keeps_it_between_slots(make_lab):
    ada = (lab := make_lab(lease_s=DAY_S)).person("ada")
    lease = ada.take("pattern")
    made = ada.ok("POST", "/schedules", schedule(lab, HOUR_S, 2, duration_s=60))
    for begun in (1, 2):
        lab.skip(HOUR_S)
        until(lambda: ada.ok("GET", f"/schedules/{made['id']}")["begun"] == begun)  # noqa: B023
        ada.ok("POST", f"/sessions/{ada.ok('GET', '/sessions')['items'][0]['id']}/stop")
        assert ada.ok("GET", "/rigs/pattern")["lease"]["id"] == lease["id"]
    assert ada.ok("GET", f"/schedules/{made['id']}")["state"] == "finished"


def test_what_cannot_be_kept_is_refused_and_a_private_rigs_schedule_is_private(lab, ada, ben):
    for status, changes, words in (
        (422, {"every_s": 500}, "would overlap"),
        (422, {"every_s": 1, "duration_s": 1}, "limit is 10,000"),
        (422, {"until": "2001-01-01T00:00Z"}, "lies ahead"),
        (422, {"time_zone": "Mars/Olympus"}, "IANA"),
        (422, {"settings": {"chanels": 2}}, "chanels"),
        (409, {"count": 300, "duration_s": HOUR_S}, "hours booked"),
    ):
        assert words in ada.refused(status, "POST", "/schedules", schedule(lab, HOUR_S, **changes))["detail"]
    own = ada.ok("POST", "/rigs", {"model": "pattern"})["id"]
    start = datetime.now(UTC) + timedelta(days=2)
    with ada.script() as script:
        made = script.schedule(own, start, start + timedelta(hours=3), duration_s=5, every_s=HOUR_S)
    assert (
        len(ada.ok("GET", "/bookings")),
        ben.ok("GET", "/bookings"),
        ben.ok("GET", "/schedules")["total"],
    ) == (3, [], 0)
    ben.refused(404, "GET", f"/schedules/{made['id']}")


def test_the_service_starts_this_very_lab_and_holds_no_password(tmp_path):
    folder = tmp_path / 'a "100%" $lab'
    variables = {
        "IMPLANTLAB_TIME_ZONE": "Europe/Zurich",
        "IMPLANTLAB_DATABASE_URL": "postgresql://u:s3cret@db/x",
    }

    def printed(system):
        result = CliRunner().invoke(
            app, ["service", "--data-dir", str(folder), "--system", system], env=variables
        )
        assert "s3cret" not in result.output
        assert "IMPLANTLAB_DATABASE_URL" in result.stderr
        return result.stdout

    unit = dict(line.split("=", 1) for line in printed("linux").splitlines() if "=" in line)
    command = shlex.split(unit["ExecStart"].replace("%%", "%").replace("$$", "$"))
    assert command[-2:] == ["--data-dir", str(folder)]
    assert (unit["Restart"], unit["Environment"]) == ("always", "IMPLANTLAB_TIME_ZONE=Europe/Zurich")
    assert plistlib.loads(printed("macos").encode())["ProgramArguments"][3:] == command
    assert "Register-ScheduledTask" in printed("windows")


def test_a_slot_too_short_to_be_noticed_is_recorded_and_lateness_does_not_pile_up(lab, ada):
    ada.ok("POST", "/schedules", schedule(lab, HOUR_S, 1, duration_s=0.1))
    lab.skip(HOUR_S + 1)
    assert ada.ended(until(lambda: ada.ok("GET", "/sessions")["items"], 10)[0])["planned_s"] == 0.1
    ada.ok("POST", "/schedules", schedule(lab, -15, 1, rig="fm", duration_s=20, every_s=20))
    assert until(lambda: ada.ok("GET", "/sessions", rig="fm")["items"])[0]["planned_s"] <= 5

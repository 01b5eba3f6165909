"""Accepted sessions and runs hold their space against everything else."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest

from implantlab.signals import Channel, Stream
from server.storage.claims import Claim
from server.storage.forecast import seconds_left
from tests.labs import until
from tests.server.api.things import upload

RESERVE = 200_000_000
PATTERN_BYTES_PER_S = 1.05 * 8 * 1000 * 2
HOUR_BYTES = 3600 * PATTERN_BYTES_PER_S


def own_rig(person):
    rig = person.ok("POST", "/rigs", {"model": "pattern", "name": f"{person.name}'s"})["id"]
    person.take(rig)
    return rig


def test_of_two_sessions_that_each_fit_but_not_together_one_is_refused(lab, ada, ben, disk):
    file = upload(ben).json()
    disk.free = RESERVE + int(1.5 * HOUR_BYTES)
    bodies = [(person, {"rig": own_rig(person), "duration_s": 3600}) for person in (ada, ben)]
    with ThreadPoolExecutor() as pool:
        answers = list(pool.map(lambda each: each[0].post("/sessions", json=each[1]), bodies))
    assert sorted(answer.status_code for answer in answers) == [201, 507]
    won = [answer.status_code for answer in answers].index(201)
    (winner, _), (loser, body), session = bodies[won], bodies[1 - won], answers[won].json()
    assert "reserved for accepted sessions" in answers[1 - won].json()["detail"]
    assert ada.ok("GET", "/lab")["disk_reserved_bytes"] == pytest.approx(HOUR_BYTES, rel=0.01)
    assert [each.seconds for each in lab.lab.storage.time_left()] == [math.inf]

    problem = winner.refused(
        507, "PATCH", f"/rigs/{session['rig']}/settings", {"potential": {"rate_hz": 2000}}
    )
    assert "rest of the session" in problem["detail"]
    winner.ok("PATCH", f"/rigs/{session['rig']}/settings", {"potential": {"channels": 4}})
    until(lambda: ada.ok("GET", "/lab")["disk_reserved_bytes"] < 0.51 * HOUR_BYTES)

    disk.free = RESERVE + int(0.4 * HOUR_BYTES)
    assert upload(ben).status_code == 507
    ben.refused(507, "POST", f"/files/{file['id']}/session")
    winner.refused(507, "POST", "/exports", {"session": session["id"]})
    winner.ok("POST", f"/sessions/{session['id']}/stop")
    assert ada.ok("GET", "/lab")["disk_reserved_bytes"] == 0
    loser.ok("POST", "/sessions", body | {"duration_s": 1000})


def test_a_set_inside_a_record_step_is_counted_and_a_queued_run_holds_its_space(lab, ada, ben, root, disk):
    steps = [{"wait_s": 1}, {"set": {"potential.rate_hz": 10_000}}, {"wait_s": 360}]
    body = {"protocol": {"name": "rising", "rig": "pattern", "steps": [{"record": {"steps": steps}}]}}
    needed = PATTERN_BYTES_PER_S + HOUR_BYTES
    assert ada.ok("POST", "/protocols/check", body)["size_bytes"] == round(needed)
    root.ok("PATCH", "/users/ada", {"quota_bytes": int(0.9 * needed)})
    assert "of your" in ada.refused(507, "POST", "/runs", body)["detail"]
    root.ok("PATCH", "/users/ada", {"quota_bytes": int(1.5 * needed)})

    ben.take("pattern")
    run = ada.ok("POST", "/runs", body)
    lab.restart()
    assert "have reserved another" in ada.refused(507, "POST", "/runs", body)["detail"]
    disk.free = RESERVE + int(1.5 * needed)
    ben.refused(507, "POST", "/sessions", {"rig": "pattern", "duration_s": 3600})

    ben.ok("DELETE", "/rigs/pattern/lease")
    until(lambda: ada.ok("GET", f"/runs/{run['id']}")["sessions"])  # It does not stand in its own way.
    ada.ok("POST", f"/runs/{run['id']}/cancel")
    assert ada.ok("GET", "/lab")["disk_reserved_bytes"] == 0


def test_a_session_of_no_set_length_ends_before_it_takes_what_is_reserved(lab, ada, ben, root, disk):
    planned = ada.ok("POST", "/sessions", {"rig": own_rig(ada), "duration_s": 3600})
    endless = ben.record("pattern")

    def left():
        return {each.session: (each.seconds, each.limit) for each in lab.lab.storage.time_left()}

    disk.free = int(RESERVE / 2 + 3 * HOUR_BYTES)
    assert left()[endless["id"]] == (pytest.approx(7200, abs=30), "disk")
    root.ok("PATCH", "/users/ben", {"quota_bytes": int(HOUR_BYTES)})
    assert left()[endless["id"]] == (pytest.approx(3600, abs=30), "quota")

    disk.free = int(RESERVE / 2 + 0.95 * HOUR_BYTES)
    lab.lab.recordings._check_space()
    assert "reserved for sessions of a set length" in ben.ended(endless)["reason"]
    assert ada.ok("GET", f"/sessions/{planned['id']}")["state"] == "recording"


@pytest.mark.parametrize(
    ("room_s", "expected"),
    [
        (20_000, [math.inf, math.inf, 9000]),
        (11_000, [math.inf, math.inf, 0]),
        (5000, [math.inf, 2000, 2000]),
        (1500, [500, 500, 500]),
        (-1, [0, 0, 0]),
    ],
)
def test_the_time_left_allows_for_sessions_that_end_before_then(room_s, expected):
    streams = (Stream("potential", 1000 / 2.1, (Channel("E", "V", 1),)),)
    claims = [
        Claim(str(left_s), 1, 1000 * (left_s or 600), True, "rig", streams, left_s)
        for left_s in (1000, 10_000, None)
    ]
    assert list(seconds_left(claims, 1000 * room_s, 0).values()) == pytest.approx(expected, abs=1e-6)

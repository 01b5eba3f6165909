import csv
import io
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.hw_backend.ni_card import StandInCard
from tests.hw_backend.telemetry import framed_port, twin_of
from tests.labs import ProcessLab, implantlab, until
from tests.server.api.things import exported, upload
from tests.server.test_hardware import FRAMED

SHORT = {"rig": "pattern", "pace": "fast", "steps": [{"measure": {"duration_s": 0.1}}]}
LONG = {
    "rig": "pattern",
    "steps": [{"record": {"steps": [{"measure": {"duration_s": 0.1}}, {"wait_s": 3000}]}}],
}


def submit(person, protocol, **options):
    return person.ok("POST", "/runs", {"protocol": protocol, **options})


def fresh(person, run):
    return person.ok("GET", f"/runs/{run['id']}")


def ended(person, run):
    until(lambda: fresh(person, run)["ended_at"])
    return fresh(person, run)


def measuring(person, run):
    until(lambda: fresh(person, run)["results"]["total"])
    return fresh(person, run)


def endings(admin, run):
    entries = admin.ok("GET", "/audit", action="run.end")["items"]
    return [entry["detail"]["state"] for entry in entries if entry["target"] == run["id"]]


def test_a_run_keeps_all_it_needs_to_be_repeated_and_leaves_the_rig_as_it_was(ada, ben):
    ada.take("multimodal", link={"separation_mm": 60})
    ada.ok("DELETE", "/rigs/multimodal/lease")
    text = (
        "name: Twice\nrig: multimodal\npace: fast\nsteps:\n  - set: {potential: {gain: 2}}\n  - record:\n"
        "      tags: [a]\n      steps: [action: add_bolus, measure: {name: '=1+1', duration_s: 20}]\n"
    )
    first = ended(ada, submit(ada, text))
    assert (first["state"], first["progress"], first["source"]) == ("complete", 1, text)
    assert first["software_version"]
    again = ended(ben, submit(ben, first["protocol"] | {"seed": first["seed"]}))
    (one,), (other,) = first["sessions"], again["sessions"]
    session = ada.ok("GET", f"/sessions/{one}")
    assert (session["name"], session["tags"], session["run"]) == ("Twice", ["a"], first["id"])
    assert (session["seed"], session["settings"]["potential"]["gain"]) == (first["seed"], 2)
    ours, theirs = exported(ada, {"id": one}), exported(ben, {"id": other})
    assert np.isfinite(ours["potential"]).all()
    assert all(np.array_equal(ours[name], theirs[name]) for name in ("potential", "chemical"))

    rig = ada.ok("GET", "/rigs/multimodal")
    assert (rig["state"], rig["settings"]["potential"]["gain"]) == ("idle", 1)
    assert rig["settings"]["link"]["separation_mm"] == 60

    table = ada.get(f"/runs/{first['id']}/results.csv").content.decode("utf-8-sig")
    (row,) = csv.DictReader(io.StringIO(table))
    assert (row["name"], row["session"]) == ("'=1+1", one)
    assert (
        float(row["rms [V]"]) == first["results"]["rows"][0]["rms"] == pytest.approx(ours["potential"].std())
    )

    ben.refused(404, "GET", f"/runs/{first['id']}")
    ada.ok("PATCH", f"/runs/{first['id']}", {"shared": True})
    assert fresh(ben, first)["sessions"] == [one]
    ben.refused(403, "DELETE", f"/runs/{first['id']}")
    ada.ok("DELETE", f"/runs/{first['id']}")
    assert ada.ok("GET", f"/sessions/{one}")["run"] is None


def test_a_refused_protocol_names_its_step_and_line_and_queues_nothing(ada, ben, root):
    bad = "rig: fm\nsteps:\n  - wait_s: 1\n  - set: {link: {distance_cm: 1}}\n"
    for route in ("/runs", "/protocols/check"):
        problem = ada.refused(422, "POST", route, {"protocol": bad})
        assert (problem["step"], problem["line"], problem["field"]) == (
            "2",
            4,
            "steps.1.set.link.distance_cm",
        )
    replay = {"set": {"source": {"kind": "replay", "file": upload(ben).json()["id"]}}}
    root.ok("PATCH", "/rigs/pattern", {"max_recording_s": 100})
    for protocol, words in (
        ({"rig": "fm", "steps": [{"wait_s": 1}, replay]}, "Step 2: There is no upload"),
        ({"steps": [{"wait_s": 1}]}, "names no rig"),
        ("rig: cage\nsteps: [wait_s: 1]", "Line 1: There is no rig 'cage'"),
        (LONG, "the rig pattern allows 100 s"),
    ):
        assert words in ada.refused(422, "POST", "/runs", {"protocol": protocol})["detail"]
    root.ok("PATCH", "/users/ada", {"quota_bytes": 1000})
    too_large = {"protocol": {"rig": "fm", "steps": [{"record": {"duration_s": 60}}]}}
    assert ada.refused(507, "POST", "/runs", too_large) == ada.refused(
        507, "POST", "/protocols/check", too_large
    )
    assert ada.ok("GET", "/runs")["total"] == 0


def test_runs_and_people_share_one_queue_and_a_runs_lease_is_not_its_owners(lab, ada, ben, root):
    ada.take("pattern")
    run, dropped = submit(ada, LONG), submit(ada, SHORT)
    assert (run["state"], run["position"], dropped["position"]) == ("queued", 1, 2)
    assert "You hold the rig" in run["waiting_for"]
    assert ben.ok("POST", "/rigs/pattern/lease")["position"] == 3
    assert ada.ok("POST", f"/runs/{dropped['id']}/cancel")["state"] == "cancelled"
    ada.ok("DELETE", "/rigs/pattern/lease")

    running = measuring(ada, run)
    assert (running["state"], running["step"], 0 < running["progress"] < 0.1) == ("running", "1.2", True)
    assert ben.ok("GET", "/rigs/pattern")["run"] == {"id": None, "name": None, "owner": "ada"}
    assert "A run of ada's" in ada.refused(409, "POST", "/rigs/pattern/stop")["detail"]
    assert ada.ok("POST", "/rigs/pattern/lease")["position"] == 2
    ada.ok("DELETE", "/rigs/pattern/lease")
    ada.refused(409, "DELETE", f"/runs/{run['id']}")
    for _ in range(20):  # past the longest hold, with Ben waiting all the while
        lab.skip(100)
        assert ben.ok("POST", "/rigs/pattern/lease")["state"] == "queued"

    cancelled = ada.ok("POST", f"/runs/{run['id']}/cancel")
    assert (cancelled["state"], cancelled["reason"]) == ("cancelled", "Cancelled by ada.")
    session = ada.ok("GET", f"/sessions/{cancelled['sessions'][0]}")
    assert (session["state"], "cancelled" in session["reason"]) == ("complete", True)
    assert ben.ok("GET", "/rigs/pattern")["lease"]["state"] == "held"
    assert ada.ok("POST", f"/runs/{run['id']}/cancel")["ended_at"] == cancelled["ended_at"]
    assert endings(root, run) == ["cancelled"]
    assert [each["id"] for each in ada.ok("GET", "/runs", state="cancelled")["items"]] == [
        dropped["id"],
        run["id"],
    ]


def test_an_account_has_only_so_many_runs_waiting_and_loses_them_with_its_role(ada, ben, root):
    ben.take("pattern")
    for _ in range(20):
        submit(ada, SHORT)
    for route in ("/runs", "/protocols/check"):
        assert ada.refused(409, "POST", route, {"protocol": SHORT})["limit"] == 20
    root.ok("PATCH", "/users/ada", {"role": "viewer"})
    assert {run["state"] for run in ada.ok("GET", "/runs")["items"]} == {"failed"}
    assert ben.ok("GET", "/rigs/pattern")["queue"] == []


def test_a_run_fails_when_it_is_evicted_or_its_session_is_stopped_and_the_output_goes_safe(
    make_lab, switches
):
    lab = make_lab(switches.lab_file)
    ada, root = lab.person("ada"), lab.person("root", "admin")
    protocol = {"rig": "bench", "steps": [{"action": "drive"}, *LONG["steps"]]}
    first, second = submit(ada, protocol), submit(ada, protocol)
    (session,) = measuring(ada, first)["sessions"]
    ada.ok("POST", f"/sessions/{session}/stop")
    assert "Step 2.2: Its session was stopped early" in ended(ada, first)["reason"]
    measuring(ada, second)
    assert switches.output == "live"
    root.ok("POST", "/rigs/bench/evict")
    assert (switches.output, fresh(ada, second)["reason"]) == (
        "safe",
        "It lost the rig: an admin took the rig back.",
    )
    switches.set("unplugged")
    assert ended(ada, submit(ada, protocol))["reason"] == "The cable is out. Plug it in."
    assert [endings(root, run) for run in (first, second)] == [["failed"], ["failed"]]


def test_a_booked_run_waits_for_its_slot_and_then_goes_first(lab, ada, ben):
    def book(hours):
        start = datetime.fromtimestamp(lab.now(), UTC) + timedelta(hours=hours)
        slot = {
            "rig": "pattern",
            "start": start.isoformat(),
            "end": (start + timedelta(minutes=30)).isoformat(),
        }
        return ada.ok("POST", "/bookings", slot)["id"]

    booking, given_up = book(1), book(2)
    assert "Book more" in ada.refused(422, "POST", "/runs", {"protocol": LONG, "booking": booking})["detail"]
    ben.refused(422, "POST", "/runs", {"protocol": SHORT, "booking": booking})
    run, other = submit(ada, SHORT, booking=booking), submit(ada, SHORT, booking=given_up)
    ada.ok("DELETE", f"/bookings/{given_up}")
    assert (ended(ada, other)["state"], other["waiting_for"]) == ("cancelled", "Its booking has not begun.")
    lab.skip(3590)
    ben.take("pattern")
    assert fresh(ada, run)["state"] == "queued"
    lab.skip(20)
    assert ended(ada, run)["state"] == "complete"
    assert ben.ok("GET", "/rigs/pattern")["lease"] is None


def test_a_run_that_could_not_end_before_someones_booking_waits_and_says_why(lab, ada, ben):
    def book(person, start_s, end_s):
        at = [datetime.fromtimestamp(now + each, UTC).isoformat() for each in (start_s, end_s)]
        return person.ok("POST", "/bookings", {"rig": "pattern", "start": at[0], "end": at[1]})["id"]

    now = lab.now()
    own, bens = book(ada, 400, 1000), book(ben, 1000, 2000)
    fills_it = {"rig": "pattern", "steps": [{"wait_s": 600}]}
    refusal = ada.refused(422, "POST", "/runs", {"protocol": fills_it, "booking": own})
    assert "ben's booking begins before then" in refusal["detail"]

    long, short = submit(ada, LONG), submit(ada, SHORT)
    assert ended(ada, short)["state"] == "complete"
    long = fresh(ada, long)
    assert (long["state"], "could not end before ben's booking" in long["waiting_for"]) == ("queued", True)
    ben.ok("DELETE", f"/bookings/{bens}")
    until(lambda: fresh(ada, long)["state"] == "running")  # Her own booking is not in its way.


def test_each_run_has_one_final_state_through_a_dead_worker_a_killed_server_and_a_shutdown(tmp_path):
    with ProcessLab(tmp_path) as lab:
        root = lab.person("root", "admin")
        runs = [submit(root, protocol) for protocol in (LONG, LONG, LONG, SHORT)]
        measuring(root, runs[0])
        lab.workers()[0].kill()
        measuring(root, runs[1])
        lab.kill()
        lab.start()
        measuring(root, runs[2])
        lab.restart()
        crashed, killed, shut_down, queued = (ended(root, run) for run in runs)
        assert "process ended unexpectedly" in crashed["reason"]
        assert "server stopped unexpectedly" in killed["reason"]
        assert shut_down["reason"] == "The lab was shut down."
        assert [endings(root, run) for run in runs] == [["failed"]] * 3 + [["complete"]]
        assert killed["results"]["total"] == queued["results"]["total"] == 1
        assert root.ok("GET", f"/sessions/{killed['sessions'][0]}")["state"] == "interrupted"


PORTABLE = """\
name: Bench check
rig: multimodal
seed: 3
pace: fast
steps:
  - set: {chemical: {holding_mv: 600}}
  - record:
      steps:
        - wait_s: 0.3
        - mark: settled
        - measure:
            duration_s: 1
            values:
              eeg: {kind: rms}
              current: {kind: mean, stream: chemical}
              lost: {kind: missing}
"""


def test_one_file_runs_unchanged_on_a_simulated_rig_and_on_an_ni_card(make_lab, tmp_path):
    (file := tmp_path / "check.yaml").write_text(PORTABLE)
    with StandInCard() as card:
        card.port = framed_port(twin_of("multimodal", {"chemical": {"holding_mv": 600}}, seed=3), 8, line=2)
        ada = make_lab(FRAMED.format(address=card.address)).person("ada")
        with ada.script() as lab:
            simulated = lab.run(file)
            options = ("--url", ada.url, "--rig", "bench", "--results", tmp_path / "real.csv")
            command = implantlab("run", file, *options, IMPLANTLAB_TOKEN=ada.token)
            assert (command.returncode, "is a real rig" in command.stderr) == (0, True), command.stderr
            (real,) = lab.runs(rig="bench")
            assert (real.state, real.info["seed"], real.units) == ("complete", None, simulated.units)
            assert f"Session {real.sessions[0].id}" in command.stdout
            assert "eeg [V]" in (tmp_path / "real.csv").read_text(encoding="utf-8-sig")
            for run in (simulated, real):
                (session,), (row,) = run.sessions, run.results
                assert session.info["streams"][0]["n_samples"] == 1270
                assert [(e.label, round(e.time_s, 6)) for e in session.events(kind="marker")] == [
                    ("settled", 0.3)
                ]
                assert (row["lost"], 5e-6 < row["eeg"] < 30e-6) == (0, True)
                assert row["current"] == pytest.approx(17e-12, abs=3e-12)


@pytest.mark.once
def test_the_command_exits_non_zero_for_a_refused_protocol_and_for_a_failed_run(make_lab, switches, tmp_path):
    switches.set("unplugged")
    ada, file = make_lab(switches.lab_file).person("ada"), tmp_path / "trial.yaml"
    for step, words in (
        ("wiat_s: 1", "Step 1, line 3: wiat_s"),
        ("wait_s: 1", "ended as failed. The cable is out"),
    ):
        file.write_text(f"rig: bench\nsteps:\n  - {step}\n")
        command = implantlab("run", file, "--url", ada.url, IMPLANTLAB_TOKEN=ada.token)
        assert (command.returncode, words in command.stderr) == (1, True), command.stderr


def test_settings_that_would_leave_a_rule_deaf_are_refused(ada):
    ada.take("array16")
    ada.ok(
        "PUT",
        "/rigs/array16/rules",
        {"rules": [{"name": "r", "channels": ["ch9"], "when": {"kind": "seizures"}}]},
    )
    problem = ada.refused(409, "PATCH", "/rigs/array16/settings", {"potential": {"channels": [0]}})
    assert "no channel 'ch9'" in problem["detail"]
    ada.ok("PATCH", "/rigs/array16/settings", {"potential": {"channels": [9]}})


def test_a_holders_rules_act_until_the_rig_changes_hands(make_lab, switches):
    lab = make_lab(switches.lab_file)
    ada, ben = lab.person("ada"), lab.person("ben")
    rule = {"name": "high", "lowpass_hz": 100, "when": {"kind": "level", "above": 0}, "action": "drive"}
    rule["refractory_s"] = 0  # It would outlast the stop and the start below.
    ada.refused(409, "PUT", "/rigs/bench/rules", {"rules": [rule]})
    with ada.script() as script, (rig := script.rig("bench")).lease():
        problem = ada.refused(422, "PUT", "/rigs/bench/rules", {"rules": [rule | {"action": "burn"}]})
        assert problem["field"] == "rules.0.action.name"
        with rig.record() as session:
            rig.set_rules([rule])
            until(lambda: switches.output == "live")
        (firing,) = session.events(kind="rule")
        assert (firing.label, firing.data["outcome"], rig.rules[0]["name"]) == ("high", "done", "high")
        rig.stop()
        rig.start()
        until(lambda: switches.output == "live")
    assert (switches.output, ben.ok("GET", "/rigs/bench/rules")) == ("safe", {"rules": []})

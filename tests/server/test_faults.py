"""Outputs go safe and recordings go on while the disk stalls, the database is locked or a process dies."""

import os
import re
import signal
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager
from unittest.mock import patch

import psutil
import pytest
from sqlalchemy import event

from implantlab import open_recording
from tests.labs import IMPLANTLAB, ProcessLab, ThreadLab, until
from tests.server.api.things import exported, is_pattern

STIMULATING = {"name": "stim", "when": {"kind": "level", "above": 0}, "action": "drive", "refractory_s": 1000}
MARKING = {"name": "note", "when": {"kind": "level", "above": 0}, "mark": "up", "refractory_s": 1000}


@pytest.fixture
def lab(make_lab, switches):
    yield make_lab(switches.lab_file)
    switches.clear("disk stalled")


@contextmanager
def impatient(lab):
    """SQLite gives up on a lock after 50 ms, in place of 30 s."""
    waits_ms = [50]

    @event.listens_for(lab.lab.context.db.engine, "checkout")
    def set_timeout(connection, *_):
        connection.execute(f"PRAGMA busy_timeout = {waits_ms[-1]}")

    yield
    waits_ms.append(30_000)


@contextmanager
def locked(lab):
    """In a `ThreadLab`, a lock of a second outlasts every wait for the database many times."""
    with ExitStack() as stack:
        if isinstance(lab, ThreadLab):
            lab.lab.context.db.store_backlog()
            stack.enter_context(impatient(lab))
            stack.enter_context(patch("server.db.database.LOCKED_S", 0.2))
            stack.enter_context(patch("server.db.backlog.STUCK_S", 0.2))
        database = sqlite3.connect(lab.data_dir / "lab.db", isolation_level=None, timeout=60)
        stack.enter_context(closing(database)).execute("BEGIN EXCLUSIVE")
        yield


def rig(person):
    return person.ok("GET", "/rigs/bench")


def driving(person, switches):
    session = person.record("bench")
    person.ok("POST", "/rigs/bench/actions/drive")
    assert (switches.output, rig(person)["outputs"]) == ("live", "driven")
    return session


def restarted(person, switches):
    """Kill the worker, and wait for the next."""
    psutil.Process(pid := switches.pid).kill()
    until(lambda: switches.pid != pid and rig(person)["state"] == "acquiring")


@pytest.mark.parametrize("first", ["/sessions/{session}/stop", "/rigs/bench/stop"])
def test_an_eviction_waits_behind_no_stop_on_a_stalled_disk_and_nothing_is_lost(
    lab, switches, ada, ben, root, first
):
    switches.set("slow disk")
    session = driving(ada, switches)
    ben.post("/rigs/bench/lease")
    switches.set("disk stalled")
    until(lambda: "disk is waited for" in switches)
    written_s = ada.ok("GET", f"/sessions/{session['id']}")["duration_s"]
    with ThreadPoolExecutor(2) as pool:
        waiting = [pool.submit(ada.ok, "POST", first.format(session=session["id"]))]
        until(lambda: lab.lab.controllers["bench"].state.observed.status.closing)
        waiting.append(pool.submit(root.ok, "POST", "/rigs/bench/evict"))
        until(
            lambda: switches.output == "safe" and "being taken from ada" in rig(ben)["lease"]["waiting_for"]
        )
        assert not any(request.done() for request in waiting)
        switches.clear("disk stalled")
    assert all(request.exception() is None for request in waiting)
    session = ada.ok("GET", f"/sessions/{session['id']}")
    assert (session["state"], session["duration_s"] > written_s, rig(ben)["holder"]) == (
        "complete",
        True,
        "ben",
    )
    assert is_pattern(exported(ada, session)["potential"])


@pytest.mark.parametrize("how", ["stop", "evict", "release", "expire"])
def test_outputs_go_safe_with_the_database_locked_and_all_is_stored_afterwards(lab, switches, ada, root, how):
    ada.take("bench")
    ada.ok("POST", "/rigs/bench/start")
    with locked(lab):
        ada.ok("POST", "/rigs/bench/actions/drive")
        assert ada.post("/rigs/bench/lease").status_code == 200
        {
            "stop": lambda: ada.ok("POST", "/rigs/bench/stop"),
            "evict": lambda: root.post("/rigs/bench/evict"),
            "release": lambda: ada.delete("/rigs/bench/lease"),
            "expire": lambda: (lab.skip(121), until(lambda: switches.output == "safe")),
        }[how]()
        assert switches.output == "safe"
        assert ada.post("/rigs/bench/actions/drive").is_error
    until(lambda: rig(ada)["holder"] == ("ada" if how == "stop" else None))
    until(lambda: root.ok("GET", "/audit", action="rig.action")["total"] == 1)


@pytest.mark.parametrize("how", ["POST stop", "POST evict", "DELETE lease"])
def test_outputs_go_safe_while_the_database_cannot_even_be_read(lab, switches, ada, ben, root, how):
    ada.take("bench")
    ada.ok("POST", "/rigs/bench/start")
    ada.ok("POST", "/rigs/bench/actions/drive")
    ben.post("/rigs/bench/lease")
    root.ok("GET", "/me")
    (method, verb), readable = how.split(), threading.Event()
    event.listen(lab.lab.context.db.engine, "checkout", lambda *_: readable.wait(60))
    with ThreadPoolExecutor(2) as pool:
        try:
            members = pool.submit(ben.post, "/rigs/bench/evict")
            assert wait([members], timeout=0.6).not_done
            assert switches.output == "live"
            request = pool.submit((root if verb == "evict" else ada).ok, method, f"/rigs/bench/{verb}")
            until(lambda: switches.output == "safe")
        finally:
            readable.set()
    assert (request.exception(), members.result().status_code) == (None, 403)
    until(lambda: rig(ben)["holder"] == ("ada" if verb == "stop" else "ben"))


def test_a_command_that_was_given_before_a_stop_does_not_undo_it(lab, switches, ada):
    ada.take("bench")
    recordings = lab.lab.recordings
    with ThreadPoolExecutor(1) as pool:
        with lab.lab.context.db.write(), patch.object(recordings, "entry", wraps=recordings.entry) as entry:
            session = pool.submit(ada.post, "/sessions", json={"rig": "bench"})
            until(lambda: entry.called)
            ada.ok("POST", "/rigs/bench/stop")
        assert (session.result().status_code, rig(ada)["state"]) == (409, "idle")
    assert ada.ok("GET", "/sessions")["total"] == 0


def test_a_device_that_failed_while_driven_is_not_called_safe_until_it_is(make_lab, switches, monkeypatch):
    monkeypatch.setattr("server.hosts.local._SAFE_AGAIN_S", 0.3)
    switches.set("holds its level")
    lab = make_lab(switches.lab_file)
    driving(ada := lab.person("ada"), switches)
    switches.set("unplugged")
    until(lambda: rig(ada)["outputs"] == "unknown")
    ada.ok("POST", "/rigs/bench/stop")
    assert (switches.output, rig(ada)["outputs"], rig(ada)["state"]) == ("live", "unknown", "offline")
    lab.restart()
    assert rig(ada)["outputs"] == "unknown"
    until(lambda: "The cable is out" in rig(ada)["problem"])
    switches.clear("unplugged")
    until(lambda: rig(ada)["outputs"] == "safe")
    assert (switches.output, rig(ada)["state"]) == ("safe", "idle")


def test_a_shutdown_waits_for_the_database_to_take_what_a_run_has_measured(lab, ada, caplog):
    steps = [{"repeat": {"times": 1000, "steps": [{"measure": {"duration_s": 0.1}}]}}]
    run = ada.ok("POST", "/runs", {"protocol": {"rig": "pattern", "steps": steps}})
    until(lambda: ada.ok("GET", f"/runs/{run['id']}")["done_s"])
    with ThreadPoolExecutor(1) as pool, locked(lab):
        stored = ada.ok("GET", f"/runs/{run['id']}")["results"]["total"]
        until(lambda: ada.ok("GET", f"/runs/{run['id']}")["done_s"] > 0.1 * stored + 1)
        pool.submit(lab.stop)
        until(lambda: "The lab waits up to" in caplog.text)
    lab.start()
    run = ada.ok("GET", f"/runs/{run['id']}")
    assert (run["reason"], run["results"]["total"] > stored + 8) == ("The lab was shut down.", True)


def test_a_run_and_its_markers_need_no_database_and_its_rows_are_stored_when_that_is_back(lab, switches, ada):
    measuring = {"record": {"steps": [{"repeat": {"times": 5, "steps": [{"measure": {"duration_s": 0.2}}]}}]}}
    steps = [{"record": {"duration_s": 2}}, measuring, {"action": "drive"}]
    run = ada.ok("POST", "/runs", {"protocol": {"rig": "bench", "steps": steps}})
    until(lambda: rig(ada)["state"] == "recording" and lab.lab.controllers["bench"].state.sent is None)
    first = rig(ada)["session"]["id"]
    with locked(lab):
        ada.ok("POST", f"/sessions/{first}/events", {"label": "meanwhile"})
        second = until(
            lambda: (each := rig(ada)["session"]) and each["id"] not in (None, first) and each["id"]
        )
        assert ada.ok("GET", f"/sessions/{first}")["state"] == "complete"
        assert ada.ok("GET", f"/sessions/{second}")["run"] == run["id"]
        until(lambda: rig(ada)["state"] == "idle")
        assert ada.ok("GET", f"/runs/{run['id']}")["results"]["total"] == 0
    until(lambda: ada.ok("GET", f"/runs/{run['id']}")["ended_at"])
    run = ada.ok("GET", f"/runs/{run['id']}")
    assert (run["state"], run["results"]["total"]) == ("complete", 5)
    sessions = [ada.ok("GET", f"/sessions/{each}") for each in run["sessions"]]
    assert [(each["state"], each["duration_s"]) for each in sessions] == [("complete", 2), ("complete", 1)]
    assert [each["label"] for each in ada.ok("GET", f"/sessions/{first}/events")["items"]] == ["meanwhile"]


def test_a_runs_session_that_the_database_never_heard_of_is_entered_at_the_next_start(tmp_path):
    with ProcessLab(tmp_path) as lab:
        ada = lab.person("ada")
        steps = [{"wait_s": 1}, {"record": {"name": "unheard of", "duration_s": 600}}]
        ada.ok("POST", "/runs", {"protocol": {"rig": "pattern", "steps": steps}})
        until(lambda: ada.ok("GET", "/runs")["items"][0]["state"] == "running")
        with locked(lab):
            (journal,) = until(lambda: list(lab.data_dir.glob("recordings/*/*.commits"))[:1])
            until(lambda: open_recording(journal.parent).duration_s)
            lab.kill(with_workers=True)
        lab.start()
        (session,) = ada.ok("GET", "/sessions")["items"]
        assert (session["name"], session["state"], session["duration_s"] > 0) == (
            "unheard of",
            "interrupted",
            True,
        )


def test_thirty_people_at_once_never_compete_for_the_databases_lock(lab):
    crowd = [lab.person(f"student{number}") for number in range(30)]

    def begin(person):
        own = person.ok("POST", "/rigs", {"model": "pattern"})["id"]
        person.take(own, potential={"channels": 2})
        person.ok("POST", "/presets", {"rig": own, "name": "mine"})
        person.ok("DELETE", f"/rigs/{own}/lease")

    with impatient(lab), ThreadPoolExecutor(len(crowd)) as pool:
        list(pool.map(begin, crowd))
    assert lab.person("root", "admin").ok("GET", "/audit", action="rig.settings")["total"] == 30


def test_only_an_accepted_command_of_the_holder_drives_a_restarted_rig(lab, switches, ada, ben):
    ada.take("bench")
    ada.ok("POST", "/rigs/bench/start")
    ada.ok("DELETE", "/rigs/bench/lease")
    ben.take("bench")
    ben.refused(409, "POST", "/rigs/bench/actions/refuse")
    restarted(ben, switches)
    assert rig(ben)["outputs"] == "safe"
    ben.ok("PATCH", "/rigs/bench/settings", {})
    restarted(ben, switches)
    assert rig(ben)["outputs"] == "driven"


def test_rules_that_act_are_disarmed_when_their_session_is_cut_off_and_the_holder_is_told(
    lab, switches, ada, root
):
    session = ada.record("bench")
    ada.ok("PUT", "/rigs/bench/rules", {"rules": [STIMULATING, MARKING]})
    until(lambda: switches.output == "live")
    restarted(ada, switches)
    view = rig(ada)
    assert ada.ended(session)["state"] == "interrupted"
    assert [rule["name"] for rule in ada.ok("GET", "/rigs/bench/rules")["rules"]] == ["note"]
    assert re.search("disarmed 'stim'.* was cut off.* process ended unexpectedly", view["notice"])
    assert root.ok("GET", "/audit", action="rig.disarm")["items"][0]["detail"]["rules"] == ["stim"]

    session = ada.record("bench")
    ada.ok("PUT", "/rigs/bench/rules", {"rules": view["disarmed_rules"]})
    assert (rig(ada)["notice"], rig(ada)["disarmed_rules"]) == (None, [])
    root.ok("POST", f"/sessions/{session['id']}/stop")
    assert "Stopped by root." in rig(ada)["notice"]
    assert switches.output == "safe"  # Its refractory time outlasted the worker.


def test_a_rules_limits_outlast_the_lab(lab, switches, ada):
    ada.record("bench")
    ada.ok("PUT", "/rigs/bench/rules", {"rules": [STIMULATING]})
    until(lambda: switches.output == "live")
    lab.restart()
    ada.ok("PUT", "/rigs/bench/rules", {"rules": [STIMULATING, MARKING]})
    session = ada.record("bench", 0.2)
    assert [
        each["label"] for each in ada.ok("GET", f"/sessions/{session['id']}/events", kind="rule")["items"]
    ] == ["note"]


def test_a_frozen_worker_shows_as_stalled_and_is_replaced(lab, switches, ada, monkeypatch):
    monkeypatch.setattr("server.hosts.child.FROZEN_S", 2.5)
    session = driving(ada, switches)
    psutil.Process(switches.pid).suspend()
    until(lambda: rig(ada)["state"] == "stalled")
    assert "did not answer" in ada.ended(session)["reason"]
    until(lambda: rig(ada)["state"] == "acquiring")


def test_a_driver_that_hangs_cannot_block_a_hand_over(lab, switches, ada, ben, root):
    session = driving(ada, switches)
    ben.post("/rigs/bench/lease")
    switches.set("hung")
    until(lambda: rig(ada)["state"] == "stalled")
    root.ok("POST", "/rigs/bench/evict")
    assert (switches.output, rig(ben)["holder"]) == ("safe", "ben")
    switches.clear("hung")
    assert ada.ended(session)["state"] == "interrupted"
    until(lambda: rig(ben)["state"] == "acquiring")
    assert rig(ben)["outputs"] == "safe"


def test_a_real_rig_that_was_killed_with_its_lab_is_made_safe_at_the_next_start(tmp_path, switches):
    with ProcessLab(tmp_path, switches.lab_file) as lab:
        driving(lab.person("ada"), switches)
        (worker,) = lab.workers()
        worker.suspend()
        lab.kill(with_workers=True)
        assert switches.output == "live"
        lab.start()
        until(lambda: switches.output == "safe" and "open" not in switches)


@pytest.mark.skipif(not hasattr(os, "killpg"), reason="This system has no process groups")
def test_a_lab_under_nohup_outlives_its_terminal(tmp_path, switches):
    with ProcessLab(tmp_path, switches.lab_file, command=["nohup", *IMPLANTLAB]) as lab:
        session = driving(ada := lab.person("ada"), switches)
        os.killpg(lab.process.pid, signal.SIGHUP)
        ada.reach(session, ada.ok("GET", f"/sessions/{session['id']}")["duration_s"] + 1)
        assert (rig(ada)["state"], switches.output) == ("recording", "live")

"""Real kills of the test's own server and workers."""

import os
import signal
import sqlite3
from contextlib import closing

import psutil
import pytest

from implantlab import open_recording
from implantlab.signals import Block
from tests.labs import ProcessLab, until
from tests.server.api.things import exported, is_pattern


@pytest.fixture
def lab(tmp_path, switches):
    with ProcessLab(tmp_path, switches.lab_file) as lab:
        yield lab


def seen_live(person, rig, until_s):
    """Watch until a time, and give the time of the last sample seen."""
    with person.script() as client:
        blocks = (item for item in client.rig(rig).watch(timeout_s=20) if isinstance(item, Block))
        return next(time_s for block in blocks if (time_s := block.times_s[-1]) >= until_s)


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_killing_everything_loses_at_most_a_second_and_the_session_opens_and_exports(lab, ada):
    session = ada.record("pattern")
    marker = ada.ok("POST", f"/sessions/{session['id']}/events", {"label": "before"})
    seen_s = seen_live(ada, "pattern", 1.7)
    lab.kill(with_workers=True)
    lab.start()

    session = ada.ok("GET", f"/sessions/{session['id']}")
    assert (session["state"], session["reason"]) == ("interrupted", "The server stopped unexpectedly.")
    potential = exported(ada, session)["potential"]
    assert is_pattern(potential)
    assert len(potential) >= (seen_s - 1) * 1000
    assert ada.ok("GET", f"/sessions/{session['id']}/events")["items"] == [marker]
    assert ada.ok("GET", "/rigs/pattern")["holder"] == "ada"
    assert ada.record("pattern", 0.1)["state"] == "complete"


def test_a_worker_that_loses_its_server_closes_its_recording_and_frees_the_device(lab, switches, ada):
    session = ada.record("bench")
    ada.ok("POST", "/rigs/bench/actions/drive")
    seen_s = seen_live(ada, "bench", 0.3)
    (worker,) = lab.workers()
    lab.kill()
    until(lambda: gone(worker))
    assert ("open" in switches, switches.output) == (False, "safe")
    recording = open_recording(lab.data_dir / "recordings" / session["id"])
    assert (recording.state, recording.verify()) == ("interrupted", [])
    assert recording.duration_s >= seen_s


def test_a_dead_worker_takes_down_one_session_and_its_rig_comes_back(lab, ada, ben):
    session = ada.record("pattern")
    (worker,) = lab.workers()
    other = ben.record("bench")
    ada.reach(session, 0.2)
    worker.kill()

    session = ada.ended(session)
    assert (session["state"], "ended unexpectedly" in session["reason"]) == ("interrupted", True)
    assert is_pattern(exported(ada, session)["potential"])
    until(lambda: ada.ok("GET", "/rigs/pattern")["state"] == "acquiring")
    assert ben.ok("POST", f"/sessions/{other['id']}/stop")["state"] == "complete"
    assert is_pattern(exported(ben, other)["potential"])


@pytest.mark.skipif(not hasattr(os, "killpg"), reason="This system has no process groups")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", None)])
def test_ctrl_c_or_a_closed_terminal_makes_safe_and_completes_sessions(lab, switches, ada, number):
    session = ada.record("bench")
    ada.ok("POST", "/rigs/bench/actions/drive")
    with ada.socket("bench"):
        seen_s = seen_live(ada, "bench", 0.2)
        # As a terminal or a service manager does it, to the whole group. Impatient people do it twice.
        for _ in range(2):
            os.killpg(lab.process.pid, number)
        assert lab.process.wait(60) == 0
    assert (switches.output, "Traceback" in "".join(lab.output)) == ("safe", False)
    with closing(sqlite3.connect(lab.data_dir / "lab.db")) as database:
        assert database.execute("SELECT state FROM sessions").fetchall() == [("complete",)]
    recording = open_recording(lab.data_dir / "recordings" / session["id"])
    assert (recording.state, recording.duration_s >= seen_s) == ("complete", True)


def test_a_step_of_the_wall_clock_moves_no_sample_or_marker(make_lab, switches):
    lab = make_lab(switches.lab_file)
    ada = lab.person("ada")
    session, marks_s = ada.record("bench"), [0]
    for fault, step_s in (("clock back", -3600), ("clock forward", 7200)):
        switches.set(fault)
        lab.skip(step_s)
        seen_s = seen_live(ada, "bench", marks_s[-1] + 0.3)
        marks_s.append(ada.ok("POST", f"/sessions/{session['id']}/events", {"label": fault})["time_s"])
        assert seen_s - 0.1 < marks_s[-1] < 600
    session = ada.ok("POST", f"/sessions/{session['id']}/stop")
    assert (session["state"], marks_s[-1] <= session["duration_s"] < 600) == ("complete", True)
    lab.skip(-3600)  # Exports expire by the age of their files, whose clock has not moved.
    assert is_pattern(exported(ada, session)["potential"])

"""One server and its agents, in this process."""

import queue
import sqlite3
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

from server.bus import NoAnswer
from server.config import Config
from server.hosts.nats.agent import Agent
from server.hosts.nats.messages import Dispatch, Fetch
from server.worker import messages as m
from tests.labs import implantlab, until
from tests.server.api.things import exported, is_pattern, upload
from tests.server.cluster.agents import pattern_rig
from tests.services import Cable, Nats


@pytest.fixture
def nats(tmp_path):
    with Nats(tmp_path) as server:
        yield server


@pytest.fixture
def backing(nats):
    return {"nats_url": nats.url(), "name": "only"}


@pytest.fixture
def cable(nats):
    with closing(Cable(nats.port)) as relay:
        yield relay


@pytest.fixture
def bench_file(switches, tmp_path, monkeypatch):
    """The faulty rig, with its driver installed as a package would install it."""
    package = tmp_path / "site" / "faulty-1.dist-info"
    package.mkdir(parents=True)
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: faulty\nVersion: 1\n")
    (package / "entry_points.txt").write_text(
        "[implantlab.drivers]\nfaulty = tests.server.faulty:FaultyDriver\n"
    )
    monkeypatch.syspath_prepend(package.parent)
    return switches.lab_file.replace("tests.server.faulty:FaultyDriver", "faulty")


@pytest.fixture
def join(nats, cable, tmp_path):
    """Starts an agent, whose network is the `cable`."""
    with ExitStack() as stack:

        def start(lab_file="", user="bench-1", **options):
            (path := tmp_path / f"{user}.toml").write_text(lab_file)
            url = nats.url(user, port=cable.port)
            agent = stack.enter_context(
                closing(Agent(Config(config=path, data_dir=tmp_path / "pc", nats_url=url, **options)))
            )
            stack.callback(agent.stop_rigs)
            stack.callback(cable.plug_in)
            assert agent.heartbeat.accepted.wait(30)
            return agent

        yield start


def test_an_agent_cannot_take_over_or_speak_for_anothers_rig(lab, nats, join, ada, root, switches):
    join(pattern_rig("one"))
    second = join(pattern_rig("one") + pattern_rig("two") + switches.lab_file, "bench-2")
    assert {rig["id"]: rig["host"] for rig in ada.ok("GET", "/rigs")[5:]} == {
        "one": "bench-1",
        "two": "bench-2",
    }
    taken, not_installed = next(
        host["notices"] for host in root.ok("GET", "/hosts") if host["name"] == "bench-2"
    )
    assert ("another rig with the id 'one'" in taken, "entry point" in not_installed) == (True, True)

    session = ada.record("one")
    reports = second.endpoint.reports
    reports.send("one", m.Died(cause="So says another agent."))
    reports.send("one", m.Recorded(session=session["id"], state="failed"))
    until(lambda: lab.lab.cluster.host.registry.peers["agent.bench-2"].read == reports.number)
    for subject in ("to.agent.bench-1.files", "from.agent.bench-1.beat", "to.server.only.http"):
        with pytest.raises(NoAnswer):
            second.bus.request(subject, Fetch(folder=session["id"]).model_dump_json().encode(), timeout_s=0.2)
    assert (Path(nats._folder) / "nats.log").read_text().count("Publish Violation") == 3
    assert ada.ok("GET", "/rigs/one")["state"] == "recording"
    assert ada.ok("POST", f"/sessions/{session['id']}/stop")["state"] == "complete"


def test_the_rig_itself_refuses_an_old_holder_an_old_leader_and_a_late_command(
    lab, join, bench_file, switches, ada, ben
):
    agent, cluster = join(bench_file), lab.lab.cluster
    ada.take("bench")
    ada.ok("POST", "/rigs/bench/start")
    adas = lab.lab.controllers["bench"].state.wanted.epoch
    ada.ok("DELETE", "/rigs/bench/lease")
    ben.take("bench")
    ben.ok("PATCH", "/rigs/bench/settings", {})
    reports = queue.Queue()
    agent.endpoint.reports.send = lambda _, report: isinstance(report, m.Answer) and reports.put(report)

    def drive(epoch=adas + 1, **changes):
        beat = cluster.host.registry.peers["agent.bench-1"].beat
        fields = {"term": cluster.leadership.term, "life": beat.life, "beat": beat.number, "rig": "bench"}
        grant, command = m.Grant(hold_s=60, keep_s=None), m.Act(name="drive", parameters={})
        order = m.Order(id=7, epoch=epoch, grant=grant, command=command)
        cluster.bus.request(
            "to.agent.bench-1.command", Dispatch(**fields | changes, order=order).model_dump_json().encode()
        )
        return reports.get(timeout=30).status, switches.output

    assert [drive(epoch=adas), drive(term=0), drive(beat=-20)] == [
        (409, "safe"),
        (409, "safe"),
        (503, "safe"),
    ]
    assert drive() == (200, "live")
    del agent.endpoint.reports.send


def test_a_rig_that_is_cut_off_goes_safe_as_its_lease_runs_out(make_lab, join, cable, bench_file, switches):
    lab = make_lab(lease_s=4)
    ada = lab.person("ada")
    join(bench_file)
    ada.ok("POST", "/rigs/bench/lease")
    ada.ok("POST", "/rigs/bench/start")
    ada.ok("POST", "/rigs/bench/lease")
    renewed_at = time.monotonic()
    ada.ok("POST", "/rigs/bench/actions/drive")
    cable.pull()
    until(lambda: switches.output == "safe")
    assert time.monotonic() - renewed_at > 2.5
    assert "open" in switches


def test_a_hand_over_while_cut_off_is_caught_up_with_and_the_session_arrives_whole(
    lab, join, cable, bench_file, switches, ada, ben, root
):
    agent = join(bench_file)
    session = ada.record("bench")
    ada.ok("POST", "/rigs/bench/actions/drive")
    ben.post("/rigs/bench/lease")
    cable.pull()
    root.ok("POST", "/rigs/bench/evict")
    provisional = ada.ok("GET", f"/sessions/{session['id']}")
    assert (provisional["state"], "out of reach" in provisional["reason"]) == ("interrupted", True)
    assert ben.ok("GET", "/rigs/bench")["holder"] == "ben"
    ben.refused(503, "POST", "/rigs/bench/actions/drive")

    cable.plug_in()
    until(lambda: ada.ok("GET", f"/sessions/{session['id']}")["state"] == "complete")
    assert switches.output == "safe"
    potential = exported(ada, session)["potential"]
    assert (is_pattern(potential), len(potential) > 1000 * provisional["duration_s"] + 2000) == (True, True)
    until(lambda: not agent.spool.sessions())


def test_rules_keep_their_limits_while_cut_off(lab, join, cable, ada):
    join(pattern_rig("one"))
    ada.take("one", potential={"channels": 1, "rate_hz": 300_000})
    rule = {
        "name": "ramp",
        "when": {"kind": "level", "above": 0.015},
        "refractory_s": 0.5,
        "max_per_minute": 4,
    }
    session = ada.record("one")
    ada.ok("PUT", "/rigs/one/rules", {"rules": [rule]})
    cable.pull()
    time.sleep(3)
    cable.plug_in()
    ada.reach(session, 3.5)
    events = ada.ok("GET", f"/sessions/{session['id']}/events", kind="rule")["items"]
    assert len(events) == 4
    assert np.diff([event["time_s"] for event in events]).min() >= 0.49


def test_a_copy_that_was_damaged_on_its_way_is_fetched_again_with_its_markers_kept(lab, join, ada):
    agent = join(pattern_rig("one"))
    ada.take("one", potential={"channels": 64, "rate_hz": 30_000})
    session = ada.record("one")
    ada.ok("POST", f"/sessions/{session['id']}/events", {"label": "kept"})
    ada.reach(session, 0.4)
    largest = max(
        (lab.data_dir / "recordings" / session["id"]).iterdir(), key=lambda path: path.stat().st_size
    )
    with largest.open("r+b") as file:
        file.write(b"\xff" * 8)
    ada.ok("POST", f"/sessions/{session['id']}/stop")
    until(lambda: not agent.spool.sessions())
    assert ada.ok("GET", f"/sessions/{session['id']}/verify")["intact"]
    assert is_pattern(exported(ada, session)["potential"])
    assert [event["label"] for event in ada.ok("GET", f"/sessions/{session['id']}/events")["items"]] == [
        "kept"
    ]


def test_an_agent_takes_simulated_rigs_up_to_its_number_and_gets_only_the_files_that_they_replay(
    lab, join, ada
):
    agent = join(simulators=1)
    played, other = (upload(ada).json()["id"] for _ in range(2))
    ada.take("multimodal", source={"kind": "replay", "file": played})
    session = ada.record("multimodal", 1)
    ada.record("pattern")
    assert [ada.ok("GET", f"/rigs/{rig}")["host"] for rig in ("multimodal", "pattern")] == ["bench-1", "only"]
    assert np.std(exported(ada, session)["potential"]) == pytest.approx(1e-4 / np.sqrt(2), rel=0.05)
    with pytest.raises(NoAnswer):
        agent.bus.request(
            "from.agent.bench-1.files", Fetch(folder=other).model_dump_json().encode(), timeout_s=0.3
        )


def test_an_agents_reports_are_checked_before_the_lab_acts_on_them(lab, join, ada):
    reports = join(pattern_rig("one")).endpoint.reports
    ada.record("one")
    reports.send("one", m.Status(state="stalled", streams=[{"name": "potential", "dtype": "nope"}]))
    reports.send("one", m.Disarmed(names=[], reason=""))
    until(lambda: lab.lab.cluster.host.registry.peers["agent.bench-1"].read >= reports.number)
    assert ada.ok("GET", "/rigs")[-1]["state"] == "recording"
    details = {"name": "a", "notes": "", "tags": []}
    assert m.SessionWanted(run="r", details=details | {"id": ".."}, duration_s=1).details == details


def test_a_session_waits_for_an_agent_that_was_started_with_the_wrong_folder(lab, nats, cable, tmp_path, ada):
    (tmp_path / "lab.toml").write_text(pattern_rig("one"))

    @contextmanager
    def agent(folder):
        url = nats.url("bench-1", port=cable.port)
        with closing(
            Agent(Config(config=tmp_path / "lab.toml", data_dir=tmp_path / folder, nats_url=url))
        ) as running:
            assert running.heartbeat.accepted.wait(30)
            yield running
            running.stop_rigs()

    with agent("right") as first:
        session = ada.record("one")
        path = f"/sessions/{session['id']}"
        first.heartbeat.close()  # So that it leaves before the lab has seen the end.
    with agent("wrong"):
        until(lambda: "does not have it" in (ada.ok("GET", path)["reason"] or ""))
    with agent("right") as last:
        until(lambda: not last.spool.sessions())
        assert ada.ok("GET", path)["state"] == "complete"


def test_an_agent_goes_on_obeying_a_lab_whose_database_was_restored(lab, join, ada):
    join(pattern_rig("one"))
    ada.record("one", 0.1)
    lab.stop()
    with closing(sqlite3.connect(lab.data_dir / "lab.db")) as database:
        database.executescript("UPDATE leader SET term = 1; UPDATE rigs SET epoch = 1")
    lab.start()
    assert ada.record("one", 0.1)["state"] == "complete"


def test_the_rig_of_an_agent_that_has_left_is_offline_and_an_admin_can_remove_it(lab, join, ada, root):
    agent = join(pattern_rig("one"))
    root.refused(403, "DELETE", "/rigs/one")
    agent.heartbeat.close()
    until(lambda: ada.ok("GET", "/rigs/one")["state"] == "offline")
    ada.take("one")
    assert "bench-1" in ada.refused(503, "POST", "/sessions", {"rig": "one"})["detail"]
    assert ada.ok("GET", "/sessions")["total"] == 0
    ada.refused(403, "DELETE", "/rigs/one")
    run = ada.ok("POST", "/runs", {"protocol": {"name": "waits", "rig": "one", "steps": [{"wait_s": 1}]}})
    ada.ok("DELETE", "/rigs/one/lease")
    lab.lab.execution._serve("one")
    assert ada.ok("GET", f"/runs/{run['id']}")["state"] == "queued"
    ada.ok("POST", f"/runs/{run['id']}/cancel")
    root.ok("DELETE", "/rigs/one")


def test_a_wrong_password_or_an_untrusted_certificate_gets_one_line(tmp_path):
    with Nats(tmp_path, tls=True) as nats:
        for url, variables, words in (
            (
                nats.url("bench-1").replace("BENCH", "WRONG"),
                {"IMPLANTLAB_NATS_CA_FILE": nats.certificate},
                "Authorization",
            ),
            (nats.url("bench-1"), {}, "certificate"),
        ):
            result = implantlab(
                "agent", "--simulators", 1, "--data-dir", tmp_path, IMPLANTLAB_NATS_URL=url, **variables
            )
            (line,) = result.stderr.splitlines()
            assert (result.returncode, words in line, "_PASSWORD" in line) == (1, True, False)


def test_a_session_on_an_agent_resumes_there_or_is_closed_there_with_its_excerpts(lab, join, ada):
    agent = join(pattern_rig("one"))
    ada.take("one")
    rule = {
        "name": "up",
        "when": {"kind": "level", "above": 0.0005},
        "excerpt": {"pre_s": 0.1, "post_s": 600},
    }
    ada.ok("PUT", "/rigs/one/rules", {"rules": [rule | {"channels": [0]}]})
    session = ada.ok("POST", "/sessions", {"rig": "one", "resume": True})
    route = f"/sessions/{session['id']}"
    (excerpt,) = until(lambda: ada.ok("GET", "/sessions", tag="excerpt")["items"])
    ada.reach(excerpt, 0.1)
    agent.endpoint._local._children["one"]._place[0].kill()
    until(lambda: [gap["cause"] for gap in ada.ok("GET", f"{route}/gaps")["items"]] == ["rig crashed"])
    assert (ada.ended(excerpt)["state"], ada.ok("GET", route)["state"]) == ("interrupted", "recording")

    agent.endpoint._local.close("It is being upgraded.")
    until(lambda: ada.ok("GET", "/rigs/one")["session"]["interrupted"])
    assert ada.ok("POST", f"{route}/stop")["state"] == "interrupted"
    assert ada.ok("GET", f"{route}/verify")["intact"]

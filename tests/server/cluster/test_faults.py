"""Two servers and two agents, each a real process, recording while things break."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

from tests.labs import ProcessLab, until
from tests.server.api.things import is_pattern
from tests.server.cluster.agents import AgentProcess, pattern_rig
from tests.services import Cable, Nats

RIGS = ("one", "two")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, postgres):
    folder = tmp_path_factory.mktemp("cluster")
    with ExitStack() as stack:
        nats = stack.enter_context(Nats(folder, tls=True))
        cable = stack.enter_context(closing(Cable(nats.port)))
        trust = {"IMPLANTLAB_NATS_CA_FILE": nats.certificate}
        options = {"IMPLANTLAB_DATABASE_URL": stack.enter_context(postgres.database()), **trust}
        servers = {
            name: ProcessLab(folder, IMPLANTLAB_NAME=name, IMPLANTLAB_NATS_URL=nats.url(), **options)
            for name in ("a", "b")
        }
        urls = [nats.url("bench-1"), nats.url("bench-2", port=cable.port)]
        agents = [
            stack.enter_context(AgentProcess(folder / rig, url, pattern_rig(rig), **trust))
            for rig, url in zip(RIGS, urls, strict=True)
        ]
        # Together, on an empty database, so that both want to migrate it.
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(stack.enter_context, servers.values()))
        for agent in agents:
            agent.joined()
        people = {
            name: {
                who: server.person(who, role)
                for who, role in (("ada", "member"), ("ben", "member"), ("root", "admin"))
            }
            for name, server in servers.items()
        }
        yield SimpleNamespace(nats=nats, cable=cable, servers=servers, agents=agents, people=people)
        said = "".join([*servers["a"].output, *servers["b"].output, *(agent.output for agent in agents)])
    assert "Traceback" not in said, said
    assert "_PASSWORD" not in said


def patiently(person, method, path, body=None):
    """A request that is safe to repeat, through a fail-over."""

    def attempt():
        try:
            response = person.request(method, path, json=body)
        except httpx.TransportError:
            return None
        return [response] if response.status_code != 503 else None

    (response,) = until(attempt, 90)
    assert response.is_success, response.text
    return response.json() if response.content else None


def roles(cluster):
    """The names of the leading server and of the other."""
    hosts = patiently(cluster.people["a"]["root"], "GET", "/hosts")
    (leader,) = (host["name"] for host in hosts if host["leading"])
    return leader, "b" if leader == "a" else "a"


def recorded(person, session):
    with person.script() as client:
        return np.concatenate(
            [block.values for block in client.session(session["id"]).blocks(channels=["ch0"])]
        )


@contextmanager
def recording_unharmed(cluster):
    """Both agents record for ada through the other server, while ben keeps asking both servers for the rigs.

    Afterwards each session must be complete with every sample, and ben must never have held a rig.
    """
    ada = cluster.people[roles(cluster)[1]]["ada"]
    began, sessions = time.monotonic(), []
    for rig in RIGS:
        until(lambda rig=rig: patiently(ada, "GET", f"/rigs/{rig}")["state"] != "offline", 60)
        sessions.append(ada.record(rig))
    began, done, statuses = time.monotonic(), threading.Event(), set()

    def covet(ben):
        for _ in range(2000):
            if done.wait(0.3):
                return
            for rig in RIGS:
                try:
                    statuses.add(ben.post(f"/rigs/{rig}/lease").status_code)
                except httpx.TransportError:
                    continue

    with ThreadPoolExecutor(2) as pool:
        rivals = [pool.submit(covet, people["ben"]) for people in cluster.people.values()]
        try:
            yield ada, sessions
            lasted_s = time.monotonic() - began
            for session, rig in zip(sessions, RIGS, strict=True):
                until(lambda rig=rig: patiently(ada, "GET", f"/rigs/{rig}")["state"] == "recording", 60)
                assert patiently(ada, "GET", f"/rigs/{rig}")["holder"] == "ada"
                ada.reach(session, lasted_s)
        finally:
            done.set()
    assert [rival.result() for rival in rivals] == [None, None]
    assert 202 in statuses
    assert statuses <= {202, 503}

    for session, rig in zip(sessions, RIGS, strict=True):
        ended = patiently(ada, "POST", f"/sessions/{session['id']}/stop")
        assert (ended["state"], ended["reason"]) == ("complete", None)
        values = recorded(ada, session)
        assert is_pattern(values)
        assert len(values) == round(ended["duration_s"] * 1000) >= lasted_s * 1000
        patiently(cluster.people["a"]["ben"], "DELETE", f"/rigs/{rig}/lease")
    until(lambda: not any(agent.recordings() for agent in cluster.agents))


@contextmanager
def watching(person, rig):
    """Gives a function that waits for a newer block. Every sample seen must be the pattern's."""
    with person.script() as client, closing(client.rig(rig).stream(timeout_s=90)) as stream:
        first, began = next(stream), time.monotonic()

        def catch_up():
            present = first.start + (time.monotonic() - began) * 1000
            for block in stream:
                assert block.counts[0, 0] == block.start % 30000
                if block.start > present:
                    return

        yield catch_up


def test_killing_the_leading_server(cluster):
    leader, other = roles(cluster)
    with (
        recording_unharmed(cluster) as (ada, sessions),
        watching(cluster.people[leader]["ada"], "one") as catch_up,
    ):
        until(lambda: ada.ok("GET", "/rigs/one")["queue"] == ["ben"])
        cluster.servers[leader].kill(with_workers=True)
        assert patiently(ada, "GET", "/rigs/one")["queue"] == ["ben"]
        patiently(ada, "POST", f"/sessions/{sessions[0]['id']}/events", {"label": "under the next leader"})
        cluster.servers[leader].start()
        catch_up()
        assert roles(cluster) == (other, leader)


def test_restarting_nats(cluster):
    with recording_unharmed(cluster) as (ada, _), watching(ada, "one") as catch_up:
        until(lambda: ada.ok("GET", "/rigs/one")["queue"] == ["ben"])
        cluster.nats.kill()
        time.sleep(1)
        cluster.nats.start()
        catch_up()


def test_restarting_postgresql(cluster, postgres):
    with recording_unharmed(cluster) as (ada, _), watching(ada, "one") as catch_up:
        until(lambda: ada.ok("GET", "/rigs/one")["queue"] == ["ben"])
        postgres.stop()
        assert "storage" in ada.refused(503, "GET", "/sessions")["detail"]
        catch_up()
        postgres.start()


def test_cutting_an_agent_off_until_its_connection_is_lost(cluster):
    with recording_unharmed(cluster) as (ada, _), watching(ada, "two") as catch_up:
        losses = cluster.agents[1].output.count("was lost")
        cluster.cable.pull()
        until(lambda: ada.ok("GET", "/rigs/two")["state"] == "offline")
        assert "agent bench-2" in ada.refused(503, "PATCH", "/rigs/two/settings", {})["detail"]
        # By then every timeout on either side has passed.
        until(lambda: cluster.agents[1].output.count("was lost") > losses)
        cluster.cable.plug_in()
        catch_up()


def test_a_run_outlives_its_leader(cluster):
    leader, other = roles(cluster)
    ada = cluster.people[other]["ada"]
    patiently(ada, "DELETE", "/rigs/one/lease")
    step = {"record": {"steps": [{"wait_s": 1.5}]}}
    run = ada.ok("POST", "/runs", {"protocol": {"name": "three", "rig": "one", "steps": [step] * 3}})
    until(lambda: ada.ok("GET", f"/runs/{run['id']}")["sessions"])
    cluster.servers[leader].kill(with_workers=True)
    cluster.servers[leader].start()
    until(lambda: patiently(ada, "GET", f"/runs/{run['id']}")["state"] != "running", 90)
    run = ada.ok("GET", f"/runs/{run['id']}")
    assert (run["state"], run["reason"]) == ("complete", None)
    assert [len(recorded(ada, {"id": session})) for session in run["sessions"]] == [1500] * 3


def test_killing_an_agent_loses_at_most_a_second(cluster):
    ada, agent = cluster.people["a"]["ada"], cluster.agents[0]
    ada.take("one")
    ada.ok("POST", "/rigs/one/stop")
    session = ada.record("one")
    with ada.script() as client:
        seen = next(block.stop for block in client.rig("one").stream(timeout_s=30) if block.stop > 1700)
        agent.kill()
    agent.start()
    session = ada.ended(session)
    assert (session["state"], session["reason"]) == ("interrupted", "The rig's agent stopped unexpectedly.")
    values = recorded(ada, session)
    assert is_pattern(values)
    assert len(values) >= seen - 1000
    until(lambda: ada.ok("GET", "/rigs/one")["state"] == "acquiring")


def test_simulated_rigs_are_spread_over_the_servers_and_move_when_theirs_dies(cluster):
    leader, other = roles(cluster)
    ada = cluster.people[leader]["ada"]
    sessions = {
        rig: ada.record(rig) for rig in ("pattern", ada.ok("POST", "/rigs", {"model": "pattern"})["id"])
    }
    by_host = {ada.ok("GET", f"/rigs/{rig}")["host"]: rig for rig in sessions}
    assert [len(server.workers()) for server in cluster.servers.values()] == [1, 1]

    export = cluster.people[other]["ada"].ok(
        "POST", "/exports", {"session": sessions["pattern"]["id"], "format": "npz"}
    )
    until(lambda: ada.ok("GET", f"/exports/{export['id']}")["state"] == "complete", 60)
    assert ada.get(f"/exports/{export['id']}/file").content.startswith(b"PK")
    with cluster.people[other]["ben"].socket("pattern"):
        until(lambda: ada.ok("GET", "/rigs/pattern")["watchers"] == ["ben"])

    cluster.servers[other].kill(with_workers=True)
    lost = ada.ended(sessions[by_host[other]])
    assert (lost["state"], is_pattern(recorded(ada, lost))) == ("interrupted", True)
    until(lambda: ada.ok("GET", f"/rigs/{by_host[other]}")["state"] == "acquiring")
    assert ada.ok("GET", f"/rigs/{by_host[other]}")["host"] == leader
    assert ada.ok("GET", f"/rigs/{by_host[leader]}")["state"] == "recording"
    cluster.servers[other].start()

from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import text
from sqlalchemy.exc import IntegrityError
from websockets.exceptions import ConnectionClosed

from tests.labs import PASSWORD, until


@pytest.fixture
def lab(make_lab, switches):
    return make_lab(switches.lab_file)


def holder(person, rig="bench"):
    return person.ok("GET", f"/rigs/{rig}")["holder"]


def drive(person):
    person.take("bench")
    person.ok("POST", "/rigs/bench/start")
    person.ok("POST", "/rigs/bench/actions/drive")


def test_statuses_tell_held_renewed_and_queued(ada, ben):
    statuses = [person.post("/rigs/fm/lease").status_code for person in (ada, ada, ben, ben)]
    assert statuses == [201, 200, 202, 202]
    assert ben.ok("GET", "/rigs/fm")["lease"]["waiting_for"] == "ada holds the rig."
    assert ada.delete("/rigs/fm/lease").status_code == 204
    assert holder(ada, "fm") == "ben"


def test_a_crowd_gets_one_holder_and_a_queue_that_survives_a_restart(lab):
    crowd = [lab.person(f"student{number}") for number in range(20)]
    with ThreadPoolExecutor(len(crowd)) as pool:
        responses = list(pool.map(lambda person: person.post("/rigs/fm/lease"), crowd))
    assert sorted(response.status_code for response in responses) == [201] + [202] * 19
    by_place = dict(sorted((r.json()["position"], p.name) for r, p in zip(responses, crowd, strict=True)))
    assert list(by_place) == list(range(20))

    lab.stop()
    lab.skip(600)  # Past every lease, and within the longest hold.
    lab.start()
    rig = crowd[0].ok("GET", "/rigs/fm")
    assert [rig["holder"], *rig["queue"]] == list(by_place.values())


def test_the_database_itself_refuses_a_second_holder(lab, ada, ben):
    ada.take("fm")
    ben.post("/rigs/fm/lease")
    with pytest.raises(IntegrityError), lab.lab.context.db.write() as tx:
        tx.execute(text("UPDATE leases SET granted_at = 1"))


def test_a_dead_scripts_lease_expires_its_outputs_go_safe_and_its_late_calls_touch_nothing(
    lab, switches, ada, ben
):
    drive(ada)
    old = ada.ok("GET", "/rigs/bench")["lease"]["id"]
    lab.skip(100)
    ben.post("/rigs/bench/lease")
    assert (holder(ben), switches.output) == ("ada", "live")
    lab.skip(21)
    until(lambda: holder(ben) == "ben")
    assert switches.output == "safe"

    ben.ok("POST", "/rigs/bench/actions/drive")
    ada.ok("DELETE", "/rigs/bench/lease")
    assert "not renewed" in ada.refused(409, "POST", "/rigs/bench/lease", lease=old)["detail"]
    assert "not renewed" in ada.refused(409, "POST", "/rigs/bench/stop")["detail"]
    assert (holder(ben), switches.output) == ("ben", "live")


def test_a_late_release_does_not_end_the_same_persons_next_lease(ada):
    old = ada.take("fm")["id"]
    ada.ok("DELETE", "/rigs/fm/lease")
    ada.take("fm")
    ada.ok("DELETE", "/rigs/fm/lease", lease=old)
    assert holder(ada, "fm") == "ada"


def test_eviction_completes_the_session_and_refuses_further_commands(switches, ada, ben, root):
    drive(ada)
    session = ada.record("bench")
    ben.post("/rigs/bench/lease")
    root.ok("POST", "/rigs/bench/evict")
    assert (holder(ben), switches.output) == ("ben", "safe")
    assert "an admin took" in ada.refused(409, "POST", "/rigs/bench/actions/drive")["detail"]
    session = ada.ok("GET", f"/sessions/{session['id']}")
    assert session["state"] == "complete"
    assert "an admin took" in session["reason"]


@pytest.mark.parametrize("loss", ["revoked", "disabled", "expired", "rig deleted", "demoted"])
def test_lost_access_closes_its_sockets_and_no_others(lab, ada, ben, root, loss):
    token = ada.ok("POST", "/tokens", {"name": "viewer", "expires_in_days": 1})
    rig = ada.ok("POST", "/rigs", {"model": "pattern"})["id"]
    watcher = lab.person("second admin", "admin") if loss == "demoted" else lab.stranger()
    watcher.token = watcher.token or token["token"]
    with watcher.socket(rig) as socket, ben.socket("pattern") as bystander:
        socket.recv(10)
        {
            "revoked": lambda: ada.ok("DELETE", f"/tokens/{token['id']}"),
            "disabled": lambda: root.ok("PATCH", "/users/ada", {"disabled": True}),
            "expired": lambda: lab.skip(86401),
            "rig deleted": lambda: ada.ok("DELETE", f"/rigs/{rig}"),
            "demoted": lambda: root.ok("PATCH", "/users/second admin", {"role": "member"}),
        }[loss]()
        with pytest.raises(ConnectionClosed) as closed:
            [socket.recv(10) for _ in range(5)]
        assert closed.value.rcvd.code == 4401
        assert bystander.ping().wait(10)


def test_waiters_keep_their_place_and_see_why_while_a_rig_is_offline(lab, switches, ada, ben):
    drive(ada)
    cy = lab.person("cy")
    for person in (ben, cy):
        person.post("/rigs/bench/lease")
    switches.set("unplugged")
    until(lambda: cy.ok("GET", "/rigs/bench")["state"] == "offline")
    lease = cy.ok("POST", "/rigs/bench/lease")
    assert lease["position"] == 2
    assert "The cable is out" in lease["waiting_for"]
    ada.refused(503, "POST", "/rigs/bench/actions/drive")
    assert switches.output == "safe"


def test_the_longest_hold_counts_only_while_others_wait(lab, ada, ben, root):
    root.ok("PATCH", "/rigs/fm", {"max_hold_s": 60})
    ada.take("fm")
    lab.skip(100)
    assert ada.post("/rigs/fm/lease").status_code == 200
    assert ada.ok("GET", "/rigs/fm")["hold_ends"] is None
    ben.post("/rigs/fm/lease")
    assert ada.ok("GET", "/rigs/fm")["hold_ends"]["why"] == "time limit"
    lab.skip(61)
    until(lambda: holder(ada, "fm") == "ben")


def test_a_recording_keeps_the_rig_for_its_absent_owner_up_to_the_rigs_limit(lab, ada, ben, root):
    root.ok("PATCH", "/rigs/pattern", {"max_recording_s": 7 * 86400})
    session = ada.record("pattern", name="a week")
    lab.skip(6 * 86400)
    assert ben.ok("POST", "/rigs/pattern/lease")["waiting_for"] == "ada is recording on the rig."
    rig = ben.ok("GET", "/rigs/pattern")
    assert (rig["state"], rig["holder"], rig["hold_ends"]["why"]) == ("recording", "ada", "recording limit")
    assert (rig["session"]["unattended"], rig["session"]["name"]) == (True, None)

    lab.skip(86400)
    session = ada.ended(session)
    assert session["state"] == "complete"
    assert "longest recording" in session["reason"]
    until(lambda: holder(ben, "pattern") is None)


def test_a_session_of_exactly_the_longest_recording_is_complete(ada, root):
    root.ok("PATCH", "/rigs/pattern", {"max_recording_s": 1})
    session = ada.record("pattern", 1)
    assert (session["state"], session["reason"], session["duration_s"]) == ("complete", None, 1)


def test_a_lease_stands_until_each_program_that_took_it_has_released_it(lab):
    ada, browser = lab.person("ada", password=PASSWORD), lab.stranger()
    browser.ok("POST", "/auth/login", {"name": "ada", "password": PASSWORD})
    lease, rules = browser.take("pattern")["id"], [{"name": "r", "when": {"kind": "level", "above": 1}}]
    browser.ok("PUT", "/rigs/pattern/rules", {"rules": rules})
    with ada.script() as first, ada.script() as second:
        with first.rig("pattern").lease():
            pass
        ada.take("pattern")
        for _ in range(2):
            ada.ok("DELETE", "/rigs/pattern/lease")
        assert browser.ok("POST", "/rigs/pattern/lease", lease=lease)["state"] == "held"
        assert len(browser.ok("GET", "/rigs/pattern/rules")["rules"]) == 1
        with second.rig("pattern").lease():
            lab.restart()
            browser.ok("POST", "/rigs/pattern/lease", lease=lease)
        assert holder(ada, "pattern") == "ada"
        browser.ok("DELETE", "/rigs/pattern/lease")

        with first.rig("pattern").lease():
            # An open page keeps up whatever lease it finds, which does not make the lease its own.
            browser.ok("POST", "/rigs/pattern/lease", lease=ada.ok("GET", "/rigs/pattern")["lease"]["id"])
            with second.rig("pattern").lease():
                pass
            assert holder(ada, "pattern") == "ada"
        assert holder(ada, "pattern") is None


def test_releasing_while_recording_hands_over_when_the_session_ends(ada, ben):
    session = ada.record("pattern")
    ada.ok("DELETE", "/rigs/pattern/lease")
    assert ben.post("/rigs/pattern/lease").status_code == 202
    assert ada.ok("GET", "/rigs/pattern")["state"] == "recording"
    ada.ok("POST", f"/sessions/{session['id']}/stop")
    assert holder(ben, "pattern") == "ben"


def test_watchers_are_named_and_told_of_changes(ada, ben):
    with ben.socket("fm") as socket:
        socket.recv(10)
        assert ada.ok("GET", "/rigs/fm")["watchers"] == ["ben"]
        ada.take("fm")
        assert any(b'"changed"' in socket.recv(10) for _ in range(5))
    until(lambda: not ada.ok("GET", "/rigs/fm")["watchers"])

import numpy as np
import pytest

from implantlab.signals import Gap
from tests.labs import until
from tests.server.api.things import exported


def test_a_new_lab_has_five_idle_simulated_rigs(ada):
    rigs = ada.ok("GET", "/rigs")
    assert [rig["id"] for rig in rigs] == ["multimodal", "array16", "winer7", "fm", "pattern"]
    assert {(rig["state"], rig["holder"], rig["simulated"]) for rig in rigs} == {("idle", None, True)}
    assert [stream["name"] for stream in rigs[0]["streams"]] == ["potential", "chemical", "link"]
    assert "add_bolus" in ada.ok("GET", "/rigs/multimodal/schema")["actions"]


def test_only_the_holder_commands_and_is_named_to_the_others(ada, ben):
    ben.refused(409, "POST", "/rigs/pattern/start")
    ada.take("pattern")
    assert ben.refused(409, "PATCH", "/rigs/pattern/settings", {})["holder"] == "ada"


def test_start_and_stop_can_be_repeated(ada):
    ada.take("pattern")
    commands = ("stop", "start", "start", "stop", "stop")
    states = [ada.ok("POST", f"/rigs/pattern/{command}")["state"] for command in commands]
    assert states == ["idle", "acquiring", "acquiring", "idle", "idle"]


def test_a_seed_that_cannot_take_effect_is_refused(ada):
    ada.take("pattern")
    statuses = [ada.post("/rigs/pattern/start", json={"seed": seed}).status_code for seed in (7, 7, None, 8)]
    assert statuses == [200, 200, 200, 409]


def test_a_refused_change_names_field_value_and_limit_and_the_rig_runs_on_as_before(ada):
    ada.take("multimodal")
    before = ada.ok("POST", "/rigs/multimodal/start")
    patch = {"link": {"separation_mm": 20}, "source": {"kind": "sine", "frequency_hz": -1}}
    problem = ada.refused(422, "PATCH", "/rigs/multimodal/settings", patch)
    assert (problem["field"], problem["value"]) == ("source.frequency_hz", -1)
    assert problem["limit"] is not None

    overrun = ada.refused(422, "PATCH", "/rigs/multimodal/settings", {"potential": {"bits": 8}})
    assert "32 kb/s" in overrun["detail"]
    assert overrun["limit"] is not None
    after = ada.ok("GET", "/rigs/multimodal")
    assert (after["state"], after["settings"]) == ("acquiring", before["settings"])


def test_settings_and_presets_survive_a_restart(lab, ada, ben):
    ada.take("pattern", potential={"channels": 3})
    preset = ada.ok("POST", "/presets", {"rig": "pattern", "name": "three"})
    ada.refused(409, "POST", "/presets", {"rig": "pattern", "name": "three"})
    ada.ok("PATCH", "/rigs/pattern/settings", {"potential": {"rate_hz": 250}})
    lab.restart()
    assert ada.ok("GET", "/rigs/pattern")["settings"] == {"potential": {"channels": 3, "rate_hz": 250}}
    loaded = ada.ok("POST", "/rigs/pattern/settings/load", {"preset": preset["id"]})
    assert loaded["settings"] == {"potential": {"channels": 3, "rate_hz": 1000}}
    assert ada.ok("POST", "/rigs/pattern/settings/load", {})["settings"]["potential"]["channels"] == 8

    ben.take("fm")
    ben.refused(404, "POST", "/rigs/fm/settings/load", {"preset": preset["id"]})
    ada.ok("PATCH", f"/presets/{preset['id']}", {"shared": True})
    assert (
        "pattern rigs"
        in ben.refused(409, "POST", "/rigs/fm/settings/load", {"preset": preset["id"]})["detail"]
    )
    ben.refused(403, "DELETE", f"/presets/{preset['id']}")


def test_a_bolus_is_a_step_in_the_current_at_its_event(ada):
    ada.take("multimodal", chemistry={"mixing_s": 0.1})
    ada.refused(409, "POST", "/rigs/multimodal/actions/add_bolus")
    session = ada.record("multimodal")
    assert "add_bolus" in ada.refused(404, "POST", "/rigs/multimodal/actions/bolus")["detail"]
    ada.refused(422, "POST", "/rigs/multimodal/actions/add_bolus", {"concentration_um": -1})
    ada.reach(session, 0.4)
    ada.ok("POST", "/rigs/multimodal/actions/add_bolus", {"concentration_um": 5})
    (event,) = until(lambda: ada.ok("GET", f"/sessions/{session['id']}/events", kind="action")["items"])
    ada.reach(session, event["time_s"] + 1)

    arrays = exported(ada, session)
    current, at = arrays["chemical"][:, 0], int(event["time_s"] * arrays["chemical_rate_hz"])
    assert current[at + 12] - current[at - 1] > 20 * np.ptp(current[:at])


def test_pulling_the_coils_apart_leaves_the_same_gap_in_stream_plot_and_export(ada):
    session = ada.record("multimodal")
    with ada.script() as client:
        items = client.rig("multimodal").watch(timeout_s=20)
        next(items)
        ada.ok("PATCH", "/rigs/multimodal/settings", {"link": {"separation_mm": 90}})
        live = [next(item for item in items if isinstance(item, Gap) and item.stream.name == "potential")]
        ada.ok("PATCH", "/rigs/multimodal/settings", {"link": {"separation_mm": 20}})
        for item in items:
            if getattr(item, "segment", None) is live[0].segment:
                if not isinstance(item, Gap):
                    break
                live.append(item)
    ada.reach(session, item.segment.time_of(item.stop))
    session = ada.ok("POST", f"/sessions/{session['id']}/stop")

    lost = [index for gap in live for index in range(gap.start, gap.stop)]
    plotted = ada.ok("GET", f"/sessions/{session['id']}/envelope")["gaps"]
    assert [index for gap in plotted for index in range(gap["start"], gap["start"] + gap["length"])] == lost
    potential = exported(ada, session)["potential"][:, 0]
    assert np.flatnonzero(np.isnan(potential)).tolist() == lost
    assert len(potential) == session["streams"][0]["n_samples"]


def test_private_rigs_are_independent_and_within_a_quota(make_lab):
    lab = make_lab(private_rigs=1)
    ada, ben = lab.person("ada"), lab.person("ben")
    hers, his = (person.ok("POST", "/rigs", {"model": "pattern"})["id"] for person in (ada, ben))
    assert ada.refused(409, "POST", "/rigs", {"model": "fm"})["limit"] == 1
    ben.take(his, potential={"channels": 2})
    session = ada.record(hers)
    assert len(session["streams"][0]["channels"]) == 8
    ada.refused(409, "DELETE", f"/rigs/{hers}")
    ada.refused(403, "DELETE", "/rigs/pattern")
    ada.refused(403, "PATCH", f"/rigs/{hers}", {"max_recording_s": 1e7})
    ada.ok("POST", f"/sessions/{session['id']}/stop")
    ada.ok("DELETE", f"/rigs/{hers}")
    assert ada.ok("GET", f"/sessions/{session['id']}")["state"] == "complete"
    ada.ok("POST", "/rigs", {"model": "fm"})


def test_a_rig_stops_once_nobody_holds_or_watches_it(lab, ada):
    ada.take("pattern")
    ada.ok("POST", "/rigs/pattern/start")
    ada.take("fm")
    ada.ok("POST", "/rigs/fm/start")
    with ada.socket("pattern"):
        for rig in ("pattern", "fm"):
            ada.ok("DELETE", f"/rigs/{rig}/lease")
        lab.skip(61)
        until(lambda: ada.ok("GET", "/rigs/fm")["state"] == "idle")
        assert ada.ok("GET", "/rigs/pattern")["state"] == "acquiring"
    until(lambda: not ada.ok("GET", "/rigs/pattern")["watchers"])
    lab.skip(61)
    until(lambda: ada.ok("GET", "/rigs/pattern")["state"] == "idle")


def test_a_missing_driver_leaves_the_lab_running_and_its_rig_offline(make_lab):
    ada = make_lab('[[rigs]]\nid = "new"\ndriver = "acme"\n').person("ada")
    rig = ada.ok("GET", "/rigs/new")
    assert rig["state"] == "offline"
    assert "Install its package" in rig["problem"]
    ada.take("new")
    ada.refused(503, "POST", "/rigs/new/start")
    ada.refused(503, "POST", "/sessions", {"rig": "new"})


@pytest.mark.once
def test_a_twin_has_its_characterization_report(ada):
    page = ada.get("/rigs/fm/characterization")
    assert "<svg" in page.text
    assert "default-src 'none'" in page.headers["content-security-policy"]
    ada.refused(404, "GET", "/rigs/pattern/characterization")

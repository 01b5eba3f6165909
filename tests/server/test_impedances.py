import pytest

from tests.hw_backend.rhx import Rhx
from tests.labs import until

MEASURE = "/rigs/{}/actions/measure_impedance"


def alignments(person, session):
    events = person.ok("GET", f"/sessions/{session['id']}/events")["items"]
    return [event for event in events if event["label"] == "clock alignment"]


def test_a_twins_impedances_are_kept_with_the_subject_on_the_rig_and_follow_its_electrodes(lab, ada, ben):
    subject = ada.ok("POST", "/subjects", {"name": "rat 1"})["id"]
    ada.take("fm", electrodes={"impedance_kohm": 100, "mismatch_percent": 0})
    ada.ok("POST", "/rigs/fm/start")
    ada.ok("POST", MEASURE.format("fm"), {})
    until(lambda: ada.ok("GET", "/impedances")["total"])
    ada.ok("PATCH", "/rigs/fm/setup", {"subject_id": subject})
    ada.ok("PATCH", "/rigs/fm/settings", {"electrodes": {"impedance_kohm": 250}})
    with ada.script() as client:
        measured = client.rig("fm").measure_impedance()
    (kept,) = ada.ok("GET", "/impedances", subject_id=subject)["items"]
    assert kept == measured
    assert (kept["simulated"], kept["frequency_hz"], kept["rig"]) == (True, 1000, "fm")
    assert kept["channels"][0]["impedance_ohm"] == pytest.approx(250e3)
    assert [each["subject_id"] for each in ada.ok("GET", "/impedances", rig="fm")["items"]] == [subject, None]

    ada.ok("PATCH", "/rigs/array16/setup", {"subject_id": subject})
    ada.ok("POST", "/runs", {"protocol": {"rig": "array16", "steps": [{"action": "measure_impedance"}]}})
    (of_run,) = until(lambda: ada.ok("GET", "/impedances", rig="array16")["items"])
    assert (of_run["subject_id"], len({each["impedance_ohm"] for each in of_run["channels"]})) == (
        subject,
        16,
    )

    assert ben.ok("GET", "/impedances")["total"] == 0
    ben.refused(404, "GET", "/impedances", subject_id=subject)
    ada.ok("PATCH", "/rigs/fm/settings", {"source": {"kind": "sine"}})
    assert "brain" in ada.refused(409, "POST", MEASURE.format("fm"), {})["detail"]


def test_a_combined_rig_records_both_devices_says_how_they_are_aligned_and_measures_impedances(
    make_lab, tmp_path
):
    from tests.hw_backend.emstat import EmStat

    with Rhx() as rhx, EmStat(tmp_path / "pico") as pico:
        rhx.play()
        pico.play()
        ports = f"command_port = {rhx.command_port}, waveform_port = {rhx.waveform_port}"
        ada = make_lab(f"""
            [[rigs]]
            id = "bench"
            driver = "combined"
            options.devices = [
                {{ id = "intan", driver = "intan", options = {{ {ports} }} }},
                {{ id = "pico", driver = "palmsens", options = {{ port = "{pico.port}" }} }},
            ]
        """).person("ada")
        subject = ada.ok("POST", "/subjects", {"name": "rat 1"})["id"]
        ada.take("bench", chemical={"holding_mv": 600, "rate_hz": 50})
        session = ada.record("bench", subject_id=subject)
        until(lambda: alignments(ada, session))
        ada.ok("POST", MEASURE.format("bench"), {})
        (kept,) = until(lambda: ada.ok("GET", "/impedances", subject_id=subject)["items"])
        assert (kept["simulated"], kept["channels"][1]["impedance_ohm"]) == (False, 250_000)

        ada.ok("POST", f"/sessions/{session['id']}/stop")
        assert [stream["name"] for stream in ada.ended(session)["streams"]] == ["potential", "chemical"]
        short = ada.ended(ada.record("bench", 0.1))
        events = alignments(ada, short)
        assert (events[0]["time_s"], events[0]["data"]["method"]) == (0, "arrival times")

        pico.unplug()
        until(lambda: "pico is offline" in (ada.ok("GET", "/rigs/bench")["problem"] or ""))
        rig = ada.ok("GET", "/rigs/bench")
        assert (rig["state"], rig["outputs"]) == ("acquiring", "unknown")
        until(lambda: any("pico is offline" in each["message"] for each in ada.ok("GET", "/alerts")["items"]))

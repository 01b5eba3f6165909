"""A chip from a file as a rig of a lab, and the bench tests on a lab's rigs."""

import shutil
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from scipy.signal import cheby1, freqs

from server.drivers import LabFile, read_lab_file
from server.errors import Invalid, NotFound
from server.hosts.nats.spool import Spool
from server.worker import messages as m
from sim_backend.characterization import any_chip, live
from sim_backend.characterization.probe import GROUNDED, Probe
from tests.labs import ThreadLab

EXAMPLE = Path(__file__).parents[2] / "examples" / "chip" / "chip.toml"
TEXT = EXAMPLE.read_text(encoding="utf-8")
FAST = TEXT.partition("[link]")[0].replace("channels = 4", "channels = 64").replace("= 1000", "= 30000")
LAB_FILE = '[[rigs]]\nid = "mine"\ndriver = "twin"\noptions = { file = "chip.toml" }\n'


@pytest.fixture(scope="module")
def ada(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own-chip")
    shutil.copy(EXAMPLE, folder)
    with ThreadLab(folder, LAB_FILE) as lab:
        yield lab.person("ada")


def test_a_chip_file_beside_lab_toml_is_a_rig_with_a_report(ada):
    rig = ada.ok("GET", "/rigs/mine")
    assert (rig["title"], rig["simulated"], rig["settings"]["link"]["coil_turns"]) == (
        "Four-channel LFP chip",
        True,
        14,
    )
    assert "This twin" in ada.get("/rigs/mine/characterization").text


def test_a_faulty_chip_file_stops_the_lab_with_its_line(tmp_path):
    (tmp_path / "lab.toml").write_text(LAB_FILE)
    with pytest.raises(Invalid, match=r"chip\.toml cannot be read"):
        read_lab_file(tmp_path / "lab.toml")
    (tmp_path / "chip.toml").write_text(EXAMPLE.read_text().replace("bits = 12", "bits = 0"))
    with pytest.raises(Invalid, match=r"rig 'mine'.*chip\.toml, line 19: converter\.bits is 0"):
        read_lab_file(tmp_path / "lab.toml")


def test_a_simulated_rig_is_measured_in_one_run_and_agrees_with_its_twin(ada):
    with ada.script() as lab:
        said = []
        report = live.characterize_rig(lab, "mine", ask=pytest.fail, say=said.append, current_ua=1.5)
        assert said[0] == "Its twin 1/10: Connect the input to the reference"
        assert [run.info["name"] for run in lab.runs(rig="mine")] == ["Bench tests"]
    (table,) = report.tables
    assert table.columns[2:4] == ["This rig", "Its twin"]
    for name, _, rig, twin, *_ in table.rows:
        assert float(rig) == pytest.approx(float(twin), rel=0.1, abs=0.05), name


def test_a_rig_with_no_generator_of_its_own_asks_for_each_set_up(ada, monkeypatch):
    plan = [
        any_chip.SetUp(GROUNDED, 0.02, {"rms": {"kind": "rms"}}, 0),
        any_chip.SetUp(any_chip.sine(500, 37), 0.02, {"thd": {"kind": "thd"}}, 0),
    ]
    monkeypatch.setattr(any_chip, "set_ups", lambda *_: plan)
    asked = []
    with (
        ada.script() as lab,
        pytest.raises(ValueError, match=r"sine of 37 Hz .* could not be measured\. thd"),
    ):
        live.characterize_rig(lab, "pattern", ask=asked.append)
    assert asked == [
        "Connect the input to the reference",
        "Give the input a sine of 37 Hz and 500 µV peak (1000 µVpp)",
    ]


@pytest.mark.parametrize("model", ["multimodal", "array16", "winer7", "fm"])
def test_a_real_rigs_twin_is_known_by_its_settings(model):
    settings = live.implants()[model].settings().model_dump(mode="json")
    assert live._implant_of({"model": "serial", "settings": settings}) == model
    assert live._implant_of({"model": "lsl", "settings": {}}) is None


def test_a_member_makes_a_private_rig_from_a_chip_file_and_it_outlasts_the_server(tmp_path):
    with ThreadLab(tmp_path) as lab:
        ada, bob = lab.person("ada"), lab.person("bob")
        with ada.script() as script:
            rig = script.create_rig(EXAMPLE)
            assert (rig.info()["name"], rig.chip_file()) == ("Four-channel LFP chip (ada)", TEXT)
            assert script.rig("fm").chip_file() is None
            step = {"measure": {"duration_s": 0.2, "values": {"rms": {"kind": "rms", "channels": ["ch3"]}}}}
            assert (
                script.run({"name": "x", "pace": "fast", "steps": [step]}, rig=rig.id).results[0]["rms"] > 0
            )
        bob.refused(404, "GET", f"/rigs/{rig.id}/chip")
    with ThreadLab(tmp_path) as lab:
        assert lab.person("ada").ok("GET", f"/rigs/{rig.id}/chip")["text"] == TEXT


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ({"model": "twin"}, "needs chip"),
        ({"model": "fm", "chip": TEXT}, "no other model takes it"),
        ({"model": "twin", "chip": TEXT.replace("bits = 12", "bits = 0")}, "line 19: converter.bits is 0"),
        ({"model": "twin", "chip": "#" * 100_001}, "100000"),
        ({"model": "twin", "chip": FAST}, "at most 500,000"),
    ],
    ids=range(5),
)
def test_a_private_rigs_chip_is_checked(ada, body, words):
    reply = ada.post("/rigs", json=body)
    assert (reply.status_code, words in reply.text) == (422, True), reply.text


def test_the_tone_suits_the_chips_band_and_range():
    def tone_of(model, *tone, **settings):
        driver, probe = live.load_twin(model), Probe(model, 0, **settings)
        plan = any_chip.set_ups(probe.streams[0], driver.figures(probe.settings), any_chip.Tone(*tone))
        return plan[1].source["frequency_hz"], plan[1].source["amplitude_uv"]

    assert tone_of("multimodal") == (37, 530)
    assert tone_of("fm") == (31, 7500)
    assert tone_of("winer7", potential={"highpass_hz": 400}) == (1531, 880)
    assert tone_of("winer7", 217, 1500) == (217, 1500)
    for tone in ((9000, None), (None, 1800)):
        with pytest.raises(ValueError, match="from 1 to 8592 Hz, and within the rig's range of 1763"):
            tone_of("winer7", *tone)


def test_a_steep_filter_with_ripple_gets_its_true_corner_and_no_high_pass():
    probe = Probe("fm", 0)
    plan = any_chip.set_ups(probe.streams[0], live.load_twin("fm").figures(probe.settings))
    response = cheby1(2, 0.5, 100, analog=True)
    gains = [abs(freqs(*response, [each.source["frequency_hz"]])[1][0]) for each in plan[2:]]
    readings = [{"rms": 1, "density": 1}, dict.fromkeys(("thd", "sndr", "enob"), 1)]
    found = any_chip.figures(plan, readings + [{"amplitude": 1.5e-3 * gain} for gain in gains], None)
    assert "Lower corner" not in found
    assert found["Upper corner"] == pytest.approx(139, rel=0.1)


def test_an_agent_runs_a_private_chip_from_its_text_and_opens_no_file_for_it(tmp_path):
    def prepared(options):
        start = m.Start.model_construct(rig="twin-1", driver="twin", options=options)
        order = m.Order.model_construct(id=1, command=start)
        spool.prepare(SimpleNamespace(rig="twin-1", order=order, files=[]))
        return start.options

    spool = Spool(tmp_path, LabFile(), Mock(), "agent.one")
    assert prepared({"file": str(EXAMPLE), "text": TEXT}) == {"file": "chip.toml", "text": TEXT}
    with pytest.raises(NotFound):
        prepared({"file": str(EXAMPLE)})

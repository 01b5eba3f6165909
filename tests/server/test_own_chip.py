"""A chip from a file as a rig of a lab, and the bench tests on a lab's rigs."""

import shutil
from pathlib import Path

import pytest

from server.drivers import read_lab_file
from server.errors import Invalid
from sim_backend.characterization import any_chip, live
from sim_backend.characterization.probe import GROUNDED
from tests.labs import ThreadLab

EXAMPLE = Path(__file__).parents[2] / "examples" / "chip" / "chip.toml"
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
        report = live.characterize_rig(lab, "mine", ask=pytest.fail, twin=str(EXAMPLE), current_ua=1.5)
        assert [run.info["name"] for run in lab.runs(rig="mine")] == ["Bench tests"]
    (table,) = report.tables
    assert table.columns[2:4] == ["This rig", "Its twin"]
    for name, _, rig, twin, *_ in table.rows:
        assert float(rig) == pytest.approx(float(twin), rel=0.1, abs=0.05), name


def test_a_rig_with_no_generator_of_its_own_asks_for_each_set_up(ada, monkeypatch):
    monkeypatch.setattr(any_chip, "_SETTLE_S", 0)
    plan = [
        any_chip.SetUp(GROUNDED, 0.02, {"rms": {"kind": "rms"}}),
        any_chip.SetUp(any_chip.sine(500, 37), 0.02, {"thd": {"kind": "thd"}}),
    ]
    monkeypatch.setattr(any_chip, "set_ups", lambda stream: plan)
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

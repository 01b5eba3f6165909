"""Never with --network: that starts LSL, and is tested in tests/hw_backend/lsl/cases.py."""

import json
import sys
import tomllib
from importlib.metadata import EntryPoint, EntryPoints, entry_points

import pytest
from serial.tools.list_ports_common import ListPortInfo
from typer.testing import CliRunner

from server.cli.app import app
from server.drivers import GROUP, read_lab_file
from tests.hw_backend.ni_card import StandInCard
from tests.hw_backend.rigs import Rig


def doctor(*arguments):
    return CliRunner().invoke(app, ["doctor", *map(str, arguments)], env={"IMPLANTLAB_CONFIG": None})


def drivers(*arguments):
    return {driver["name"]: driver for driver in json.loads(doctor("--json", *arguments).stdout)["drivers"]}


@pytest.fixture(autouse=True)
def port(monkeypatch):
    """In place of whatever this machine has."""
    port = ListPortInfo('\\\\.\\COM"12', skip_link_detection=True)
    port.description = "Base station \x1b[2J\U0001f9e0"
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: [port])
    return port


def test_the_suggested_lines_make_a_lab_file_whose_card_opens(tmp_path, port):
    with StandInCard() as card:
        found = drivers("--ni-server", card.address)
        lines = [device["lab_toml"] or "" for driver in found.values() for device in driver["devices"]]
        (tmp_path / "lab.toml").write_text("\n".join(lines), encoding="utf-8")
        rigs = {rig.driver: rig for rig in read_lab_file(tmp_path / "lab.toml").rigs}
        with Rig("nidaq", rigs["nidaq"].options) as rig:
            rig.until(lambda: rig.reached)
    assert set(rigs) == {"nidaq", "serial", "brainflow"}
    assert rigs["serial"].options["port"] == port.device
    assert found["nidaq"]["devices"][0]["description"].startswith("Dev1 (USB-6363): Dev1/ai0 to Dev1/ai7")


def test_the_report_names_every_driver_and_leaves_the_network_alone():
    result = doctor()
    assert result.exit_code == 0
    assert all(name in result.stdout for name in entry_points(group=GROUP).names)
    assert "only with --network" in result.stdout
    assert "pylsl" not in sys.modules
    assert "\x1b" not in result.stdout
    assert (
        tomllib.loads(result.stdout.split("250 S/s")[1].split("\n\n")[0])["rigs"][0]["driver"] == "brainflow"
    )


def test_each_missing_library_is_given_its_remedy(monkeypatch):
    for module in ("nidaqmx", "serial.tools.list_ports", "pylsl", "brainflow.board_shim"):
        monkeypatch.setitem(sys.modules, module, None)
    found = drivers()
    for name, extra in {"nidaq": "ni", "serial": "serial", "lsl": "lsl", "brainflow": "brainflow"}.items():
        assert f'pip install ".[{extra}]"' in found[name]["problem"]


def test_a_broken_third_party_driver_does_not_hide_the_rest(monkeypatch):
    installed = EntryPoints([EntryPoint("acme", "no_such_package:Driver", GROUP), *entry_points(group=GROUP)])
    monkeypatch.setattr("server.drivers.entry_points", lambda **_: installed)
    found = drivers()
    assert "no_such_package" in found["acme"]["problem"]
    assert found["brainflow"]["devices"]


@pytest.mark.parametrize(
    ("rig", "code", "words"),
    [
        ('driver = "brainflow"\noptions = { board = "synthetic" }', 0, "declares bench"),
        ('driver = "brainflow"\noptions = { board = "synthetic", bord = 1 }', 1, "bord is not a known field"),
        ('driver = "acme"', 1, "No driver named 'acme'"),
        (
            'driver = "serial"\n[rigs.options]\nport = "COM3"\nchip = "multimodal"\n'
            "holding = { min_mv = 0, max_mv = 500, safe_mv = 0 }",
            0,
            "will not start with its default settings",
        ),
    ],
)
def test_a_lab_file_is_checked(tmp_path, rig, code, words):
    (tmp_path / "lab.toml").write_text(f'[[rigs]]\nid = "bench"\n{rig}\n')
    result = doctor("--config", tmp_path / "lab.toml")
    assert (result.exit_code, words in result.stdout) == (code, True)

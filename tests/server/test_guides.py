"""The examples in the how-to guides, as written there, on what each page takes the reader to have."""

import json
import re
import shlex
import shutil

import numpy as np
import pytest
import typer.main
import yaml

from implantlab import open_recording
from server.cli.app import app
from server.drivers import load_driver, read_lab_file
from tests.labs import ROOT, ThreadLab
from tests.server.test_docs import code

SINE = {"source": {"kind": "sine", "frequency_hz": 50}}


def run(page, **names):
    for script in code(page, "python"):
        exec(script, names)
    return names


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with ThreadLab(tmp_path_factory.mktemp("lab")) as lab:
        yield lab


@pytest.fixture(scope="module")
def script(lab):
    with lab.person("ada").script() as client:
        yield client


@pytest.fixture(scope="module")
def session(script):
    steps = [{"set": SINE}, {"record": {"duration_s": 12}}]
    return script.run({"rig": "array16", "pace": "fast", "steps": steps}).sessions[0]


def test_a_session_is_described_searched_and_counted(script, session, capsys):
    run("subjects", lab=script, session=session)
    run("review", lab=script, session=session)
    assert "rat 7" in capsys.readouterr().out


def test_a_recording_is_read_exported_and_measured(lab, session, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = lab.data_dir / "recordings" / session.id
    assert run("recording-format", folder=folder)["raw"].n_times > 11 * 976

    np.save("lfp.npy", np.zeros((2500, 1)))
    names = {"folder": folder, "new_folder": tmp_path / "new"}
    exec(code("formats", "python")[0], names)
    assert np.abs(names["values"]).max() == pytest.approx(100e-6, rel=0.2)
    assert open_recording(tmp_path / "new").signals()[0].rate_hz == 1250

    names["export"](folder, "tone.npz", "npz", start_s=5)
    assert run("characterization")["found"].sndr_db > 20
    assert run("telemetry")["wire"]


def test_a_week_is_begun_and_scheduled(lab, script):
    ada = lab.person("ada")
    begin, schedule = code("a-week", "python")
    # A week would not fit on every machine that runs this.
    exec(begin.replace("7 * 86400", "600"), names := {"lab": script})
    assert ada.ok("GET", "/rigs/winer7")["session"]["resume"]
    names["session"].stop()
    exec(schedule, names)
    assert len(ada.ok("GET", "/bookings", rig="winer7")) == 7 * 6

    record = {"duration_s": 1, **json.loads(code("a-week", "json")[0])}
    protocol = {
        "rig": "winer7",
        "rules": yaml.safe_load(code("a-week", "yaml")[0]),
        "steps": [{"record": record}],
    }
    assert ada.ok("POST", "/protocols/check", {"protocol": protocol})["sessions"] == 1


@pytest.mark.parametrize("page", ["alerts", "stimulation", "your-chip"])
def test_the_lab_files_load(tmp_path, page):
    shutil.copy(ROOT / "examples" / "chip" / "chip.toml", tmp_path)
    (tmp_path / "lab.toml").write_text("\n".join(code(page, "toml")), encoding="utf-8")
    declared = read_lab_file(tmp_path / "lab.toml")
    assert [load_driver(rig.driver, rig.options) for rig in declared.rigs] or declared.alerts.urls


def test_every_command_on_any_page_exists_and_has_those_flags():
    pages = (path.read_text("utf-8") for path in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")))
    blocks = r"```.*?```|`[^`]+`"
    lines = [
        line
        for text in pages
        for block in re.findall(blocks, text, re.DOTALL)
        for line in re.findall(r"(?:^ *|`|\S+=\S+ )implantlab ([a-z][^`#\n|]*)", block, re.MULTILINE)
    ]
    commands = typer.main.get_command(app)
    assert len(lines) > 50
    for line in lines:
        command, words = commands, shlex.split(line.rstrip("\\ "))
        while words and hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        flags = {flag for each in command.params for flag in each.opts} | {"--help"}
        assert {word for word in words if word.startswith("--")} <= flags, line

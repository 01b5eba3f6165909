import json
from dataclasses import replace

import pytest
import typer
from typer.testing import CliRunner

from server.cli.characterize import characterize
from sim_backend.characterization import fm


@pytest.fixture
def run(monkeypatch):
    """The command, with the FM implant's suite cut down to its quickest tests."""
    tests = {title: fm.SUITE.tests[title] for title in ("Amplifier", "Power")}
    monkeypatch.setattr(fm, "SUITE", replace(fm.SUITE, tests=tests))
    app = typer.Typer()
    app.command()(characterize)
    return lambda *arguments: CliRunner().invoke(app, [str(argument) for argument in arguments])


def test_the_table_gives_paper_measured_tolerance_and_basis(run, tmp_path):
    result = run("fm", "--out", tmp_path / "report.html")
    assert result.exit_code == 0
    rows = [" ".join(line.split()) for line in result.stdout.splitlines()]
    assert "Power 5.8 mW 5.8 mW ±10% entered pass" in rows
    assert "fm 2/2: Power" in result.stderr
    assert "<svg" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_json_is_alone_on_stdout_and_follows_the_seed(run):
    first, second = (json.loads(run("fm", "--json", "--seed", seed).stdout) for seed in (1, 2))
    assert (first["seed"], first["passed"]) == (1, True)
    gain = first["models"][0]["results"][0]
    assert (gain["name"], gain["paper"], gain["basis"], gain["verdict"]) == ("Gain", 44, "entered", "pass")
    assert gain["measured"] != second["models"][0]["results"][0]["measured"]


def test_a_miss_exits_with_1(run, monkeypatch):
    monkeypatch.setattr("sim_backend.circuits.transmitter._SECOND_POLE_HZ", 40e3)
    result = run("fm", "--json")
    assert result.exit_code == 1
    assert json.loads(result.stdout)["passed"] is False


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["pattern"], "Choose from multimodal"),
        (["no-such-chip.toml"], "cannot be read"),
        (["fm", "--out", "no/such/folder/report.html"], "there is no folder"),
        (["fm", "--out", "report.edf"], "End the name with .html"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(run, arguments, words):
    result = run(*arguments)
    assert result.exit_code == 2
    assert words in result.stderr
    assert len(result.stderr.splitlines()) == 1


def test_a_report_that_cannot_be_written_still_leaves_the_table(run, tmp_path):
    (tmp_path / "report.html").mkdir()
    result = run("fm", "--out", tmp_path / "report.html")
    assert result.exit_code == 2
    assert "Cannot write" in result.stderr
    assert "figures reproduced" in result.stdout

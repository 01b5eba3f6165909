import json
import subprocess
import sys

import numpy as np
import pytest

from server.cli import main
from tests.implantlab.recording.sessions import RATE_HZ, noise, record, three_streams, values_of


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Run the command in the test's folder; give its exit code or message, its output and its remarks."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["implantlab", *arguments])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    record(tmp_path / "session", three_streams())
    np.save(tmp_path / "bare.npy", noise(100, 1))
    return run


def test_inspect_reports_signals_in_si_units(run):
    assert run("convert", "session", "a.edf")[0] == 0
    code, out, _ = run("inspect", "a.edf", "--json")
    report = json.loads(out)
    assert (code, report["n_events"], report["simulated"]) == (0, 2, True)
    assert report["signals"][0] == {
        "name": "E1",
        "unit": "V",
        "rate_hz": RATE_HZ,
        "n_samples": 3706,
        "n_missing": 200,
        "rms": pytest.approx(np.sqrt(np.nanmean(values_of(three_streams())[:, 0] ** 2))),
    }


def test_inspect_prints_a_table_in_which_labels_cannot_steer_the_terminal(run, tmp_path):
    (tmp_path / "a.csv").write_text("time_s,a\x1b[2Jb (mV)\n0,3\n1,3\n")
    code, out, _ = run("inspect", "a.csv")
    assert (code, out.splitlines()[-1].split()) == (0, ["a?[2Jb", "V", "1", "2", "0", "0.003"])


def test_what_is_missing_is_asked_for_by_its_option(run, tmp_path):
    assert run("inspect", "bare.npy", "--json")[0].endswith("Use --rate-hz.")
    assert run("convert", "bare.npy", "a.npz")[0].endswith("Use --rate-hz and --unit.")
    assert run("convert", "bare.npy", "a.npz", "--rate-hz", "250", "--unit", "uV")[0] == 0
    with np.load("a.npz") as archive:
        assert archive["potential_rate_hz"] == 250
        np.testing.assert_allclose(archive["potential"], noise(100, 1) * 1e-6)
    assert sorted(each.name for each in tmp_path.iterdir()) == ["a.npz", "bare.npy", "session"]


def test_convert_takes_a_span_and_channels_and_tells_what_was_lost(run, tmp_path):
    code, _, remarks = run(
        "convert", "session", "a.csv", "--stop-s", "1", "--channel", "E2", "--channel", "WE"
    )
    lines = (tmp_path / "a.csv").read_text().splitlines()
    assert (code, len(lines), lines[0]) == (0, 978, "time_s,E2 (uV),event,event_duration_s,note")
    assert "Export 'chemical' separately" in remarks


def test_convert_refuses_a_bad_output_before_reading(run):
    assert "names no format" in run("convert", "absent.edf", "a.mat")[0]
    assert "no folder" in run("convert", "session", "absent/a.edf")[0]
    run("convert", "session", "a.edf")
    assert "the file being read" in run("convert", "a.edf", "./a.edf")[0]


def test_verify_finds_a_changed_sample(run, tmp_path):
    assert run("verify", "session")[0] == 0
    with (tmp_path / "session" / "0000.samples").open("r+b") as file:
        file.write(b"\x01\x02")
    code, out, _ = run("verify", "session")
    assert code == 1
    assert "damaged samples between 0.000 s and 1.024 s" in out


def test_the_commands_load_no_format_until_one_is_needed():
    code = "import sys, server.cli.app; sys.exit('implantlab.formats' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_inspect_shows_what_was_assumed_and_convert_takes_corrections(run, tmp_path):
    (tmp_path / "a.csv").write_text(
        "Bench 2\ntime,WE (nA)\n" + "".join(f"{at},1.5\n" for at in (0, 2, 4, 6, 10, 12))
    )
    assert "time_unit" in run("inspect", "a.csv")[0]
    out = run("inspect", "a.csv", "--correct", "time_unit=ms")[2]
    assert "chemical, at 0.008 s for 0.002 s" in out
    assert "line 1, above the rows: Bench 2" in out
    assert "time_column=time" in out
    for source, more in (("a.csv", "time_unit=ms"), ("session", "subject.sex=F")):
        corrections = ("--correct", more, "--correct", "subject.id=r7")
        assert run("convert", source, "set", "--format", "bids", *corrections)[0] == 0
    assert sorted(each.name for each in (tmp_path / "set/sub-r7").iterdir()) == ["ses-01", "ses-02"]
    assert "not unit" in run("convert", "session", "a.edf", "--correct", "unit=mV")[0]

"""Real files, against reference values from other readers."""

import json
import shutil

import numpy as np
import pytest
from BCI2kReader.BCI2kReader import BCI2kReader

from implantlab.formats import FormatError, import_file, open_file
from implantlab.recording import open_recording
from tests.implantlab.formats.files import assert_close, read, values

SIZES = {"V": 1, "volts": 1, "mV": 1e-3, "uV": 1e-6, "A": 1, "mA": 1e-3, "uA": 1e-6, "nA": 1e-9, "pA": 1e-12}
# These need readers of their own: vendors' formats, and tables read along their rows.
NO_READER = (".ndf", ".tdms", "serotonin_fscv_matrix.csv", "michigan_t3.txt")
NO_RATE = ("lfp/", "seizure/bonn", "chem/serotonin", "potentiostat/chi_dpv")
NO_UNIT = ("lfp/", "seizure/", "chem/serotonin", "spikes/", "formats/minimal", "formats/empty")


def references(test_data, folder):
    found = [
        each
        for each in json.loads((test_data / "expected.json").read_text())
        if each["file"].startswith(folder) and not each["file"].endswith(NO_READER)
    ]
    assert found
    return found


every_folder = pytest.mark.parametrize(
    "folder", ["eeg", "lfp", "spikes", "seizure", "chem", "potentiostat", "formats"]
)


@every_folder
def test_each_file_matches_its_reference_opened_and_imported(test_data, tmp_path, folder):
    for number, expected in enumerate(references(test_data, folder)):
        name, path = expected["file"], test_data / expected["file"]
        options = {"rate_hz": expected["rate_hz"] or 1.0} if name.startswith(NO_RATE) else {}
        options |= {"unit": expected["unit"] or "counts"} if name.startswith(NO_UNIT) else {}
        with open_file(path, **options) as file:
            check_events(file, expected)
            if not expected["n_channels"]:
                assert file.signals == []
                continue
            names = [signal.name for signal in file.signals]
            at = names.index(expected["channel"]) if expected["channel"] in names else 0
            check_signal(file.signals[at], expected)
            assert file.summarize()[at].n_samples == expected["n_samples"], name
            if "columns" not in expected and "n_series" not in expected:
                assert len(names) == expected["n_channels"], name
            if "all_rates_hz" in expected:
                assert sorted(signal.rate_hz for signal in file.signals) == expected["all_rates_hz"]
        import_file(path, tmp_path / str(number), **options)
        signals = open_recording(tmp_path / str(number)).signals()
        assert [signal.name for signal in signals] == names, name
        check_signal(signals[at], expected)


def check_signal(signal, expected):
    found = values(signal)
    found = found[~np.isnan(found)] / SIZES.get(expected["unit"], 1)
    assert signal.unit == (
        "V"
        if expected["unit"] == "volts"
        else expected["unit"][-1]
        if expected["unit"] in SIZES
        else "counts"
    )
    assert len(found) == expected["n_samples"], expected["file"]
    assert signal.rate_hz == pytest.approx(expected["rate_hz"] or 1.0, rel=2e-5), expected["file"]
    assert found[:3].tolist() == pytest.approx(expected["first_values"], rel=1e-6, abs=1e-9 * expected["rms"])
    assert np.sqrt(np.mean(found**2)) == pytest.approx(expected["rms"], rel=1e-6, abs=0), expected["file"]


def check_events(file, expected):
    if expected["n_annotations"] is not None:
        assert len(file.events) == expected["n_annotations"], expected["file"]
    if first := expected.get("first_annotation"):
        event = file.events[0]
        assert (event.time_s, event.duration_s or None, event.label) == tuple(first.values())
    if expected["format"] == "event list":
        assert set(expected["first_values"]) <= {event.time_s for event in file.events}
        for label, count in expected.get("counts", {}).items():
            assert [event.label for event in file.events].count(label) == count


@every_folder
def test_what_a_file_does_not_state_is_asked_for(test_data, tmp_path, folder):
    for expected in references(test_data, folder):
        name = expected["file"]
        missing = ("rate_hz",) * name.startswith(NO_RATE) + ("unit",) * name.startswith(NO_UNIT)
        if missing or not expected["n_channels"]:
            with pytest.raises(
                FormatError, match="does not state" if expected["n_channels"] else "no signal"
            ) as caught:
                import_file(test_data / name, tmp_path / "session")
            assert caught.value.missing == (missing if expected["n_channels"] else ())
    assert list(tmp_path.iterdir()) == []


def test_the_records_of_a_discontinuous_file_keep_their_times(test_data):
    (expected,) = references(test_data, "formats/discontinuous")
    seconds = read(test_data / expected["file"])[0]["sine 8 Hz"].reshape(-1, 200)
    assert np.flatnonzero(~np.isnan(seconds).any(axis=1)).tolist() == expected["record_onsets_s"]


@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_bci2000_states_become_events(test_data):
    path = test_data / "formats/bci2000_eeg1_1.dat"
    with BCI2kReader(str(path)) as file:
        expected = np.asarray(file.readall()[1]["StimulusCode"]).ravel()
    found = np.zeros_like(expected)
    with open_file(path) as file:
        for event in file.events:
            if "StimulusCode" in event.data:
                found[round(event.time_s * 160) :][: round(event.duration_s * 160)] = event.data[
                    "StimulusCode"
                ]
    assert expected.any()
    assert found.tolist() == expected.tolist()


def test_a_stored_upload_reads_the_same_without_its_extension(test_data, tmp_path):
    for name in ("formats/uneven_rates.edf", "formats/minimal.xdf", "potentiostat/gamry_open_circuit.DTA"):
        shutil.copyfile(test_data / name, tmp_path / "upload")
        for found, expected in zip(
            *(read(p)[0].values() for p in (tmp_path / "upload", test_data / name)), strict=True
        ):
            assert_close(found, expected)

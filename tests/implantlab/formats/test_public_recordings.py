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
NO_RATE = ("lfp/", "seizure/bonn", "seizure/michigan_t3", "chem/serotonin", "potentiostat/chi_dpv")
NO_RATE += ("vendor/openbci_2014",)
NO_UNIT = ("lfp/", "seizure/", "chem/serotonin", "spikes/", "formats/minimal", "formats/empty")
NO_UNIT += ("vendor/matlab", "vendor/fscav")
CORRECTIONS = {"chem/serotonin_fscv_matrix.csv": {"scan_point": 257}}
# The references' names for signals that the files do not name.
COLUMNS = {"vendor/fscav_voltammogram.xlsx": 1}
# The references count no sorted spikes, no steps of a trigger channel, and one comment for each row.
MORE_EVENTS = {"vendor/eeg_raw.fif": 10, "vendor/labchart_export.txt": 1}


def references(test_data, folder):
    every = json.loads((test_data / "expected.json").read_text())
    found = [each for each in every if each["file"].startswith(folder)]
    assert found
    return found


every_folder = pytest.mark.parametrize(
    "folder", ["eeg", "lfp", "spikes", "seizure", "chem", "potentiostat", "formats", "vendor"]
)


@every_folder
def test_each_file_matches_its_reference_opened_and_imported(test_data, tmp_path, folder):
    for number, expected in enumerate(references(test_data, folder)):
        name, path = expected["file"], test_data / expected["file"]
        options = {"rate_hz": expected["rate_hz"] or 1.0} if name.startswith(NO_RATE) else {}
        options |= {"unit": expected["unit"] or "counts"} if name.startswith(NO_UNIT) else {}
        options["corrections"] = CORRECTIONS.get(name)
        if name.endswith(".ndf"):
            check_telemetry(path, expected)
            continue
        with open_file(path, **options) as file:
            check_events(file, expected)
            if not expected["n_channels"]:
                assert file.signals == []
                continue
            names = [signal.name for signal in file.signals]
            at = names.index(expected["channel"]) if expected["channel"] in names else COLUMNS.get(name, 0)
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


def check_telemetry(path, expected):
    """The reference has every message as it was received, a few corrupt ones among them."""
    with open_file(path) as file:
        found = {each.name: each for each in file.summarize()}
    assert {name: each.rate_hz for name, each in found.items()} == {"7": 512, "8": 512}
    for name, each in found.items():
        assert 0 <= expected["messages_per_id"][name] - each.n_samples < 10
        assert each.n_samples + each.n_missing == pytest.approx(expected["n_samples_nominal"], abs=3)
    assert found["8"].rms == pytest.approx(expected["rms"], rel=1e-4)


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
    name = expected["file"]
    spikes = [event for event in file.events if event.label.startswith("unit ")]
    if name.startswith("vendor/"):
        assert len(spikes) == expected.get("n_spikes", sum(expected.get("spike_counts", {}).values())), name
    if expected["n_annotations"] is not None:
        assert len(file.events) - len(spikes) == expected["n_annotations"] + MORE_EVENTS.get(name, 0), name
    if first := expected.get("first_annotation"):
        event = file.events[0]
        # This export's times begin at 0.5 s.
        start_s = 0.5 if "labchart" in name else 0.0
        assert event.time_s + start_s == pytest.approx(first["onset_s"], abs=1e-6), name
        assert (event.duration_s, event.label) == (
            first["duration_s"] or 0,
            first["text"].removeprefix("#* "),
        )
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


def test_every_case_from_a_bug_report_has_its_right_values(test_data):
    for case in json.loads((test_data / "cases/cases.json").read_text()):
        with open_file(test_data / "cases" / case["file"]) as file:
            found = file.summarize()
        assert len(found) <= case.get("max_signals", len(found)), case["file"]
        for each, expected in zip(found, case["signals"], strict=False):
            assert (each.rate_hz, each.n_samples, each.rms) == (
                pytest.approx(expected["rate_hz"]),
                expected["n_samples"],
                pytest.approx(expected["rms"] or each.rms, rel=1e-5),
            ), case["file"]
        assert len(found) >= len(case["signals"])
        if "missing_s" in case:
            assert found[0].n_missing == round(case["missing_s"] * found[0].rate_hz), case["file"]
        if "n_events" in case:
            assert [each.time_s for each in file.events] == pytest.approx(case["event_times_s"], abs=1e-5)
        if "event_labels" in case:
            assert [each.label for each in file.events] == case["event_labels"], case["file"]
        assert case.get("may_warn_naming", "") in " ".join(file.notices)


@pytest.mark.parametrize("name", ["vendor/neuralynx_gaps.ncs", "vendor/blackrock_v3_pause.ns3"])
def test_a_vendors_segments_keep_their_times(test_data, name):
    (expected,) = references(test_data, name)
    present = ~np.isnan(read(test_data / name)[0][expected["channel"]])
    starts = np.flatnonzero(np.diff(present, prepend=False) & present)
    assert starts.tolist() == [round(each["start_s"] * expected["rate_hz"]) for each in expected["segments"]]


@pytest.mark.parametrize("name", ["brainvision", "eeglab", "open_ephys"])
def test_a_set_of_files_opens_as_a_folder_or_a_zip_and_its_main_file_alone_asks_for_the_rest(
    test_data, tmp_path, name
):
    (expected,) = references(test_data, f"vendor/{name}/")
    packed = shutil.make_archive(tmp_path / "set", "zip", test_data / "vendor", name)
    for path in (test_data / "vendor" / name, packed):
        with open_file(path) as file:
            check_signal(file.signals[0], expected)
            assert not any("Files left out" in notice for notice in file.notices)
    alone = shutil.copy(test_data / expected["file"], tmp_path)
    with pytest.raises(FormatError, match="not beside it"):
        open_file(alone)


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
    names = ["formats/uneven_rates.edf", "formats/minimal.xdf", "potentiostat/gamry_open_circuit.DTA"]
    names += [
        f"vendor/{name}" for name in ("neuralynx.ncs", "blackrock.ns3", "intan_128ch.rhd", "eeg_raw.fif")
    ]
    for name in [*names, "vendor/ecg.gdf", "vendor/matlab_plain.mat", "vendor/eeglab_one_file.set"]:
        (tmp_path / "upload").unlink(missing_ok=True)
        shutil.copyfile(test_data / name, tmp_path / "upload")
        stored = read(tmp_path / "upload", name=None if name in names[:3] else name.partition("/")[2])
        for found, expected in zip(stored[0].values(), read(test_data / name)[0].values(), strict=True):
            assert_close(found, expected)

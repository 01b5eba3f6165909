"""What archives and sorters ask of an export, checked with their own tools."""

import json
import os
import shutil
import subprocess
import sysconfig
from datetime import UTC, datetime

import edfio
import mne
import numpy as np
import pandas as pd
import pynwb
import pytest
from nwbinspector import Importance, inspect_nwbfile, load_config
from spikeinterface import extractors, preprocessing
from spikeinterface.sortingcomponents.peak_detection import detect_peaks

from implantlab.formats import FormatError, export
from implantlab.signals import Block, Channel, Gap, Segment, Stream
from tests.implantlab.formats.files import assert_close, exported, imported, marks, read, told
from tests.implantlab.recording.sessions import noise, plain, potential, record, three_streams, values_of

RAT = {"id": "rat 7", "species": "Rattus norvegicus", "sex": "F", "age": "P90D"}


@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_spikeinterface_filters_across_a_gap_and_finds_just_the_spikes(tmp_path, dtype):
    counts = (noise(20_000, 4, peak=30) + np.linspace(0, 9000, 20_000)[:, np.newaxis]).astype(dtype)
    counts[[3000, 15_000], [0, 2]] -= 2000
    if dtype == "float32":
        counts[12_000:12_050, 1] = np.nan
    segment = Segment(0, potential(["a", "b", "c", "d"], rate_hz=20_000.0, dtype=dtype))
    items = [
        Block(segment, 0, counts[:8000]),
        Gap(segment, 8000, 2000, "x"),
        Block(segment, 10_000, counts[10_000:]),
    ]
    positions = {"a": (0, 0), "b": (0, 20), "c": (0, 400), "d": (0, 420)}
    path, _ = exported(record(tmp_path / "session", items), "nwb", details={"positions_um": positions})
    recording = extractors.read_nwb_recording(shutil.copy(path, tmp_path / "kept-open.nwb"))
    assert recording.get_channel_locations().tolist() == [list(each) for each in positions.values()]
    assert recording.get_channel_gains() == pytest.approx(0.195)
    filtered = preprocessing.common_reference(preprocessing.bandpass_filter(recording))
    assert np.isfinite(filtered.get_traces()).all()
    options = {"detect_threshold": 10, "noise_levels": np.full(4, 30.0)}
    peaks = detect_peaks(
        filtered, method="by_channel", method_kwargs=options, job_kwargs={"progress_bar": False}
    )
    assert peaks[["sample_index", "channel_index"]].tolist() == [(3000, 0), (15_000, 2)]
    again = imported(path)
    assert_close(values_of(again.read("potential")), values_of(items))
    assert again.details["positions_um"]["c"] == [0, 400]


def test_electrodes_with_ranges_of_their_own_are_one_series(tmp_path):
    stream = Stream("potential", 100.0, tuple(Channel(f"E{n}", "V", 1e-6 * n, 1e-4 / n) for n in (1, 2, 3)))
    path, notices = exported(plain(tmp_path / "session", noise(50, 3), stream=stream), "nwb")
    with pynwb.NWBHDF5IO(path) as io:
        (series,) = io.read().acquisition.values()
        assert_close(series.get_data_in_units(), stream.to_values(noise(50, 3)))
        assert series.electrodes.to_dataframe()["rel_y"].tolist() == [0, 1000, 2000]
    assert "places of 3 electrode(s) are not known" in notices


@pytest.mark.parametrize("details", [{}, {"subject": RAT}])
def test_nwb_passes_the_inspection_that_dandi_runs(session, details):
    path, _ = exported(session, "nwb", details=details)
    assert (
        list(inspect_nwbfile(path, config=load_config("dandi"), importance_threshold=Importance.CRITICAL))
        == []
    )
    assert imported(path).details.get("subject") == details.get("subject")


def test_another_labs_nwb_brings_its_subject_tags_trials_and_units(tmp_path):
    subject = pynwb.file.Subject(subject_id="m1", sex="male", age="P3W")
    file = pynwb.NWBFile("", "id", datetime(2020, 1, 2, tzinfo=UTC), subject=subject)
    file.add_acquisition(pynwb.TimeSeries(name="x", data=np.arange(9.0), unit="V", rate=1.0))
    file.add_epoch(1.0, 2.0, tags=["sleep", "dark"])
    file.add_trial_column("reward_ul", "")
    file.add_trial(3.0, 4.0, reward_ul=2.5)
    file.add_unit(spike_times=[5.0, 6.0], id=12)
    with pynwb.NWBHDF5IO(path := tmp_path / "a.nwb", "w") as io:
        io.write(file)
    _, found = read(path)
    assert marks(found) == [(1, "sleep, dark"), (3, "trials"), (5, "unit 12"), (6, "unit 12")]
    assert found.events[1].data == {"reward_ul": 2.5}
    assert imported(path).details == {"subject": {"id": "m1", "age": "P3W"}}
    _, found = read(path, corrections={"spikes": False})
    assert (len(found.events), "2 spike times of 1 sorted unit(s) were left out" in told(found)) == (2, True)


def test_the_official_validator_accepts_a_data_set_that_sessions_were_added_to(session, tmp_path):
    scalp = plain(tmp_path / "scalp", noise(500), stream=potential(["Fp1", "Cz"]))
    dataset = tmp_path / "dataset"
    export(session, dataset, "bids", details={"subject": RAT, "positions_um": {"E1": (0, 50)}})
    export(session, dataset, "bids", streams=["chemical"], details={"subject": RAT})
    export(scalp, dataset, "bids")
    validator = shutil.which("bids-validator-deno", path=sysconfig.get_path("scripts"))
    quiet = {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(tmp_path / "deno")}
    result = subprocess.run(
        [validator, dataset, "--format", "json"], capture_output=True, env=os.environ | quiet
    )
    assert [
        each for each in json.loads(result.stdout)["issues"]["issues"] if each["severity"] == "error"
    ] == []
    assert pd.read_csv(dataset / "participants.tsv", sep="\t")["participant_id"].tolist() == [
        "sub-rat7",
        "sub-unknown",
    ]
    assert (dataset / "sub-unknown/ses-01/eeg").is_dir()

    # The validator does not compare the tables with the samples.
    stem = f"{dataset}/sub-rat7/ses-01/ieeg/sub-rat7_ses-01_task-recording"
    raw = mne.io.read_raw_edf(f"{stem}_ieeg.edf", verbose="error")
    assert pd.read_json(f"{stem}_ieeg.json", typ="series")["SamplingFrequency"] == raw.info["sfreq"]
    assert pd.read_csv(f"{stem}_channels.tsv", sep="\t")["name"].tolist() == raw.ch_names
    assert "BAD_gap: link down" in pd.read_csv(f"{stem}_events.tsv", sep="\t")["trial_type"].tolist()
    current = pd.read_csv(f"{stem}_recording-chemical2_physio.tsv.gz", sep="\t", header=None)
    assert_close(current.to_numpy(), values_of(three_streams(), "chemical"))


def test_a_bids_zip_imports_again_and_a_folder_of_other_files_is_left_alone(session, tmp_path):
    assert_close(
        values_of(imported(exported(session, "bids")[0]).read("potential")), values_of(three_streams())
    )
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(FormatError, match="no BIDS data set"):
        export(session, session.folder, "bids")
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("name", "dtype", "flags", "highest"),
    [
        ("Status", "int32", -0x700000, 254),
        ("Status", "int32", 0x1C0000, 65535),
        ("Trigger", "float32", 0, 40_001),
    ],
)
def test_trigger_codes_keep_their_bits_in_edf(tmp_path, name, dtype, flags, highest):
    codes = np.repeat([0, 7, 0, 1, highest, 0], 10)
    counts = (codes + flags + 0x10000 * bool(flags) * (np.arange(60) > 30)).astype(dtype)[:, np.newaxis]
    stream = Stream("signal", 10.0, (Channel(name, "counts", 1.0),), dtype)
    path, notices = exported(plain(tmp_path / "session", counts, stream=stream), "edf")
    assert edfio.read_edf(path).signals[0].data.tolist() == codes.tolist()
    assert mne.io.read_raw_edf(path, verbose="error").get_data("stim")[0].tolist() == codes.tolist()
    assert ("bits above those were left out" in notices) == bool(flags)


def test_unsigned_counts_go_into_edf_unchanged(tmp_path):
    stream = Stream("potential", 10.0, (Channel("A-000", "V", 0.195e-6, -6389.76e-6),), "int32")
    counts = np.array([[0], [32768], [40_001], [65535]], np.int32)
    path, notices = exported(plain(tmp_path / "session", counts, stream=stream), "edf")
    assert (edfio.read_edf(path).signals[0].digital[:4] + 32768.0).tolist() == counts[:, 0].tolist()
    assert "Rounded" not in notices

"""Every export, as libraries that share no code with ours read it."""

import csv
import json
from contextlib import closing

import edfio
import mne
import numpy as np
import pandas as pd
import pyedflib
import pynwb
import pytest
from BCI2kReader.BCI2kReader import BCI2kReader
from hypothesis import given
from hypothesis import strategies as st
from nwbinspector import Importance, inspect_nwbfile

from implantlab.formats.edf.layout import choose_range, choose_records
from implantlab.recording import describe, open_recording
from implantlab.signals import Block, Channel, Event, Segment, Stream
from tests.implantlab.formats.files import assert_close, exported
from tests.implantlab.recording.sessions import (
    RATE_HZ,
    STARTED_AT,
    noise,
    plain,
    potential,
    record,
    three_streams,
    values_of,
)

POTENTIAL = values_of(three_streams())
CHEMICAL = values_of(three_streams(), "chemical")
PRESENT = ~np.isnan(POTENTIAL[:, 0])
pytestmark = pytest.mark.filterwarnings("ignore:the matrix subclass")
both = pytest.mark.parametrize("format", ["edf", "bdf"])


@both
def test_mne_opens_a_multimodal_session_at_its_rate_with_markers_on_their_samples(session, format):
    raw = mne.io.read_raw(exported(session, format)[0], preload=True, infer_types=True, verbose="error")
    assert raw.get_channel_types() == ["eeg", "eeg", "misc", "misc", "misc"]
    assert (raw.info["sfreq"], raw.info["meas_date"]) == (RATE_HZ, STARTED_AT)
    assert raw.ch_names == ["E1", "E2", "WE", "supply", "errors"]
    assert_close(raw.get_data(["E1", "E2"]).T[:3906][PRESENT], POTENTIAL[PRESENT])
    events, codes = mne.events_from_annotations(raw, regexp="eyes|bolus", verbose="error")
    assert (events[:, 0].tolist(), len(codes)) == ([500, 3001], 2)
    good = raw.get_data("E1", reject_by_annotation="NaN", verbose="error")[0]
    assert np.flatnonzero(~np.isnan(good)).tolist() == np.flatnonzero(PRESENT).tolist()


@both
def test_pyedflib_reads_each_stream_at_its_rate_and_in_its_unit(session, format):
    path, notices = exported(session, format)
    with closing(pyedflib.EdfReader(str(path))) as file:
        assert file.getSampleFrequencies()[:3].tolist() == [RATE_HZ, RATE_HZ, RATE_HZ / 8]
        assert [file.getPhysicalDimension(at) for at in range(3)] == ["uV", "uV", "nA"]
        assert file.readSignal(0, digital=True)[:1000].tolist() == noise(1000)[:, 0].tolist()
        assert_close(file.readSignal(2)[150:488] * 1e-9, CHEMICAL[150:, 0])
        assert "simulated" in file.getEquipment()
        marks = {text: (onset, lasts) for onset, lasts, text in zip(*file.readAnnotations(), strict=True)}
    assert marks["BAD_gap potential: link down"] == pytest.approx((1000 / RATE_HZ, 200 / RATE_HZ))
    assert marks["gap chemical: link down"] == pytest.approx((1000 / RATE_HZ, 200 / RATE_HZ))
    assert "Stream 'link' at 10 Hz does not fit" in notices


@both
@pytest.mark.parametrize("dtype", ["int16", "int32", "float32"])
def test_flat_positive_and_full_scale_channels_are_within_a_step_and_padding_is_marked(
    tmp_path, format, dtype
):
    top = 2**31 if dtype == "int32" else 2**15
    counts = np.column_stack(
        [np.full(9990, 7), np.arange(9990) + 100, np.linspace(-top, top - 1, 9990)]
    ).astype(dtype)
    stream = potential(["flat", "positive", "full"], rate_hz=1000.0, scale=1e-6 / 3.3, dtype=dtype)
    with closing(
        pyedflib.EdfReader(str(exported(plain(tmp_path / "s", counts, stream=stream), format)[0]))
    ) as file:
        for at, header in enumerate(file.getSignalHeaders()):
            size = {"uV": 1e-6, "mV": 1e-3, "V": 1}[header["dimension"]]
            step = (header["physical_max"] - header["physical_min"]) / (
                header["digital_max"] - header["digital_min"]
            )
            error = file.readSignal(at)[:9990] - stream.to_values(counts)[:, at] / size
            assert np.abs(error).max() <= 0.51 * step
        onsets, durations, texts = file.readAnnotations()
    assert (onsets.tolist(), durations.tolist(), texts.tolist()) == (
        [9.99],
        [0.01],
        ["BAD_padding potential"],
    )


def test_ten_minutes_at_a_fractional_rate_end_on_time_in_mne(tmp_path):
    counts = np.zeros((585_937, 1), np.int16)
    counts[-1] = 1000
    raw = mne.io.read_raw_edf(exported(plain(tmp_path / "session", counts), "edf")[0], verbose="error")
    assert raw.times[np.argmax(raw.get_data()[0])] == pytest.approx(585_936 / RATE_HZ, abs=1e-9)


def test_no_annotation_is_lost_however_many_share_a_record(tmp_path):
    events = [Event(at / 1e4, f"spike {at} " + "x" * (at % 50)) for at in range(300)]
    path, _ = exported(plain(tmp_path / "session", noise(2000), events=events), "edf")
    texts = [each.text for each in edfio.read_edf(path).annotations]
    assert texts[:300] == [event.label.strip() for event in events]


def test_long_or_foreign_labels_stay_apart_and_the_change_is_told(tmp_path):
    stream = potential(["hippocampus left 1", "hippocampus left 2", "Zürich µ", "EDF Annotations"])
    path, notices = exported(plain(tmp_path / "session", noise(100, 4), stream=stream), "edf")
    assert edfio.read_edf(path).labels == (
        "hippocampus left",
        "hippocampus  (2)",
        "Zurich u",
        "EDF Annotati (2)",
    )
    assert "Zürich µ as Zurich u" in notices


def test_a_flat_float_channel_keeps_its_very_value(tmp_path):
    stream = Stream("link", 4.0, (Channel("errors", "1", 1.0), Channel("supply", "V", 1.0)), "float32")
    counts = np.tile(np.float32([0, 1.5]), (8, 1))
    path, _ = exported(record(tmp_path / "session", [Block(Segment(0, stream), 0, counts)]), "edf")
    assert [signal.data[0] for signal in edfio.read_edf(path).signals] == pytest.approx([0, 1500], abs=1e-12)


def test_infinity_in_a_float_stream_does_not_spoil_the_range(tmp_path):
    counts = np.array([[1.0], [np.inf], [2.0], [np.nan]], np.float32)
    stream = Stream("link", 4.0, (Channel("ratio", "1", 1.0),), "float32")
    path, notices = exported(record(tmp_path / "session", [Block(Segment(0, stream), 0, counts)]), "edf")
    assert edfio.read_edf(path).signals[0].data.tolist() == [1, 1, 2, 2]
    assert "cannot leave samples out" in notices


@given(st.floats(-1e12, 1e12), st.floats(0, 1e12), st.integers(-24, 0), st.sampled_from(["V", "A", "1"]))
def test_any_range_fits_the_header_and_holds_its_values(low, width, exponent, unit):
    low, high = low * 10.0**exponent, (low + width) * 10.0**exponent
    chosen = choose_range(unit, low, high, None, 16)
    assert max(len(chosen.physical_min), len(chosen.physical_max)) <= 8
    assert all(-32768 <= round((value - chosen.zero) / chosen.step) <= 32767 for value in (low, high))


@given(st.floats(1e-3, 1e5), st.integers(1, 400))
def test_any_rate_gets_a_record_that_keeps_time(rate_hz, channels):
    records = choose_records([rate_hz], [2 * channels], 600.0)
    assert len(records.duration) <= 8
    assert abs(records.samples[0] / float(records.duration) - rate_hz) * 600 < 1


def test_pynwb_reads_counts_electrodes_gaps_events_and_settings(session):
    with pynwb.NWBHDF5IO(exported(session, "nwb")[0]) as io:
        file = io.read()
        series, chemical = file.acquisition["potential"], file.acquisition["chemical"]
        assert isinstance(series, pynwb.ecephys.ElectricalSeries)
        assert (series.rate, chemical.rate, chemical.unit) == (RATE_HZ, RATE_HZ / 8, "amperes")
        assert series.data[:1000].tolist() == noise(1000).tolist()
        assert_close(series.get_data_in_units()[PRESENT], POTENTIAL[PRESENT])
        assert_close(chemical.get_data_in_units(), CHEMICAL[:, 0])
        assert series.electrodes.to_dataframe()["channel_name"].tolist() == ["E1", "E2"]
        assert "Simulated" in file.devices["multimodal"].description
        gaps = file.invalid_times.to_dataframe().iloc[0]
        assert gaps.tolist() == [
            pytest.approx(1.024),
            pytest.approx(1.2288),
            "chemical, potential",
            "link down",
        ]
        assert file.intervals["events"]["label"][:].tolist() == ["eyes closed", "bolus, 1 µM"]
        assert json.loads(file.intervals["settings"]["settings_json"][0]) == {"potential": {"gain": 1}}


@pytest.mark.parametrize("known", [{}, {"species": "Rattus norvegicus", "sex": "F", "age": "P90D"}])
def test_nwbinspector_finds_nothing_critical_once_there_is_a_subject(session, known):
    describe(session.folder, name="trial", owner="ada", tags=["pilot"], subject={"id": "rat7", **known})
    path, notices = exported(open_recording(session.folder), "nwb")
    grave = [each for each in inspect_nwbfile(path) if each.importance.value >= Importance.CRITICAL.value]
    assert grave == []
    assert ("DANDI" in notices) == (not known)


def test_bci2kreader_reads_microvolts_events_and_gaps(session):
    with BCI2kReader(str(exported(session, "bci2000")[0])) as file:
        signals, states = file.readall()
        assert file.samplingrate == RATE_HZ
        assert list(file.parameters["ChannelNames"]) == ["E1", "E2"]
    assert_close(np.asarray(signals).T * 1e-6, POTENTIAL)
    assert np.flatnonzero(states["Gap"]).tolist() == list(range(1000, 1200))
    codes = np.asarray(states["StimulusCode"]).ravel()
    assert np.flatnonzero(codes == 1).tolist() == [500]
    assert np.flatnonzero(codes == 2).tolist() == list(range(3001, 3489))


def test_numpy_loads_an_archive_with_no_pickle(session):
    with np.load(exported(session, "npz")[0]) as archive:
        arrays = dict(archive)
    np.testing.assert_array_equal(arrays["potential"], POTENTIAL, strict=True)
    np.testing.assert_array_equal(arrays["chemical"], CHEMICAL, strict=True)
    assert (arrays["potential_rate_hz"], arrays["link_rate_hz"], arrays["simulated"]) == (RATE_HZ, 10, True)
    assert arrays["event_labels"].tolist() == ["eyes closed", "bolus, 1 µM"]


def test_pandas_reads_a_csv_with_no_options(session):
    table = pd.read_csv(exported(session, "csv")[0])
    assert_close(table[["E1 (uV)", "E2 (uV)"]].to_numpy() * 1e-6, POTENTIAL)
    assert_close(table["time_s"], np.arange(3906) / RATE_HZ)
    assert table["event"].dropna().to_dict() == {500: "eyes closed", 3001: "bolus, 1 µM"}
    assert table["note"].dropna().to_dict() == {0: "simulated data", 1000: "gap: link down"}


@pytest.mark.parametrize("separator", [",", ";"])
def test_no_cell_of_a_csv_is_a_formula(tmp_path, separator):
    labels = ["=1+1", "+1", "-A1", "@x", "\t=1", " =1", "a;=1", "a\n=1", 'a",=1']
    events = [Event(0.01 * at, label) for at, label in enumerate(labels)]
    recording = plain(tmp_path / "s", np.ones((100, 1), "i2"), stream=potential(["=cmd"]), events=events)
    with exported(recording, "csv")[0].open(newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@"))]

"""What holds for every format."""

import os
import shutil
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from implantlab.formats import EXPORT_FORMATS, FormatError, export, format_of, import_file, limits, open_file
from implantlab.recording import open_recording, recover
from implantlab.signals import Block, Event, Gap, Segment
from tests.implantlab.formats.files import assert_close, exported, imported, read, values
from tests.implantlab.recording.sessions import (
    INFO,
    RATE_HZ,
    STARTED_AT,
    changing,
    noise,
    plain,
    potential,
    record,
    three_streams,
    values_of,
)

# BIDS is a folder of EDF files, and has tests of its own.
every_format = pytest.mark.parametrize("format", [name for name in EXPORT_FORMATS if name != "bids"])


@every_format
def test_an_export_imports_again_with_its_rate_values_gaps_and_events(session, format):
    again = imported(exported(session, format)[0])
    assert again.segments("potential")[0].segment.stream.rate_hz == RATE_HZ
    assert [(c.name, c.unit) for c in again.channels("potential")] == [("E1", "V"), ("E2", "V")]
    assert_close(values_of(again.read("potential")), values_of(three_streams()))
    assert [(gap.start, gap.length, gap.cause) for gap in again.gaps("potential")] == [
        (1000, 200, "link down")
    ]
    assert [(e.time_s * RATE_HZ, e.label, e.duration_s) for e in again.events().values()] == [
        (pytest.approx(500), "eyes closed", 0),
        (pytest.approx(3001), "bolus, 1 µM", 0.5),
    ]
    assert (again.state, again.verify()) == ("complete", [])
    assert again.info.started_at == (None if format == "csv" else STARTED_AT)


@every_format
def test_the_chemical_stream_is_kept_or_its_absence_told(session, format):
    path, notices = exported(session, format)
    if format in ("csv", "bci2000"):
        assert "Export 'chemical', 'link' separately" in notices
        path, _ = exported(session, format, streams=["chemical"])
    signals, file = read(path)
    assert_close(signals["WE"], values_of(three_streams(), "chemical")[:, 0])
    assert [(each.unit, each.rate_hz) for each in file.signals if each.name == "WE"] == [("A", RATE_HZ / 8)]


@every_format
@pytest.mark.parametrize("simulated", [True, False])
def test_simulated_data_is_labelled_so(tmp_path, format, simulated):
    recording = plain(tmp_path / "session", noise(100), info=replace(INFO, simulated=simulated))
    assert imported(exported(recording, format)[0]).info.simulated is simulated


@every_format
def test_a_span_and_some_channels_start_at_zero_with_markers_on_their_samples(session, format):
    signals, file = read(exported(session, format, start_s=2.0, stop_s=3.5, channels=["E2"])[0])
    assert list(signals) == ["E2"]
    assert_close(signals["E2"], values_of(three_streams())[1954:3418, 1])
    assert [event.time_s * RATE_HZ for event in file.events] == [pytest.approx(3001 - 1954)]


@every_format
@pytest.mark.parametrize("origin_s", [20.0, 7 * 86400.0 + 0.0003, 2**31 / RATE_HZ - 1, 2**32 / RATE_HZ - 1])
def test_a_late_start_keeps_markers_on_their_samples_at_any_index(tmp_path, format, origin_s):
    segment = Segment(0, potential(["E1"]))
    first = segment.index_at(origin_s)
    counts = np.zeros((2000, 1), np.int16)
    counts[1500] = 1000
    items = [Block(segment, first, counts), Event(segment.time_of(first + 1500), "spike")]
    signals, file = read(exported(record(tmp_path / "session", items, origin_s=origin_s), format)[0])
    assert (len(signals["E1"]), np.argmax(signals["E1"])) == (2000, 1500)
    assert file.events[0].time_s * RATE_HZ == pytest.approx(1500, abs=0.01)


@every_format
def test_a_marker_on_day_seven_survives(tmp_path, format):
    segment = Segment(0, potential(["E1"], rate_hz=21484.375))
    late = segment.index_at(6.5 * 86400)
    counts = np.zeros((3000, 1), np.int16)
    counts[1234] = 1000
    items = [
        Gap(segment, 0, late, "away"),
        Block(segment, late, counts),
        Event(segment.time_of(late + 1234), "x"),
    ]
    signals, file = read(exported(record(tmp_path / "session", items), format, start_s=6.5 * 86400)[0])
    assert late > 2**33
    assert np.argmax(signals["E1"]) == 1234
    assert file.events[0].time_s * 21484.375 == pytest.approx(1234, abs=0.01)


@every_format
@pytest.mark.parametrize("rate_hz", [976.5625, 21484.375, 173.61, 1e6 / 3072, 1 / 30])
def test_the_last_sample_of_ten_minutes_is_on_time(tmp_path, format, rate_hz):
    rows = min(round(600 * rate_hz), 20_000 if format == "csv" else 600_000)
    recording = plain(tmp_path / "session", noise(rows, 1), stream=potential(["E1"], rate_hz=rate_hz))
    with open_file(exported(recording, format)[0]) as file:
        assert file.signals[0].n_samples == rows
        assert abs(600 * (file.signals[0].rate_hz - rate_hz)) < 0.1


@every_format
def test_a_change_of_scale_and_channels_keeps_every_value_under_its_name(tmp_path, format):
    recording = record(tmp_path / "session", changing(potential(["E2", "E3"], scale=0.39e-6)))
    found = {each.name: values(each) for each in imported(exported(recording, format)[0]).signals()}
    assert list(found) == ["E1", "E2", "E3"]
    for signal in recording.signals():
        assert_close(found[signal.name], values(signal), step=2e-8)
    assert np.isnan(found["E1"][1000:]).all()


@every_format
def test_a_change_of_rate_is_kept_or_told(tmp_path, format):
    recording = record(tmp_path / "session", changing(potential(rate_hz=RATE_HZ / 2)))
    path, notices = exported(recording, format)
    again = imported(path)
    rates_hz = [each.segment.stream.rate_hz for each in again.segments("potential")]
    assert rates_hz == ([RATE_HZ, RATE_HZ / 2] if format == "nwb" else [RATE_HZ])
    assert ("interpolated" in notices) == (format != "nwb")
    assert_close(values(again.signals()[0]), values(recording.signals()[0]), step=2e-8)


@every_format
def test_an_open_or_cut_recording_exports_what_it_has_and_says_so(tmp_path, format):
    recording = plain(tmp_path / "session", noise(1000), state=None)
    assert "still open" in exported(recording, format)[1]
    os.truncate(tmp_path / "session" / "0000.samples", 2801)
    recover(recording.folder, "The server was killed.")
    path, notices = exported(open_recording(recording.folder), format)
    assert "interrupted. The server was killed." in notices
    assert_close(read(path)[0]["E1"], noise(1000)[:700, 0] * 0.195e-6)


@every_format
def test_gaps_at_both_ends_and_across_pieces_add_up(tmp_path, format, monkeypatch):
    monkeypatch.setattr(limits, "STEP_VALUES", 256)
    segment = Segment(0, potential())
    items = [Gap(segment, 0, 7, "late"), Block(segment, 7, noise(900)), Gap(segment, 907, 1500, "away")]
    items += [Block(segment, 2407, noise(1)), Gap(segment, 2408, 3, "gone")]
    again = imported(exported(record(tmp_path / "session", items), format)[0])
    assert [(g.start, g.length, g.cause) for g in again.gaps("potential")] == [
        (0, 7, "late"),
        (907, 1500, "away"),
        (2408, 3, "gone"),
    ]
    assert_close(values_of(again.read("potential")), values_of(items))


@every_format
def test_odd_labels_survive(tmp_path, format):
    labels = ["=SUM(A1)", 'a "b", c;=d', "x | y", "100% // 眼を閉じる", "0", "'+1", "a" * 300]
    events = [Event(0.01 * at, label) for at, label in enumerate(labels)]
    _, file = read(exported(plain(tmp_path / "session", noise(100), events=events), format)[0])
    assert [event.label for event in file.events] == labels


@every_format
def test_progress_rises_to_one_and_a_cancelled_export_leaves_the_old_file(session, format):
    fractions = []
    path, _ = exported(session, format, progress=fractions.append)
    assert fractions == sorted(fractions)
    assert 0 < fractions[0] < fractions[-1] == 1
    before = path.read_bytes()

    def cancel(fraction):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        export(session, path, format, progress=cancel)
    assert path.read_bytes() == before
    assert sorted(each.name for each in path.parent.iterdir()) == [path.name, "session"]


@pytest.mark.parametrize("format", ["edf", "bdf", "nwb", "bci2000", "npz"])
def test_memory_does_not_grow_with_length(tmp_path, format, monkeypatch):
    monkeypatch.setattr(limits, "STEP_VALUES", 1 << 15)
    # The format's libraries load here, because tracing their import takes seconds.
    imported(exported(plain(tmp_path / "first", noise(100)), format)[0])
    peaks = []
    for rows in (600_000, 1_800_000):
        (tmp_path / str(rows)).mkdir()
        recording = plain(tmp_path / str(rows) / "session", noise(rows, 4))
        tracemalloc.start()
        import_file(exported(recording, format)[0], tmp_path / str(rows) / "again")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        shutil.rmtree(tmp_path / str(rows))
    assert peaks[1] < peaks[0] + 5e6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "mat"}, "no format 'mat'. Choose one of edf"),
        ({"streams": ["eeg"]}, "no stream 'eeg'. The streams are 'potential'"),
        ({"channels": ["Cz"]}, "no channel 'Cz'. The channels are 'E1'"),
        ({"channels": []}, "No channel was chosen"),
        ({"start_s": 9.0}, "no samples from 9 s on"),
        ({"start_s": 2.0, "stop_s": 1.0}, "stop_s must be later"),
        ({"start_s": float("nan")}, "start_s must be"),
    ],
)
def test_a_bad_request_is_refused_by_name(session, tmp_path, options, message):
    with pytest.raises(FormatError, match=message):
        export(session, tmp_path / "out.edf", **{"format": "edf"} | options)
    assert not (tmp_path / "out.edf").exists()


@every_format
def test_an_export_that_cannot_fit_on_the_disk_is_refused_at_once(tmp_path, format):
    segment = Segment(0, potential(rate_hz=1e7))
    recording = record(tmp_path / "session", [Block(segment, 0, noise(9)), Gap(segment, 9, 10**14, "away")])
    with pytest.raises(FormatError, match="MB are free"):
        exported(recording, format)


def test_the_extension_names_the_format():
    assert [format_of(f"a.b{each.extension.upper()}") for each in EXPORT_FORMATS.values()] == list(
        EXPORT_FORMATS
    )
    with pytest.raises(FormatError, match=r"^a\.mat: .*\.edf"):
        format_of("/some/where/a.mat")

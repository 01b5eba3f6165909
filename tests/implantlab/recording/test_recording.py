import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from implantlab.recording import (
    RecordingError,
    RecordingWriter,
    add_event,
    change_event,
    describe,
    open_recording,
    recover,
    remove_event,
)
from implantlab.signals import Block, Event, Gap, Segment, clip
from tests.implantlab.recording.sessions import (
    CHEMICAL,
    INFO,
    RATE_HZ,
    changing,
    noise,
    plain,
    potential,
    record,
    three_streams,
    values_of,
)


def test_what_is_written_is_read_back(tmp_path):
    items = three_streams()
    recording = record(tmp_path, items)
    assert (recording.info, recording.state, recording.reason) == (INFO, "complete", None)
    assert recording.streams == ("potential", "chemical", "link")
    assert recording.duration_s == pytest.approx(3906 / RATE_HZ)
    for stream in recording.streams:
        np.testing.assert_array_equal(values_of(recording.read(stream), stream), values_of(items, stream))
    assert list(recording.events().values()) == items[-2:]
    assert recording.settings_history() == [(0.0, {"potential": {"gain": 1}})]
    assert recording.size_bytes == sum(path.stat().st_size for path in tmp_path.iterdir())
    assert recording.verify() == []


def test_stored_and_missing_samples_add_up(tmp_path):
    recording = record(tmp_path, three_streams())
    assert [(gap.start, gap.length, gap.cause) for gap in recording.gaps("potential")] == [
        (1000, 200, "link down")
    ]
    stored = sum(len(item.counts) for item in recording.read("potential") if isinstance(item, Block))
    assert stored + 200 == recording.segments("potential")[0].stop == 3906


def test_a_long_outage_is_one_gap_even_while_it_lasts(tmp_path):
    segment = Segment(0, potential())
    outage = [Gap(segment, 10 + 5 * n, 5, "stalled") for n in range(20)]
    items = [Block(segment, 0, noise(10)), *outage, Gap(segment, 110, 3, "offline")]
    for count, expected in ((21, [(10, 100, "stalled")]), (22, [(10, 100, "stalled"), (110, 3, "offline")])):
        recording = record(tmp_path / str(count), items[:count], state=None)
        assert [(gap.start, gap.length, gap.cause) for gap in recording.gaps("potential")] == expected


def test_a_late_start_is_read_in_session_time_with_the_rigs_indices(tmp_path):
    segment = Segment(3, potential())
    block = clip(Block(segment, 19_000, noise(2000)), 20.0, None)
    recording = record(tmp_path, [block, Event(segment.time_of(20_000), "tone")], origin_s=20.0)
    (stored,) = recording.segments("potential")
    assert (stored.segment.start, stored.stop) == (19_532, 21_000)
    assert stored.segment.start_s == pytest.approx(19_532 / RATE_HZ - 20)
    (event,) = recording.events().values()
    assert stored.segment.index_at(event.time_s) == 20_000


@pytest.mark.parametrize("boundary", [2**31, 2**32])
def test_indices_cross_32_bits_without_a_gap(tmp_path, boundary):
    segment = Segment(0, potential(rate_hz=30_000.0))
    items = [Block(segment, boundary - 150 + 100 * n, noise(100, seed=n)) for n in range(3)]
    recording = record(tmp_path, items, origin_s=segment.time_of(boundary - 150))
    assert recording.gaps("potential") == []
    (block,) = recording.read("potential")
    assert (block.start, block.stop) == (boundary - 150, boundary + 150)
    np.testing.assert_array_equal(recording.envelope("potential", points=300).maximum, values_of(items))


def test_a_recording_without_a_sample_describes_its_streams(tmp_path):
    recording = record(tmp_path, [], segments=[Segment(0, potential()), Segment(1, CHEMICAL)], origin_s=5.0)
    assert (recording.streams, recording.duration_s) == (("potential", "chemical"), 0.0)
    assert [(signal.name, signal.n_samples) for signal in recording.signals()] == [
        ("E1", 0),
        ("E2", 0),
        ("WE", 0),
    ]
    assert list(recording.read("potential")) == []


def test_a_reader_is_a_snapshot_of_what_was_synced(tmp_path):
    segment = Segment(0, potential())
    writer = RecordingWriter(tmp_path, INFO, segments=[segment])
    writer.write(Block(segment, 0, noise(100)))
    writer.sync()
    early = open_recording(tmp_path)
    writer.write(Block(segment, 100, noise(100)))
    writer.write(Event(0.15, "later"))
    writer.sync()
    assert (early.state, len(values_of(early.read("potential"))), early.events()) == ("recording", 100, {})
    assert len(values_of(open_recording(tmp_path).read("potential"))) == 200


def test_the_journal_does_not_grow_with_time_gaps_events_or_measured_rates(tmp_path):
    segment = Segment(0, potential())
    writer = RecordingWriter(tmp_path, INFO, segments=[segment])
    sizes = set()
    for turn in range(20):
        writer.write(Block(segment, 20 * turn, noise(10)))
        writer.write(Gap(segment, 20 * turn + 10, 10, "bit errors"))
        writer.write(Event(turn, "spike"))
        writer.note_rate("potential", 976.6 + turn / 1e3)
        writer.sync()
        sizes.add((tmp_path / "journal.jsonl").stat().st_size)
    assert len(sizes) == 1
    (stored,) = open_recording(tmp_path).segments("potential")
    assert (stored.segment.stream.rate_hz, stored.measured_rate_hz) == (RATE_HZ, pytest.approx(976.619))


def test_channels_are_followed_by_name_through_a_change(tmp_path):
    items = changing(potential(["E2", "E3"], scale=1e-6))
    recording = record(tmp_path, items)
    first, second = recording.read("potential", channels=[1])
    np.testing.assert_array_equal(first.values[:, 0], items[0].values[:, 1])
    np.testing.assert_array_equal(second.values[:, 0], items[1].values[:, 0])
    off, on = recording.read("potential", channels=[2])
    assert (off.cause, off.length, on.segment.cause) == ("channel off", 1000, "settings")


def test_a_signal_keeps_the_highest_rate_through_a_change(tmp_path):
    items = changing(potential(rate_hz=RATE_HZ / 2))
    signal = record(tmp_path, items).signals()[0]
    assert (signal.name, signal.unit, signal.rate_hz, signal.n_samples) == ("E1", "V", RATE_HZ, 3000)
    slow = items[1].values[:, 0]
    np.testing.assert_allclose(signal.read(1000, 3000)[::2], slow)
    assert signal.read(1001, 1002)[0] == pytest.approx(slow[:2].mean())


def test_mne_gets_volts_markers_and_bad_spans(tmp_path):
    items = three_streams()
    raw = record(tmp_path, items).to_mne()
    assert (raw.info["sfreq"], raw.ch_names, raw.info["meas_date"]) == (
        RATE_HZ,
        ["E1", "E2"],
        INFO.started_at,
    )
    np.testing.assert_array_equal(raw.get_data().T, values_of(items))
    assert list(raw.annotations.description) == ["eyes closed", "BAD_gap: link down", "bolus, 1 µM"]
    assert raw.time_as_index(raw.annotations.onset, use_rounding=True).tolist() == [500, 1000, 3001]


def test_people_add_change_and_remove_events_and_details(tmp_path):
    (recorded,) = plain(tmp_path, noise(10), events=[Event(2.0, "recorded")], state=None).events()
    added = add_event(tmp_path, Event(1.0, 'line\nbreak "µ"'))
    assert list(open_recording(tmp_path).events()) == [added, recorded]
    change_event(tmp_path, recorded, Event(0.5, "moved"))
    remove_event(tmp_path, added)
    describe(tmp_path, name="first", subject={"id": "rat 1"})
    describe(tmp_path, name="second")
    recording = open_recording(tmp_path)
    assert recording.events() == {recorded: Event(0.5, "moved")}
    assert recording.details == {"name": "second", "subject": {"id": "rat 1"}}
    with pytest.raises(KeyError):
        change_event(tmp_path, added, Event(0.0, "gone"))
    with pytest.raises(KeyError):
        remove_event(tmp_path, "unknown")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stream": "eeg"}, "no stream 'eeg'. Its streams are: potential"),
        ({"channels": [2]}, "no channel 2: stream 'potential' has channels 0 to 1"),
        ({"channels": []}, "No channel was chosen"),
        ({"start_s": -1}, "0 s or later, not -1"),
        ({"start_s": float("nan")}, "not nan"),
        ({"start_s": 2, "stop_s": 1}, "1 is not later than 2"),
    ],
)
def test_a_bad_request_is_refused_at_once(tmp_path, options, message):
    with pytest.raises((RecordingError, ValueError), match=message):
        plain(tmp_path, noise(10)).read(**{"stream": "potential"} | options)


def test_the_writer_refuses_what_would_misplace_samples(tmp_path):
    segment = Segment(0, potential())
    writer = RecordingWriter(tmp_path, INFO, segments=[segment])
    block = Block(segment, 0, noise(10))
    writer.write(block)
    with pytest.raises(ValueError, match="goes on at index 10, not 11"):
        writer.write(replace(block, start=11))
    with pytest.raises(ValueError, match="int16 blocks of 2 channels"):
        writer.write(Block(segment, 10, noise(10, 3)))
    with pytest.raises(RecordingError, match="not empty"):
        RecordingWriter(tmp_path, INFO, segments=[segment])


def test_a_newer_version_is_refused_untouched(tmp_path):
    plain(tmp_path, noise(10), state=None)
    journal = tmp_path / "journal.jsonl"
    journal.write_bytes(journal.read_bytes().replace(b'"version":2', b'"version":3'))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for call in (
        open_recording,
        lambda folder: recover(folder, "crash"),
        lambda folder: describe(folder, name="x"),
    ):
        with pytest.raises(RecordingError, match=r"version 3.*upgrade implantlab"):
            call(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_folder_that_is_no_recording_is_named(tmp_path):
    with pytest.raises(RecordingError, match="is not an implantlab recording"):
        open_recording(tmp_path)
    with pytest.raises(RecordingError, match="no recording folder 'absent'"):
        open_recording(tmp_path / "absent")


def test_recordings_and_the_list_of_formats_import_no_heavy_library():
    heavy = "{'scipy', 'pandas', 'pynwb', 'h5py', 'mne', 'soundfile', 'pyxdf'}"
    listing = "import sys; from implantlab.formats import EXPORT_FORMATS"
    code = f"{listing}; print(sorted({heavy} & set(sys.modules)))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )

import errno
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from implantlab.recording import RecordingWriter, add_event, open_recording, recover
from implantlab.signals import Block, Event, Gap, Segment
from implantlab.timeline import Timeline
from tests.implantlab.recording.sessions import INFO, noise, plain, potential, record, values_of


def lossy_items():
    timeline = Timeline()
    for number in range(2):
        timeline.open(potential(["E1"], scale=1.0 + number))
        for turn in range(3):
            timeline.write("potential", noise(25, 1, seed=3 * number + turn))
            timeline.skip("potential", 4 + turn, "link down")
        timeline.mark(Event(0.01, "marker"))
    return timeline.drain()


def assert_no_sample_is_wrong(recording, expected):
    found = values_of(recording.read("potential"))
    present = ~np.isnan(found)
    np.testing.assert_array_equal(found[present], expected[: len(found), : found.shape[1]][present])
    envelope = recording.envelope("potential", points=1)
    if present.any():
        assert envelope.maximum[0, 0] == found[present].max()
    return int(present.sum())


@pytest.mark.parametrize("state", ["complete", None])
def test_any_file_cut_at_any_byte_opens_with_no_sample_out_of_place(tmp_path, state):
    items = lossy_items()
    expected = values_of(items)
    record(tmp_path, items, state=state)
    add_event(tmp_path, Event(0.02, "added"))
    for path in sorted(tmp_path.iterdir()):
        whole = path.read_bytes()
        # Within a line of text every cut is alike, except near its end.
        text = path.suffix in (".jsonl", ".segment")
        sizes = [n for n in range(len(whole)) if not text or n % 97 == 0 or b"\n" in whole[n - 1 : n + 2]]
        for size in reversed(sizes):
            os.truncate(path, size)
            recording = open_recording(tmp_path)
            kept = assert_no_sample_is_wrong(recording, expected)
            assert recording.info == INFO
            assert {event.label for event in recording.events().values()} <= {"marker", "added"}
            if path.suffix == ".samples":
                assert kept == 75 + size // 2
            elif path.suffix not in (".gaps", ".commits"):
                assert kept == 150
            if state and kept < 150:
                assert recording.state == "interrupted"
                assert recording.verify()
        path.write_bytes(whole)


def test_a_copy_made_file_by_file_while_recording_opens(tmp_path):
    items = lossy_items()
    writer = RecordingWriter(tmp_path / "live", INFO, segments=[items[0].segment])
    moments = []
    for item in items:
        writer.write(item)
        writer.sync()
        moments.append({path.name: path.read_bytes() for path in writer.folder.iterdir()})
    random = np.random.default_rng(0)
    for turn in range(40):
        copy = tmp_path / str(turn)
        copy.mkdir()
        listed = int(random.integers(len(moments)))
        for name in moments[listed]:
            (copy / name).write_bytes(moments[random.integers(listed, len(moments))][name])
        recover(copy, "restored")
        kept = assert_no_sample_is_wrong(open_recording(copy), values_of(items))
        assert kept >= 25 * sum(isinstance(item, Block) for item in items[: listed + 1])


KILLED = """
import sys
from implantlab.recording import RecordingWriter
from implantlab.signals import Block, Segment
from tests.implantlab.recording.sessions import INFO, noise, potential
segment = Segment(0, potential())
writer = RecordingWriter(sys.argv[1], INFO, segments=[segment])
for turn in range(5000):
    writer.write(Block(segment, 500 * turn, noise(500, seed=turn)))
    writer.sync()
    print(turn, flush=True)
sys.stdin.read()
"""


def test_a_killed_writer_loses_nothing_that_it_synced(tmp_path, pytestconfig):
    command = [sys.executable, "-c", KILLED, str(tmp_path)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=pytestconfig.rootpath, **pipes) as process:
        for _ in range(20):
            assert process.stdout.readline()
        process.kill()
        synced = 20 + len(process.stdout.readlines())
    recover(tmp_path, "The worker died.")
    recording = open_recording(tmp_path)
    assert (recording.state, recording.reason, recording.verify()) == ("interrupted", "The worker died.", [])
    counts = np.concatenate([block.counts for block in recording.read("potential")])
    np.testing.assert_array_equal(
        counts[: 500 * synced], np.concatenate([noise(500, seed=n) for n in range(synced)])
    )


def test_recovery_mends_the_pyramid_and_a_torn_journal(tmp_path):
    plain(tmp_path, noise(20_000), state=None)
    levels = {path: path.read_bytes() for path in tmp_path.glob("*.level*")}
    (tmp_path / "0000.level1").write_bytes(bytes(len(levels[tmp_path / "0000.level1"])))
    (tmp_path / "0000.level2").unlink()
    with (tmp_path / "journal.jsonl").open("ab") as journal:
        journal.write(b'{"crc":"12')
    recover(tmp_path, "power cut")
    assert {path: path.read_bytes() for path in tmp_path.glob("*.level*")} == levels
    assert (open_recording(tmp_path).state, open_recording(tmp_path).verify()) == ("interrupted", [])


def test_recovery_leaves_a_closed_recording_alone(tmp_path):
    plain(tmp_path, noise(100))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    recover(tmp_path, "crash")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_changed_byte_in_any_file_is_found(tmp_path):
    record(tmp_path, lossy_items())
    add_event(tmp_path, Event(0.02, "added"))
    for path in sorted(tmp_path.iterdir()):
        whole = path.read_bytes()
        damaged = bytearray(whole)
        damaged[len(whole) // 2] ^= 0x01
        path.write_bytes(damaged)
        assert any(path.name in fault for fault in open_recording(tmp_path).verify()), path.name
        path.write_bytes(whole)
    assert open_recording(tmp_path).verify() == []


@pytest.mark.parametrize("disk_recovers", [True, False])
def test_a_full_disk_is_raised_and_what_was_written_is_kept(tmp_path, monkeypatch, disk_recovers):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    segment = Segment(0, potential(["E1"]))
    items = [
        Block(segment, 0, noise(100, 1)),
        Gap(segment, 100, 5, "lost"),
        Block(segment, 105, noise(100, 1, seed=1)),
    ]
    writer = RecordingWriter(tmp_path, INFO, segments=[segment])
    writer.write(items[0])
    writer.sync()
    monkeypatch.setattr(os, "fsync", full)
    writer.write(items[1])
    writer.write(items[2])
    with pytest.raises(OSError, match="No space"):
        writer.sync()
    if disk_recovers:
        monkeypatch.undo()
    writer.close("failed", "The disk is full.")
    recording = open_recording(tmp_path)
    assert (recording.state, recording.reason, recording.verify()) == ("failed", "The disk is full.", [])
    assert assert_no_sample_is_wrong(recording, values_of(items)) == (200 if disk_recovers else 100)


def test_a_folder_that_goes_away_is_noticed_and_never_called_complete(tmp_path):
    segment = Segment(0, potential())
    writer = RecordingWriter(tmp_path / "session", INFO, segments=[segment])
    writer.write(Block(segment, 0, noise(10)))
    shutil.rmtree(writer.folder)
    writer.write(Block(segment, 10, noise(10)))
    with pytest.raises(FileNotFoundError):
        writer.sync()
    with pytest.raises(FileNotFoundError):
        writer.close("complete")

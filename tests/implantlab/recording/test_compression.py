"""Compression changes no sample, at whatever moment it is read, stopped or added to."""

import json
import os
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from pcodec import standalone

from implantlab.recording import RecordingWriter, compress, open_recording, recover, resuming
from implantlab.signals import Block, Segment
from tests.implantlab.recording.sessions import INFO, noise, plain, potential, record, values_of
from tests.implantlab.recording.test_damage import SEGMENT, damaged, flip, lossy


@pytest.fixture
def small_volumes(monkeypatch):
    monkeypatch.setattr("implantlab.recording.volumes.VOLUME_BYTES", 30_000)


def forms(folder):
    return sorted(path.suffix for path in folder.iterdir() if path.suffix in (".samples", ".packed"))


def counts_in(recording, **span):
    return np.concatenate(
        [item.counts for item in recording.read("potential", **span) if isinstance(item, Block)]
    )


@pytest.mark.parametrize("dtype", ["int16", "int32", "float32"])
@pytest.mark.parametrize("channels", [1, 17])
def test_every_bit_pattern_comes_back(tmp_path, dtype, channels):
    random = np.random.default_rng(1)
    counts = np.frombuffer(random.bytes(12_001 * channels * np.dtype(dtype).itemsize), dtype).reshape(
        -1, channels
    )
    plain(tmp_path, counts, stream=potential([f"E{at}" for at in range(channels)], dtype=dtype))
    assert (compress(tmp_path), forms(tmp_path)) == ([], [".packed"])
    assert counts_in(open_recording(tmp_path)).tobytes() == counts.tobytes()
    last = counts_in(open_recording(tmp_path), start_s=9, channels=[channels - 1])
    assert last.tobytes() == counts[8790:, -1].tobytes()


@pytest.mark.parametrize("extra_rows", [0, 1, 7, 2050])
def test_flat_and_clipping_signals_come_back_whatever_is_left_for_the_last_chunk(tmp_path, extra_rows):
    square = np.where(np.arange(9765 + extra_rows) % 6 < 3, -32768, 32767)
    plain(tmp_path, counts := np.column_stack([square, 0 * square]).astype(np.int16))
    compress(tmp_path)
    assert forms(tmp_path) == [".packed"]
    assert np.array_equal(counts_in(open_recording(tmp_path)), counts)


def test_a_packed_volume_is_laid_out_as_documented(tmp_path):
    plain(tmp_path, counts := noise(12_000, peak=50))
    compress(tmp_path)
    data = (tmp_path / "0000.0-12000.packed").read_bytes()
    assert len(data) < counts.nbytes / 2
    offset, size, crc = struct.unpack_from("<QII", data, 16)
    chunk = data[offset : offset + size]
    first, _ = struct.unpack_from("<II", chunk)
    assert zlib.crc32(chunk, 1) == crc
    assert np.array_equal(standalone.simple_decompress(chunk[8 + first :]), counts[9765:, 1])


def test_a_growing_recording_is_compressed_behind_its_writer_and_under_its_readers(tmp_path, small_volumes):
    items, snapshots = lossy(40), []
    writer = RecordingWriter(tmp_path, INFO, segments=[SEGMENT])
    for count, item in enumerate(items, 1):
        writer.write(item)
        writer.sync()
        if count % 20 == 0:
            snapshots.append((open_recording(tmp_path), count))
            compress(tmp_path)
    assert forms(tmp_path) == [".packed"] * 4 + [".samples"]
    recover(tmp_path, "The writer was killed.")
    overview = open_recording(tmp_path).envelope("potential", points=100)
    compress(tmp_path)
    assert forms(tmp_path) == [".packed"] * 5
    for recording, count in [*snapshots, (open_recording(tmp_path), len(items))]:
        np.testing.assert_array_equal(values_of(recording.read("potential")), values_of(items[:count]))
    np.testing.assert_array_equal(recording.envelope("potential", points=100).maximum, overview.maximum)
    assert recording.verify() == []


def test_a_recording_is_resumed_after_parts_of_it_were_compressed(tmp_path, small_volumes):
    writer = RecordingWriter(tmp_path, INFO, segments=[SEGMENT])
    resuming.note_resumable(writer, 0), resuming.note_clock(writer, 0, 0)
    for turn in range(3):
        for at in range(2):
            writer.write(
                Block(SEGMENT, SEGMENT.start + 8000 * at, noise(8000 - 2000 * at, seed=2 * turn + at))
            )
            writer.sync()
        compress(tmp_path)
        assert forms(tmp_path) == [".packed"] * (2 * turn + 1) + [".samples"]
        unfinished = resuming.Unfinished.open(tmp_path)
        writer = resuming.ResumingWriter(
            unfinished, segments=[SEGMENT], origin_s=-20 * (turn + 1), cause="away"
        )
    expected = np.vstack([noise(8000 - 2000 * (at % 2), seed=at) for at in range(6)])
    assert np.array_equal(counts_in(recording := open_recording(tmp_path)), expected)
    assert ([gap.length for gap in recording.gaps("potential")], recording.verify()) == ([6000] * 3, [])


@pytest.mark.parametrize("step", ["os.fsync", "pathlib.Path.replace", "pathlib.Path.unlink"])
def test_a_crash_at_any_step_loses_nothing_and_is_cleared_up(tmp_path, monkeypatch, step):
    def crash(*_, **__):
        patch.setattr(Path, "unlink", lambda *_, **__: None)  # Nothing is tidied on the way out.
        raise KeyboardInterrupt

    plain(tmp_path, counts := noise(9000))
    with monkeypatch.context() as patch:
        patch.setattr(step, crash)
        with pytest.raises(KeyboardInterrupt):
            compress(tmp_path)
    assert np.array_equal(counts_in(open_recording(tmp_path)), counts)
    compress(tmp_path)
    assert (forms(tmp_path), list(tmp_path.glob(".*"))) == ([".packed"], [])
    assert np.array_equal(counts_in(open_recording(tmp_path)), counts)


def test_a_damaged_volume_stays_raw_and_a_lost_one_is_a_gap(tmp_path, small_volumes):
    segment = Segment(0, potential(rate_hz=1000.0))
    record(tmp_path, [Block(segment, 8000 * at, noise(8000, seed=at)) for at in range(4)])
    flip(tmp_path / "0000.samples", 5)
    os.truncate(tmp_path / "0000.8000.samples", 4 * 7000)
    assert [notice.split()[0] for notice in compress(tmp_path)] == ["0000.samples", "0000.8000.samples"]
    (tmp_path / "0000.16000-24000.packed").unlink()
    assert damaged(open_recording(tmp_path).read("potential")) == [(0, 5000), (15_000, 9000)]
    assert np.array_equal(counts_in(open_recording(tmp_path), start_s=20), noise(8000, seed=3))


def test_a_recording_of_format_1_is_given_the_new_version_with_its_first_packed_volume(tmp_path, monkeypatch):
    monkeypatch.setattr("implantlab.recording.compression._LEAST_BYTES", 1)
    with zipfile.ZipFile(Path(__file__).parents[2] / "stored" / "database-0001-recording-1.zip") as archive:
        archive.extractall(tmp_path)
    for folder in (tmp_path / "recordings").iterdir():
        before = [signal.read(0, signal.n_samples) for signal in open_recording(folder).signals()]
        compress(folder)
        np.testing.assert_equal([s.read(0, s.n_samples) for s in open_recording(folder).signals()], before)
        assert json.loads((folder / "journal.jsonl").read_bytes().splitlines()[0])["version"] == 2
        assert (".samples" in forms(folder), open_recording(folder).verify()) == (False, [])

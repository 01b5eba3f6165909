"""The bytes on disk, read as docs/recording-format.md describes them and with none of our code."""

import json
import struct
import zlib

import numpy as np

from tests.implantlab.recording.sessions import RATE_HZ, noise, record, three_streams


def test_a_raw_recording_is_laid_out_as_documented(tmp_path):
    record(tmp_path, three_streams())
    lines = (tmp_path / "journal.jsonl").read_bytes().splitlines()
    records = [json.loads(line) for line in lines]
    assert [int(each["crc"], 16) for each in records] == [zlib.crc32(line[18:]) for line in lines]
    assert (records[0]["version"], records[-1]["state"]) == (2, "complete")
    stream = next(each["stream"] for each in records if each["type"] == "segment" and each["number"] == 0)
    assert (stream["rate_hz"], stream["dtype"]) == (RATE_HZ, "int16")
    assert stream["channels"][0] == {"name": "E1", "unit": "V", "scale": 0.195e-6, "offset": 0.0}
    causes = {each["text"]: each["number"] for each in records if each["type"] == "cause"}

    samples, gaps = ((tmp_path / f"0000.{suffix}").read_bytes() for suffix in ("samples", "gaps"))
    assert samples == np.vstack([noise(1000), noise(2706, seed=1)]).astype("<i2").tobytes()
    assert struct.unpack("<qqI", gaps) == (1000, 200, causes["link down"])
    commit = (tmp_path / "0000.commits").read_bytes()[-44:]
    checksums = zlib.crc32(samples[4000:]), zlib.crc32(gaps), zlib.crc32(commit[:40])
    assert struct.unpack("<qqd5I", commit) == (3906, 3706, 0.0, 1, 0, *checksums)
    for level, rows in ((1, 64), (2, 256)):
        cell = np.fromfile(tmp_path / f"0000.level{level}", "<i2", 4)
        assert cell.tolist() == [*noise(1000)[:rows].min(axis=0), *noise(1000)[:rows].max(axis=0)]

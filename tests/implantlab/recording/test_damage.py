"""A flipped bit costs one piece, which every reader shows as a gap with the cause "damaged"."""

import shutil

import numpy as np
import pytest

from implantlab.formats import EXPORT_FORMATS, export, import_file
from implantlab.recording import RecordingWriter, compress, open_recording, recover
from implantlab.signals import Block, Event, Gap, Segment
from tests.implantlab.recording.sessions import INFO, noise, plain, potential, record, values_of

SEGMENT = Segment(0, potential(rate_hz=1000.0, scale=1e-6), start=700)


def lossy(seconds):
    """Each second loses its first 10 samples, and every fifth begins with an outage of another cause."""
    items = []
    for second in range(seconds):
        start, away = SEGMENT.start + 1000 * second, 200 * (second % 5 == 4)
        items += [Gap(SEGMENT, start, away, "away")] * bool(away)
        items += [Gap(SEGMENT, start + away, 10, "lost")]
        items += [Block(SEGMENT, start + away + 10, noise(990 - away, seed=second, peak=300))]
    return items


def flip(path, byte, bit=0):
    data = bytearray(path.read_bytes())
    data[byte] ^= 1 << bit
    path.write_bytes(data)


def damaged(gaps):
    return [(gap.start, gap.length) for gap in gaps if isinstance(gap, Gap) and gap.cause == "damaged"]


def assert_only_damage_is_missing(folder, expected):
    """Each way of reading starts from a recording that knows nothing yet. Gives the damaged samples."""

    def fresh():
        (folder / "damage.jsonl").unlink(missing_ok=True)
        return open_recording(folder)

    items = list(fresh().read("potential"))
    assert [item.start for item in items[1:]] == [item.stop for item in items[:-1]]
    assert fresh().gaps("potential") == [item for item in items if isinstance(item, Gap)]
    expected = expected.copy()
    for start, length in (lost := damaged(items)):
        expected[start - SEGMENT.start :][:length] = np.nan
    np.testing.assert_array_equal(values_of(items), expected)
    np.testing.assert_array_equal(fresh().signals()[1].read(0, len(expected)), expected[:, 1])
    envelope = fresh().envelope("potential", points=23)
    edges = np.ceil(envelope.times_s * 1000 - 1e-3).astype(int)
    np.testing.assert_array_equal(envelope.maximum, np.fmax.reduceat(expected, edges))
    return sum(length for _, length in lost)


@pytest.mark.parametrize("packed", [False, True])
def test_a_flipped_sample_costs_its_piece_alone(tmp_path, packed):
    items = lossy(30)
    record(tmp_path, items)
    if packed:
        compress(tmp_path)
    (path,) = tmp_path.glob("*.packed" if packed else "*.samples")
    whole = path.read_bytes()
    for byte in (0, 9, 13, 20, 60, len(whole) // 2, len(whole) - 1):
        flip(path, byte, byte % 8)
        assert 0 < assert_only_damage_is_missing(tmp_path, values_of(items)) <= (10_000 if packed else 990)
        assert [path.name in fault for fault in open_recording(tmp_path).verify()] == [True]
        path.write_bytes(whole)
    assert (open_recording(tmp_path).verify(), damaged(open_recording(tmp_path).gaps("potential"))) == (
        [],
        [],
    )


@pytest.mark.parametrize("state", ["complete", None])
def test_any_flipped_field_of_the_gap_table_costs_one_piece(tmp_path, state):
    items = lossy(7)
    record(tmp_path, items, state=state)
    whole = (path := tmp_path / "0000.gaps").read_bytes()
    for entry in range(0, len(whole), 20):
        for byte in (0, 15, 16):
            flip(path, entry + byte, 7)
            assert 0 < assert_only_damage_is_missing(tmp_path, values_of(items)) <= 1000
            path.write_bytes(whole)
    flip(path, 25), flip(path, len(whole) - 10)
    recover(tmp_path, "crash")
    assert assert_only_damage_is_missing(tmp_path, values_of(items)) == 2 * 990
    assert [path.name in fault for fault in open_recording(tmp_path).verify()] == [True, True]


def test_a_block_that_is_written_at_once_is_still_checked_in_pieces_of_five_seconds(tmp_path):
    writer = RecordingWriter(tmp_path, INFO, segments=[SEGMENT])
    writer.write(Block(SEGMENT, 700, noise(600_000)))
    writer.close("complete")
    flip(tmp_path / "0000.samples", 4 * 31_000)
    assert damaged(open_recording(tmp_path).gaps("potential")) == [(30_700, 5000)]


def test_damage_once_found_shows_in_a_span_that_is_too_long_to_check(tmp_path, monkeypatch):
    monkeypatch.setattr("implantlab.recording.base.LISTING_CHECKS_BYTES", 0)
    plain(tmp_path, noise(20_000))
    flip(tmp_path / "0000.samples", 30_000)
    assert not damaged(open_recording(tmp_path).gaps("potential"))
    found = damaged(open_recording(tmp_path).read("potential", start_s=7, stop_s=8))
    assert found == [(6836, 977)]
    assert damaged(open_recording(tmp_path).gaps("potential")) == [(4882, 4882)]


def test_a_flipped_bit_in_the_journal_moves_no_sample(tmp_path):
    items = lossy(3)
    record(tmp_path, items, segments=[Segment(0, SEGMENT.stream, start=0, start_s=-0.7)], origin_s=-0.7)
    before = open_recording(tmp_path).segments("potential")
    flip(path := tmp_path / "journal.jsonl", path.read_bytes().index(b'"provisional":false'))
    assert open_recording(tmp_path).segments("potential") == before


def test_no_export_rests_on_the_pyramid_or_on_the_index_of_events(tmp_path, monkeypatch):
    monkeypatch.setattr("implantlab.recording.event_index._WORTH_SAVING_BYTES", 0)
    counts, stream = noise(16_384, 1).astype("f4"), potential(["E1"], rate_hz=1024.0, dtype="float32")
    folder = plain(
        tmp_path / "session", counts, stream=stream, events=[Event(at, "x") for at in range(60)]
    ).folder
    export(folder, tmp_path / "before.edf", "edf")
    compress(folder)
    flip(folder / "0000.level4", 7, 1)
    export(folder, tmp_path / "after.edf", "edf")
    assert (tmp_path / "after.edf").read_bytes() == (tmp_path / "before.edf").read_bytes()
    flip(folder / "events.jsonl", 50)
    assert "Lines of events or edits that are damaged were left out: 1." in export(
        folder, tmp_path / "a.npz", "npz"
    )


@pytest.mark.parametrize("format", [name for name in EXPORT_FORMATS if name != "bids"])
def test_every_export_has_the_gap_and_says_so(tmp_path, format):
    counts, path = noise(12_000, peak=300), tmp_path / f"out{EXPORT_FORMATS[format].extension}"
    plain(tmp_path / "session", counts, stream=SEGMENT.stream)
    flip(tmp_path / "session" / "0000.samples", 4 * 6000 + 1, 6)
    assert any(
        "5 s of stream 'potential' are damaged" in each for each in export(tmp_path / "session", path, format)
    )
    shutil.rmtree(tmp_path / "session")
    import_file(path, tmp_path / "again")
    again = open_recording(tmp_path / "again")
    assert damaged(again.gaps("potential")) == [(5000, 5000)]
    assert np.nanmax(np.abs(values_of(again.read("potential")) - counts * 1e-6)) < 1e-7

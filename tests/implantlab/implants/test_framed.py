import zlib

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from implantlab.implants.delta_sigma import converter_stream
from implantlab.implants.framed import RESTARTED, FramedReceiver, FrameLayout, encode_frames
from tests.implantlab.implants.streams import cuts, opened, pieces, random_counts, seeds, table, with_lost


def stream_of(name="potential", channels=1, bits=10):
    return converter_stream(name, [f"ch{n}" for n in range(channels)], "V", 1.0, 1, bits, 1e6)


def bits_of(frames):
    return np.unpackbits(np.frombuffer(b"".join(frames), dtype=np.uint8))


STREAM = stream_of()
LAYOUT = FrameLayout("potential", 1, 10, 4)


def test_a_frame_has_the_documented_bytes():
    (frame,) = encode_frames(np.array([[-512], [0], [511]]), LAYOUT, number=1, counter=258)
    body = bytes.fromhex("eb90 01 03 00000102 00200ffc")
    assert frame == body + zlib.crc32(body).to_bytes(4, "big")


@given(seeds, cuts, st.integers(1, 16), st.integers(8, 12), st.integers(1, 20), st.integers(0, 50))
def test_interleaved_streams_arrive_whole_however_they_are_cut(seed, cuts, channels, bits, samples, lead):
    streams = stream_of("potential", channels, bits), stream_of("chemical", 1, 12)
    layouts = FrameLayout("potential", channels, bits, samples), FrameLayout("chemical", 1, 12, 1)
    counts = random_counts(streams[0], 5 * samples, seed), random_counts(streams[1], 5, seed)
    frames = [encode_frames(counts[n], layouts[n], number=n, counter=0) for n in (0, 1)]
    noise = np.random.default_rng(seed).integers(0, 2, lead, dtype=np.uint8)
    line = np.concatenate((noise, bits_of(a + b for a, b in zip(*frames, strict=True))))
    timeline = opened(*streams)
    receiver = FramedReceiver(timeline, layouts)
    for piece in pieces(len(line), cuts):
        receiver.feed(line[piece])
    items = timeline.drain()
    for stream, sent in zip(streams, counts, strict=True):
        assert_array_equal(table(items, stream), sent)


damages = st.tuples(st.sampled_from(["flip", "slip", "insert", "drop"]), st.integers(16, 120))


@given(seeds, cuts, st.dictionaries(st.integers(0, 18), damages, max_size=8))
def test_exactly_the_damaged_frames_become_gaps(seed, cuts, damage):
    counts = random_counts(STREAM, 80, seed)
    frames = [bits_of([frame]) for frame in encode_frames(counts, LAYOUT, number=0, counter=0)]
    for index, (kind, place) in damage.items():
        bits = frames[index]
        if kind == "flip":
            bits[place] ^= 1
        elif kind == "slip":
            frames[index] = np.delete(bits, slice(place - 16, place))
        elif kind == "insert":
            frames[index] = np.insert(bits, place, 1 - bits[place])
        else:
            frames[index] = bits[:0]
    line, timeline = np.concatenate(frames), opened(STREAM)
    receiver = FramedReceiver(timeline, [LAYOUT], counters={"potential": 0})
    for piece in pieces(len(line), cuts):
        receiver.feed(line[piece])
    lost = [4 * index + row for index in damage for row in range(4)]
    assert_array_equal(table(timeline.drain(), STREAM), with_lost(counts, lost))


def test_the_counter_wraps_without_a_gap():
    counts, timeline = random_counts(STREAM, 40, 0), opened(STREAM)
    receiver = FramedReceiver(timeline, [LAYOUT])
    receiver.feed(bits_of(encode_frames(counts, LAYOUT, number=0, counter=2**32 - 18)))
    assert_array_equal(table(timeline.drain(), STREAM), counts)


def test_a_counter_that_starts_again_opens_a_labelled_segment():
    counts, timeline = random_counts(STREAM, 40, 0), opened(STREAM)
    run = b"".join(encode_frames(counts, LAYOUT, number=0, counter=0))
    FramedReceiver(timeline, [LAYOUT]).feed(bits_of([run, run]))
    assert_array_equal(table(timeline.drain(), STREAM), np.concatenate((counts, counts)))
    assert (timeline.segment("potential").cause, timeline.segment("potential").start) == (RESTARTED, 40)


def test_a_repeated_frame_is_written_once():
    counts, timeline = random_counts(STREAM, 12, 0), opened(STREAM)
    first, second, third = encode_frames(counts, LAYOUT, number=0, counter=0)
    FramedReceiver(timeline, [LAYOUT]).feed(bits_of([first, second, second, third]))
    assert_array_equal(table(timeline.drain(), STREAM), counts)


def test_noise_gives_no_samples():
    timeline = opened(STREAM)
    FramedReceiver(timeline, [LAYOUT]).feed(bits_of([np.random.default_rng(0).bytes(200_000)]))
    assert timeline.drain() == []

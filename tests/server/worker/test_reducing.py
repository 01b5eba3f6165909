"""Storing fewer channels, or a lower rate."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from implantlab.protocol.storing import Stored, check_store
from implantlab.settings import SettingError
from implantlab.signals import Block, Channel, Gap, Segment, Stream
from server.worker.reducing import Reducer

RATE_HZ = 9766.0


def stream(dtype="float32", limits=None, names="ab", rate_hz=RATE_HZ):
    return Stream("potential", rate_hz, tuple(Channel(name, "V", 1e-6) for name in names), dtype, limits)


def reduced(pieces, **stored):
    reducer = Reducer({"potential": Stored(**stored)})
    return [*(each for piece in pieces for each in reducer.feed(piece)), *reducer.finish()]


def in_blocks(segment, counts, size=977):
    return [Block(segment, at, counts[at : at + size]) for at in range(0, len(counts), size)]


def joined(blocks):
    return np.concatenate([each.times_s for each in blocks]), np.concatenate([each.values for each in blocks])


@pytest.mark.parametrize(("share", "gain"), [(0.02, 1), (0.4, 1), (0.5, 0), (0.93, 0), (3.1, 0)])
@pytest.mark.parametrize("rate_hz", [250, 1000])
def test_the_band_is_kept_with_no_delay_and_nothing_above_it_aliases(rate_hz, share, gain):
    def tone(times_s):
        return np.cos(2 * np.pi * share * rate_hz * times_s + 1)

    counts = np.repeat(1000 + tone(np.arange(19_532) / RATE_HZ)[:, None], 2, axis=1).astype(np.float32)
    times_s, values = joined(reduced(in_blocks(Segment(0, stream()), counts), rate_hz=rate_hz))
    assert times_s == pytest.approx(np.arange(2 * rate_hz) / rate_hz)
    error = values[:, 0] * 1e6 - 1000 - gain * tone(times_s)
    assert np.abs(error[26:-26]).max() < 2e-4
    assert np.abs(error).max() < 1.5, "The offset rang at an end."


def test_a_converter_of_few_bits_keeps_what_the_filter_has_gained():
    noise = np.random.default_rng(0).normal(0.3, 1, (40_000, 2))
    segment = Segment(0, stream("int16", (-512, 511)))
    _, values = joined(reduced(in_blocks(segment, np.rint(noise).astype(np.int16)), rate_hz=100))
    assert values.mean() == pytest.approx(0.3e-6, rel=0.05)
    assert values[26:-26].std() == pytest.approx(1.04e-6 * np.sqrt(90 / RATE_HZ), rel=0.15)


def test_clipping_stays_at_the_limit():
    counts = np.zeros((5000, 2), np.int16)
    counts[2000, 1] = 511
    blocks = reduced(in_blocks(Segment(0, stream("int16", (-512, 511))), counts), rate_hz=500)
    clipped = np.concatenate([each.counts for each in blocks]) >= blocks[0].stream.limits[1]
    assert np.argwhere(clipped).tolist() == [[round(2000 / RATE_HZ * 500), 1]]


@given(
    st.lists(st.tuples(st.booleans(), st.integers(1, 700)), min_size=1, max_size=12), st.floats(20, RATE_HZ)
)
def test_every_loss_stays_a_gap_and_every_other_sample_is_right(runs, rate_hz):
    segment, pieces = Segment(3, stream(), 500, 7.0), []
    for lost, length in runs:
        start = pieces[-1].stop if pieces else 500
        counts = np.full((length, 2), 5, np.float32)
        pieces.append(Gap(segment, start, length, "link") if lost else Block(segment, start, counts))
    stored = reduced(pieces, rate_hz=rate_hz, channels=["b"])

    assert all(a.stop == b.start for a, b in pairwise(stored))
    assert stored[0].segment.time_of(stored[0].start) == pytest.approx(7.0)
    end_s = stored[-1].segment.time_of(stored[-1].stop)
    assert -1e-6 <= end_s - segment.time_of(pieces[-1].stop) < 1 / rate_hz
    for block in (each for each in stored if isinstance(each, Block)):
        assert block.counts == pytest.approx(np.full((len(block.counts), 1), 5))
        for gap in (each for each in pieces if isinstance(each, Gap)):
            lost_s = segment.time_of(np.arange(gap.start, gap.stop))
            assert np.abs(block.times_s[:, None] - lost_s).min() >= 0.499 / rate_hz
    assert {each.cause for each in stored if isinstance(each, Gap)} <= {"link"}


def test_a_choice_follows_its_channels_when_the_settings_change():
    (stored,) = check_store({"potential": Stored(channels=[1])}, [stream()]).values()
    forms = [stream(), stream(names="bc"), stream(names="c")]
    pieces = [
        Block(
            Segment(at, form, 10 * at, at), 10 * at, np.tile(np.float32(range(len(form.channels))), (10, 1))
        )
        for at, form in enumerate(forms)
    ]
    first, second, third = reduced(pieces, **dict(stored))
    assert [(each.stream.channels[0].name, each.counts[0, 0]) for each in (first, second)] == [
        ("b", 1),
        ("b", 0),
    ]
    assert (third.cause, third.length) == ("channel off", 10)


def test_a_choice_that_is_off_keeps_its_rate_and_brings_in_no_other_channel():
    """An export has every segment's channels, at the highest rate among them."""
    blocks = in_blocks(Segment(0, stream()), np.zeros((9766, 2), np.float32))
    gaps = reduced(blocks, channels=["c"], rate_hz=100)
    assert {(gap.cause, gap.stream.rate_hz, gap.stream.channels[0].name) for gap in gaps} == {
        ("channel off", 100, "c")
    }
    assert sum(gap.length for gap in gaps) == gaps[-1].stop == 100


@pytest.mark.parametrize(
    ("store", "words"),
    [
        ({"potental": {}}, "this rig has potential"),
        ({"potential": {"channels": [2]}}, "channels 0 to 1"),
        ({"potential": {"channels": ["z"]}}, "channel 'z'"),
        ({"potential": {"rate_hz": 20_000}}, "the rig gives 9766 S/s"),
    ],
)
def test_a_choice_that_the_rig_cannot_meet_is_refused(store, words):
    with pytest.raises(SettingError, match=words):
        check_store({name: Stored(**each) for name, each in store.items()}, [stream()])

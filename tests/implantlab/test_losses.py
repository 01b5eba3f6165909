"""Losses found from counters and stamps."""

import numpy as np
import pytest

from hw_backend.timestamps import TimestampAligner
from implantlab.losses import SampleCounter, stamped_losses
from implantlab.signals import Channel, Gap, Stream
from implantlab.timeline import Timeline


def arrivals(rate_hz, lost, *, seconds=40, packet=1, late_s=0.0, drift=0.0):
    """The stamps of the samples that came, and how many are missing before each."""
    indices = np.arange(round(seconds * rate_hz))
    sent_s = (indices // packet + 1) * packet / rate_hz * (1 + drift)
    stamps_s = 1e9 + sent_s + np.random.default_rng(1).exponential(late_s, len(indices))[indices // packet]
    kept = np.ones(len(indices), bool)
    for first, count in lost.items():
        kept[first : first + count] = False
    return np.maximum.accumulate(stamps_s)[kept], np.diff(indices[kept], prepend=-1) - 1


def found(stamps_s, rate_hz):
    return stamped_losses(stamps_s, rate_hz, np.zeros(len(stamps_s), np.int64))


@pytest.mark.parametrize(
    ("rate_hz", "lost", "options"),
    [
        (1000, {500: 1, 900: 2, 20_000: 1500, 39_990: 3}, {}),
        (10, {100: 1, 300: 25}, {}),
        (256, {1200: 12, 1260: 24, 6000: 600}, {"packet": 12, "late_s": 0.002}),
        (200, {1000: 40, 5000: 2000}, {"packet": 2, "late_s": 0.004, "drift": 0.005}),
        (250, {3000: 50}, {"late_s": 0.001, "drift": -0.004}),
        (100, dict.fromkeys(range(30, 4000, 40), 4), {}),
        (250, {}, {"packet": 120, "late_s": 0.02}),
        (500, {}, {"late_s": 0.03}),
    ],
)
def test_losses_are_found_through_packets_jitter_and_drift(rate_hz, lost, options):
    stamps_s, expected = arrivals(rate_hz, lost, **options)
    counts = found(stamps_s, rate_hz)
    assert np.flatnonzero(counts).tolist() == np.flatnonzero(expected).tolist()
    assert np.abs(counts - expected).max() <= bool(options)


def test_a_stall_that_is_caught_up_is_no_loss():
    stamps_s, _ = arrivals(250, {})
    stamps_s[2000:2750] = stamps_s[2750]
    assert not found(stamps_s, 250).any()


def test_a_file_shows_the_gaps_that_the_live_driver_finds():
    stamps_s, lost = arrivals(250, {1000: 30, 4000: 700, 8000: 256}, late_s=0.003)
    counter, steps = SampleCounter(), np.diff(np.cumsum(lost + 1) % 256, prepend=0)
    counted = counter.losses(steps, np.diff(stamps_s, prepend=stamps_s[0]), 250)[0]
    timeline = Timeline()
    timeline.open(Stream("potential", 250, (Channel("x", "V", 1.0),)))
    aligner = TimestampAligner(timeline, "potential", jitter_s=0.1, wrap=counter.wrap)
    for rows in np.array_split(np.arange(len(lost)), 400):
        aligner.feed(np.zeros((len(rows), 1), "i2"), stamps_s[rows], stamps_s[rows[-1]] - 1e9, counted[rows])
    aligner.release()
    live = [item.length for item in timeline.drain() if isinstance(item, Gap)]
    filed = stamped_losses(stamps_s, 250, counted, wrap=counter.wrap)
    assert filed[filed > 0].tolist() == live == [30, 700, 256]

import numpy as np
import pytest

from hw_backend.timestamps import LOST, TimestampAligner
from implantlab.device import DeviceError
from implantlab.signals import Channel, Event, Stream
from implantlab.timeline import Timeline
from tests.hw_backend.rigs import Items

EPOCH_S = 1.7e9


def play(numbers, stamps_s, *, arrivals_s=None, rate_hz=250.0, step_s=0.02, markers=(), **options):
    """Each sample holds its own number, so it is in its place if that equals its index."""
    timeline = Timeline()
    timeline.open(Stream("potential", rate_hz, (Channel("n", "1", 1),), "int32"))
    aligner = TimestampAligner(timeline, "potential", **{"jitter_s": 0.02} | options)
    arrivals_s = np.maximum.accumulate(stamps_s if arrivals_s is None else arrivals_s)
    counts, first, markers = np.asarray(numbers, dtype=np.int32)[:, None], 0, list(markers)
    for now_s in np.arange(0, arrivals_s[-1] + 2, step_s).tolist():
        stop = np.searchsorted(arrivals_s, now_s, side="right")
        while markers and markers[0] <= now_s:
            aligner.mark(Event(EPOCH_S + markers.pop(0), "marker"))
        aligner.feed(counts[first:stop], EPOCH_S + stamps_s[first:stop], now_s)
        first = stop
    items = Items(timeline.drain())
    assert len(items.counts()) == len(numbers)
    return items


def in_place(items):
    return np.array_equal(items.counts()[:, 0], items.indices())


def test_exact_stamps_give_each_loss_to_the_sample():
    numbers = np.delete(np.arange(2000), [300, *range(310, 317), *range(900, 1500)])
    items = play(numbers, numbers / 250, jitter_s=0)
    assert items.gaps() == [(300, 1, LOST), (310, 7, LOST), (900, 600, LOST)]


def test_a_loss_among_jittered_stamps_is_counted_right():
    numbers = np.delete(np.arange(2000), range(700, 760))
    late_s = np.random.default_rng(0).uniform(0, 0.015, len(numbers))
    assert play(numbers, numbers / 250 + late_s).gaps() == [(700, 60, LOST)]


def test_chunks_stamped_on_arrival_are_no_loss():
    numbers = np.arange(2500)
    assert in_place(play(numbers, (numbers // 50 + 1) * 0.2))


@pytest.mark.parametrize("speed", [1000, 2], ids=["at once", "slowly"])
def test_a_sender_that_stalls_and_catches_up_is_no_loss(speed):
    numbers = np.arange(3000)
    stamps_s = np.where(
        numbers < 500, numbers / 250, np.maximum(numbers / 250, 4 + (numbers - 500) / 250 / speed)
    )
    assert in_place(play(numbers, stamps_s))


@pytest.mark.parametrize("step_s", [3600, -3600])
def test_a_clock_that_steps_by_an_hour_is_no_loss_and_later_losses_are_still_found(step_s):
    numbers = np.delete(np.arange(3000), range(2000, 2100))
    items = play(numbers, numbers / 250 + step_s * (numbers >= 800), arrivals_s=numbers / 250)
    assert items.gaps() == [(2000, 100, LOST)]


def test_whole_wraps_of_a_counter_are_found_from_the_stamps():
    numbers = np.delete(np.arange(2500), range(600, 600 + 512))
    late_s = np.random.default_rng(0).uniform(0, 0.2, len(numbers))
    assert play(numbers, numbers / 250 + late_s, wrap=256).gaps() == [(600, 512, LOST)]


def test_markers_stay_within_two_milliseconds_on_a_device_50_ppm_fast_for_an_hour():
    numbers, true_hz = np.arange(3600 * 250), 250 * (1 + 50e-6)
    late_s = np.random.default_rng(0).exponential(0.002, len(numbers))
    marked = np.array([5000, 450_000, 899_000])
    items = play(numbers, numbers / true_hz + late_s, step_s=0.5, markers=marked / true_hz)
    assert in_place(items)
    assert [event.time_s for event in items.events()] == pytest.approx(marked / 250, abs=0.002)


def test_a_marker_in_a_gap_keeps_its_time():
    numbers = np.delete(np.arange(2500), range(500, 1500))
    assert play(numbers, numbers / 250, markers=[3.0]).events()[0].time_s == pytest.approx(3.0, abs=1e-4)


def test_a_marker_from_an_unrelated_clock_is_timed_by_its_arrival():
    numbers = np.arange(500)
    (event,) = play(numbers, numbers / 250 - 5000, arrivals_s=numbers / 250, markers=[1.0]).events()
    assert (event.time_s, event.data) == (pytest.approx(1.0, abs=0.03), {"timed_by": "arrival"})


def test_a_long_silence_asks_for_a_reconnection():
    numbers = np.array([0, 1, 5000])
    with pytest.raises(DeviceError, match="nothing for 15 s"):
        play(numbers, numbers / 250, patience_s=15)

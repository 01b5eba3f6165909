import numpy as np
import pytest

from hw_backend.jitter_buffer import JitterBuffer
from implantlab.signals import Channel, Event, Stream
from implantlab.timeline import Timeline
from tests.hw_backend.rigs import Items

STREAM = Stream("potential", 1000.0, (Channel("ch0", "V", 1e-6),))


def play(deliveries, *, mark_at=None, release=False):
    """`deliveries` gives the samples that arrive in each 10 ms."""
    timeline = Timeline()
    buffer = JitterBuffer(timeline, [STREAM], start_s=0, cause="start")
    for step, samples in enumerate(deliveries, 1):
        buffer.staged.write("potential", np.zeros((samples, 1), dtype=np.int16))
        if step == mark_at:
            buffer.staged.mark(Event(buffer.staged.next_time_s("potential"), "edge"))
        buffer.flush(step / 100)
    if release:
        buffer.release()
    items = Items(timeline.drain())
    assert len(items.counts()) == sum(deliveries)
    return items


def test_a_pause_becomes_one_gap_and_later_events_move_with_their_samples():
    items = play([10] * 50 + [0] * 1000 + [10] * 100, mark_at=1060)
    assert items.gaps() == [(500, pytest.approx(10_000, abs=1), "device silent")]
    assert items.events()[0].time_s == pytest.approx(10.6, abs=0.002)


@pytest.mark.parametrize("catch_up", [[3010], [20] * 300], ids=["at once", "slowly"])
def test_late_samples_are_kept_and_leave_no_gap(catch_up):
    assert not play([10] * 50 + [0] * 300 + catch_up + [10] * 100).gaps()


def test_only_what_a_late_delivery_does_not_make_up_is_a_gap():
    items = play([10] * 50 + [0] * 300 + [110] * 10 + [10] * 100)
    assert items.gaps() == [(500, pytest.approx(2000, abs=1), "device silent")]


def test_a_device_that_starts_late_begins_with_a_gap():
    assert play([0] * 200 + [10] * 100).gaps() == [(0, pytest.approx(2000, abs=1), "device silent")]


def test_slow_frames_and_a_slow_clock_are_no_pause():
    assert not play(([0] * 99 + [1000]) * 5).gaps()
    assert not play([9] * 1000).gaps()


def test_held_samples_are_handed_over_at_the_end():
    assert len(play([10] * 50 + [0] * 300 + [10], release=True).gaps()) == 1

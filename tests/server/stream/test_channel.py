import asyncio
import time
from types import SimpleNamespace

import numpy as np
import pytest

from implantlab import wire
from implantlab.signals import Channel as Column
from implantlab.signals import Stream
from implantlab.timeline import Timeline
from server.stream.channel import Channel, View
from server.worker.messages import unpack
from server.worker.publisher import Publisher


class Source:
    def __init__(self, channel):
        self.timeline = Timeline()
        for name in ("potential", "link"):
            self.timeline.open(Stream(name, 1024.0, (Column("a", "V", 1e-6),)))
        self._publisher = Publisher(
            lambda parts, _: [channel.receive(frame) for frame in unpack(b"".join(parts))]
        )

    def send(self, counts, name="potential"):
        self.timeline.write(name, np.c_[np.array(counts, np.int16)])
        self._publisher.publish(self.timeline.drain())


class Viewer:
    """Reads only when told to."""

    def __init__(self, loop, channel, send_now=lambda _: False, **view):
        self._loop, self._frames, self._next = loop, channel.watch(View(**view), send_now), None
        self.description = loop.run_until_complete(anext(self._frames))

    def close(self):
        if self._next is not None:
            self._next.cancel()
            self._loop.run_until_complete(asyncio.wait([self._next]))
        self._loop.run_until_complete(self._frames.aclose())

    def read(self):
        """What is there now: `(start, counts)` for rows, and the type for a message."""
        found = []
        while True:
            self._next = self._next or asyncio.ensure_future(anext(self._frames), loop=self._loop)
            self._loop.run_until_complete(asyncio.wait([self._next], timeout=0.01))
            if not self._next.done():
                return found
            data, self._next = self._next.result(), None
            frame = wire.decode_header(data)
            self.last = frame.number or getattr(self, "last", 0)
            if frame.kind == wire.Kind.MESSAGE:
                found.append(wire.decode_message(data)["type"])
            else:
                found.append((frame.start, wire.decode_counts(frame, data)[..., 0].tolist()))


@pytest.fixture
def channel():
    return Channel("rig")


@pytest.fixture
def watch(channel):
    with asyncio.Runner() as runner:
        yield lambda **view: Viewer(runner.get_loop(), channel, **view)


def test_a_viewer_gets_each_segment_before_its_first_frame_and_only_its_own_streams(channel, watch):
    source = Source(channel)
    viewer = watch(streams=["potential"])
    source.send([1, 2])
    source.send([9], "link")
    assert viewer.read() == ["segment", (0, [1, 2])]


def test_frames_go_straight_to_a_viewer_only_while_nothing_waits_before_them(channel, watch):
    straight, room = [], [True]

    def send_now(data):
        if room[0]:
            straight.append(wire.decode_header(data).start)
        return room[0]

    source, viewer = Source(channel), watch(send_now=send_now, streams=["potential"])
    assert viewer.read() == []
    source.send([0])
    assert viewer.read() == ["segment", (0, [0])]
    source.send([9], "link")
    source.send([1])
    room[0] = False
    source.send([2])
    room[0] = True
    source.send([3])
    assert [backlog.frames for backlog in channel.backlogs] == [2]
    assert viewer.read() == [(2, [2]), (3, [3])]
    source.send([4])
    assert (straight, viewer.read(), channel.backlogs) == ([1, 4], [], [(0, 0)])


def test_an_outage_that_comes_in_pieces_counts_as_one_gap(channel):
    source = Source(channel)
    for counts, missing in (([1], 3), ([], 4), ([2, 3], 1)):
        source.send(counts)
        source.timeline.skip("potential", missing, "link")
    source.send([9], "link")
    totals = channel.totals
    assert totals.samples == {"potential": 3, "link": 1}
    assert (totals.gaps, totals.missing) == ({"potential": 2}, {"potential": 8})


def test_resuming_replays_exactly_what_was_missed(channel, watch):
    source, viewer = Source(channel), watch()
    source.send([1])
    viewer.read()
    source.send([2])
    source.send([3])
    again = watch(acquisition=viewer.description["acquisition"], after=viewer.last)
    assert again.read() == [(1, [2]), (2, [3])]


def frames_of(counts):
    """An acquisition's name and frames: its own, a segment's, and one for each count."""
    frames = []
    source = Source(SimpleNamespace(receive=frames.append))
    for count in counts:
        source.send([count])
    return wire.decode_message(frames[0])["id"], frames


@pytest.mark.parametrize("arrived", [0, 3])
def test_a_viewer_who_resumes_ahead_of_its_server_gets_nothing_twice(channel, watch, arrived):
    name, frames = frames_of(range(5))
    for frame in frames[:arrived]:
        channel.receive(frame)
    viewer = watch(acquisition=name, after=wire.decode_header(frames[-3]).number)
    got = viewer.read()
    for frame in frames[arrived:]:
        channel.receive(frame)
        got += viewer.read()
    assert [each for each in got if isinstance(each, tuple)] == [(3, [3]), (4, [4])]


def test_frames_that_a_server_fetches_again_are_sent_and_counted_once(channel, watch):
    _, frames = frames_of(range(4))
    for frame in frames[:-2]:
        channel.receive(frame)
    viewer = watch(history_s=30)
    for frame in frames:
        channel.receive(frame)
    assert viewer.read() == [(count, [count]) for count in range(4)]
    assert channel.totals.samples["potential"] == 4


def test_a_viewer_that_stops_reading_costs_no_memory_and_is_told_of_its_loss(channel, watch, monkeypatch):
    monkeypatch.setattr("server.stream.feed.KEPT_BYTES", 200)
    source = Source(channel)
    source.send([0])
    stuck, keen = watch(), watch()
    for count in range(1, 20):
        source.send([count])
        assert keen.read() == [(count, [count])]
    assert len(watch(history_s=30).read()) == 200 // 34
    assert stuck.read() == ["skipped", "state"]
    assert channel.skips == 1
    source.send([20])
    assert stuck.read() == [(20, [20])]


@pytest.fixture
def clock(monkeypatch):
    """The store's own, in seconds."""
    clock = SimpleNamespace(now=0.0, perf_counter=time.perf_counter)
    clock.monotonic = lambda: clock.now
    for module in ("channel", "feed"):
        monkeypatch.setattr(f"server.stream.{module}.time", clock)
    return clock


def send_each_second(source, channel, clock, counts):
    for count in counts:
        clock.now += 1
        source.send([count])
        channel.expire()


@pytest.mark.parametrize("row_s", [None, 0.001])
def test_a_viewer_whose_return_is_held_up_past_30_s_misses_nothing(channel, watch, clock, row_s):
    source, viewer = Source(channel), watch()
    source.send([0] * 40)
    viewer.read()
    viewer.close()
    for _ in range(15):
        clock.now += 1
        source.send([1] * 40)
    clock.now += 22  # The machine stands still.
    channel.expire()
    again = watch(acquisition=viewer.description["acquisition"], after=viewer.last, row_s=row_s)
    assert [start for start, _ in again.read()] == list(range(40, 640, 40))


def test_frames_are_kept_longer_only_while_a_viewer_may_come_back(channel, watch, clock):
    source = Source(channel)
    send_each_second(source, channel, clock, range(100))
    unwatched = channel.kept_bytes
    watch().close()
    send_each_second(source, channel, clock, range(110))
    assert (unwatched, channel.kept_bytes) == (31 * 34, 121 * 34)
    send_each_second(source, channel, clock, range(11))
    assert channel.kept_bytes == unwatched


def test_a_viewer_that_falls_30_s_behind_is_moved_up_though_its_frames_are_kept(channel, watch, clock):
    source = Source(channel)
    source.send([0])
    late, too_late = watch(), watch()
    send_each_second(source, channel, clock, range(1, 30))
    assert len(late.read()) == 29
    send_each_second(source, channel, clock, range(30, 33))
    assert too_late.read() == ["skipped", "state"]


def test_a_restarted_rig_gives_a_new_description_and_its_first_sample(channel, watch):
    Source(channel).send([1])
    viewer = watch()
    Source(channel).send([7])
    assert viewer.read() == ["description", (0, [7])]


def test_envelopes_keep_a_spike_and_stop_short_of_a_gap(channel, watch):
    source = Source(channel)
    viewer = watch(row_s=0.02)
    source.send([0] * 20 + [99] + [0] * 15)
    source.timeline.skip("potential", 4, "link")
    source.send([-5] * 32)
    assert viewer.read() == ["segment", (0, [[0, 0], [0, 99]]), (32, [[0, 0]]), "gap", (40, [[-5, -5]] * 2)]


@pytest.mark.parametrize("channels", [3, 40])
def test_a_new_zoom_is_worked_out_in_turns_and_misses_nothing_that_comes_meanwhile(
    channel, channels, monkeypatch
):
    monkeypatch.setattr("server.stream.channel.TURN_S", -1)  # a frame a turn
    source = Source(channel)
    source.timeline.open(Stream("wide", 1024.0, (Column("a", "V", 1e-6),) * channels))
    blocks = np.random.default_rng(0).integers(-999, 999, (12, 32, channels), np.int16)

    async def rows():
        for block in blocks[:10]:
            source.send(block, "wide")
        frames = channel.watch(View(row_s=0.008, history_s=30))
        description = asyncio.ensure_future(anext(frames))
        for block in blocks[10:]:
            await asyncio.sleep(0)
            assert not description.done()
            source.send(block, "wide")
        await description
        sent = [await anext(frames) for _ in blocks]
        return np.concatenate([wire.decode_counts(wire.decode_header(data), data) for data in sent])

    spans = blocks.reshape(-1, 8, channels)
    assert np.array_equal(asyncio.run(rows()), np.stack([spans.min(1), spans.max(1)], axis=1))


def test_indices_past_32_bits_make_no_false_gap(channel, watch):
    source, viewer = Source(channel), watch()
    source.timeline.skip("potential", 2**32 - 1, "link")
    source.send([1, 2])
    source.send([3])
    assert viewer.read()[-2:] == [(2**32 - 1, [1, 2]), (2**32 + 1, [3])]

"""Live frames between a host and a server, over a real NATS."""

import time
from contextlib import ExitStack, closing

import numpy as np
import pytest

from implantlab import wire
from implantlab.signals import Channel, Stream
from implantlab.timeline import Timeline
from server.background import Background
from server.bus.local import LocalBus
from server.config import Config
from server.hosts.nats import frames, totals
from server.hosts.nats.connecting import connect
from server.worker.messages import unpack
from server.worker.publisher import Publisher
from tests.labs import until
from tests.services import Nats


class Rig:
    """Each sample is its own index."""

    def __init__(self, bus, name):
        self.timeline = Timeline()
        self.open(1000)
        self._publisher = Publisher(lambda parts, _: bus.publish(f"rig.{name}.frames", b"".join(parts)))

    def open(self, rate_hz):
        self.timeline.open(Stream("potential", rate_hz, (Channel("a", "V", 1),)))

    def send(self, batches):
        for _ in range(batches):
            self.timeline.write("potential", np.array([[self.timeline.next_index("potential")]], np.int16))
            self._publisher.publish(self.timeline.drain())


class Pair:
    """`got` has what reached the server's own bus: "acquisition", or a sample whose segment is known."""

    def __init__(self, stack, url):
        config = Config(nats_url=url)
        self.host, self.server = (
            stack.enter_context(closing(connect(config, n))) for n in ("agent.a", "server.b")
        )
        for bus in (self.host, self.server):
            bus.link.wait(30)
        self.workers, local = LocalBus(), LocalBus()
        frames.FramesOut(self.workers, self.host, "agent.a", stack.enter_context(closing(Background())))
        self.placed = {"watched": "agent.a", "other": "agent.a"}
        self.frames = stack.enter_context(closing(frames.FramesIn(self.server, local, self.placed.get)))
        self.got, self._segments = [], set()
        local.subscribe("rig.*.frames", lambda _, payload: self._take(payload))
        local.subscribe("rig.*.earlier", lambda _, payload: [self._take(b[8:]) for b in unpack(payload)])

    def _take(self, payload):
        for data in unpack(payload):
            if (frame := wire.decode_header(data)).kind == wire.Kind.SAMPLES:
                self.got.append(frame.start if frame.segment in self._segments else "unknown segment")
            elif (message := wire.decode_message(data))["type"] == "segment":
                self._segments.add(message["number"])
            else:
                self.got.append(message["type"])

    def traffic(self, work):
        """The messages that the host sends and the server gets for some work, beside one request's."""
        host, server = (bus.link.client.stats for bus in (self.host, self.server))
        before = host["out_msgs"], server["in_msgs"]
        work()
        self.server.request("to.agent.a.frames", b'{"rig":"none","acquisition":null,"start":0,"since_s":0}')
        return host["out_msgs"] - before[0] - 1, server["in_msgs"] - before[1] - 1


@pytest.fixture(scope="module")
def nats(tmp_path_factory):
    with Nats(tmp_path_factory.mktemp("nats")) as server:
        yield server


@pytest.fixture
def pair(nats, monkeypatch):
    for patience in ("_ANSWER_S", "WANTED_S"):
        monkeypatch.setattr(frames, patience, 1000)
    with ExitStack() as stack:
        yield Pair(stack, nats.url())


def test_a_server_that_joins_late_gets_the_past_and_then_the_present_each_once(pair, monkeypatch):
    monkeypatch.setattr(frames, "_PAGE_BATCHES", 7)
    rig = Rig(pair.workers, "watched")
    rig.send(20)
    rig.open(500)
    rig.send(20)
    with pair.frames.following("watched", 30) as wait:
        wait()
        assert pair.got == ["acquisition", *range(40)]
        rig.send(300)
        until(lambda: 339 in pair.got)
        Rig(pair.workers, "watched").send(5)
        until(lambda: len(pair.got) >= 347)
    assert pair.got == ["acquisition", *range(340), "acquisition", *range(5)]


def test_an_unwatched_rig_costs_a_server_nothing_and_its_host_a_message_a_second(pair, monkeypatch):
    monkeypatch.setattr(frames, "LINGER_S", 0)
    monkeypatch.setattr(frames, "_ASK_AGAIN_S", 1000)
    watched, other = Rig(pair.workers, "watched"), Rig(pair.workers, "other")
    with pair.frames.following("watched", 30) as wait:
        wait()
        began = time.monotonic()
        sent, got = pair.traffic(lambda: other.send(200))
        assert (sent <= 1 + time.monotonic() - began, got) == (True, 0)
        assert pair.traffic(lambda: watched.send(50))[1] == 50
    until(lambda: pair.traffic(lambda: watched.send(1))[1] == 0)


def test_batches_that_were_lost_on_the_way_are_made_up_for(pair, monkeypatch):
    rig = Rig(pair.workers, "watched")
    with pair.frames.following("watched", 30) as wait:
        wait()
        rig.send(5)
        with monkeypatch.context() as patch:
            patch.setattr(pair.host, "publish", lambda *_: None)
            rig.open(500)
            rig.send(50)
        rig.send(200)
        until(lambda: 254 in pair.got)
    assert pair.got == ["acquisition", *range(255)]


def test_what_a_host_no_longer_has_is_a_jump_in_the_indices(pair, monkeypatch):
    monkeypatch.setattr(frames, "KEPT_BYTES", 10 * 38)
    Rig(pair.workers, "watched").send(100)
    with pair.frames.following("watched", 30) as wait:
        wait()
    assert pair.got == ["acquisition", *range(90, 100)]


def test_frames_from_a_host_that_does_not_have_the_rig_are_left_out(pair):
    rig = Rig(pair.workers, "watched")
    pair.placed["watched"] = "agent.elsewhere"
    with pair.frames.following("watched", 30) as wait:
        wait()
        assert pair.traffic(lambda: rig.send(1))[1] == 1
        assert pair.got == []
        pair.placed["watched"] = "agent.a"
        until(lambda: rig.send(1) or len(pair.got) > 1)
    assert pair.got[:2] == ["acquisition", 0]


def test_an_unwatched_rigs_samples_are_counted_and_the_count_never_goes_back(pair, monkeypatch):
    monkeypatch.setattr(totals, "_ANSWER_S", 1000)
    totals.TotalsOut(pair.workers, pair.host, "agent.a")
    counter = totals.TotalsIn(pair.server)
    for _ in range(2):
        Rig(pair.workers, "other").send(20)
    for hosts in (["agent.a"], ["agent.a", "agent.gone"], []):
        assert counter.gather(hosts)["other"].samples == {"potential": 40}

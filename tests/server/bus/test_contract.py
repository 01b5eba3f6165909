"""What the lab relies on, of either bus."""

import os
import queue
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from server.bus import NoAnswer, NobodyThere
from server.bus.local import LocalBus
from server.bus.parts import Joiner, split
from server.config import Config
from server.hosts.nats.connecting import connect
from tests.services import Nats

OVER_A_MESSAGE = os.urandom(3 * 2**20 + 1)


@pytest.fixture(params=["local", "nats"])
def ends(request, tmp_path):
    """A sending and a receiving end."""
    if request.param == "local":
        yield (LocalBus(),) * 2
        return
    with Nats(tmp_path) as nats:
        config = Config(nats_url=nats.url())
        with closing(connect(config, "server.a")) as first, closing(connect(config, "server.b")) as second:
            first.link.wait(30)
            second.link.wait(30)
            yield first, second


def inbox(bus, subject):
    received = queue.Queue()
    bus.subscribe(subject, lambda *message: received.put(message))
    return received


def test_each_subscriber_gets_its_subjects_whole_and_in_order(ends):
    sender, receiver = ends
    everything, one = inbox(receiver, "rig.*.frames"), inbox(receiver, "rig.b.frames")
    sent = [
        ("rig.a.frames", b""),
        ("rig.b.frames", OVER_A_MESSAGE),
        *(("rig.a.frames", b"%d" % n) for n in range(200)),
    ]
    for subject, payload in [("rig.a.report", b"x"), ("rig.a.frames.more", b"x"), *sent]:
        sender.publish(subject, payload)
    assert [everything.get(timeout=30) for _ in sent] == sent
    assert (one.get(timeout=30), one.empty()) == (sent[1], True)


def test_a_failing_subscriber_stops_no_other(ends):
    sender, receiver = ends
    receiver.subscribe("news", lambda *_: 1 / 0)
    received = inbox(receiver, "news")
    for payload in (b"1", b"2"):
        sender.publish("news", payload)
    assert [received.get(timeout=30)[1] for _ in range(2)] == [b"1", b"2"]


@pytest.mark.parametrize("ends", ["nats"], indirect=True)
def test_requests_at_once_each_get_their_own_answer_of_any_size(ends):
    sender, receiver = ends
    receiver.serve("rig.*.command", lambda subject, payload: subject.encode() + payload)
    asked = [(f"rig.{n}.command", OVER_A_MESSAGE if n < 2 else b"%d" % n) for n in range(20)]
    with ThreadPoolExecutor(20) as pool:
        answers = list(pool.map(lambda request: sender.request(*request), asked))
    assert answers == [subject.encode() + payload for subject, payload in asked]


@pytest.mark.parametrize("ends", ["nats"], indirect=True)
def test_a_request_that_nobody_serves_fails_at_once(ends):
    with pytest.raises(NobodyThere):
        ends[0].request("rig.a.command", b"")
    assert issubclass(NobodyThere, NoAnswer)


def test_a_payload_that_lost_a_part_is_dropped_and_the_next_is_whole():
    joiner = Joiner()
    first, second = (list(split(OVER_A_MESSAGE, 2**20)) for _ in range(2))
    assert max(len(data) for data, _ in first) < 2**20
    joined = [joiner.add("subject", *part) for part in (first[0], *first[2:], *second)]
    assert [payload for payload in joined if payload is not None] == [OVER_A_MESSAGE]

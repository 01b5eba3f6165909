import socket

import pytest

from server.worker.outbox import Outbox, batches


@pytest.fixture
def ends():
    ours, theirs = socket.socketpair()
    theirs.settimeout(30)
    with ours, theirs:
        yield ours, theirs


def test_batches_of_any_size_come_whole_and_in_order_though_nobody_read_meanwhile(ends):
    outbox, incoming = Outbox(ends[0]), batches(ends[1])
    sent = [bytes([n]) * size for n, size in enumerate((1, 40_000, 9_000_000, 7, 32_767))]
    for number, payload in enumerate(sent):
        outbox.put(number, [payload[:1], payload[1:]], False)
    assert outbox.backlog_bytes
    assert [next(incoming) for _ in sent] == list(enumerate(sent))


def test_a_full_outbox_drops_whole_batches_but_never_an_essential_one(ends, monkeypatch):
    monkeypatch.setattr("server.worker.outbox.MAX_WAITING_BYTES", 1000)
    outbox, incoming = Outbox(ends[0]), batches(ends[1])
    outbox.put(0, [bytes(9_000_000)], False)
    outbox.put(0, [b"samples"], False)
    outbox.put(0, [b"segment"], True)
    assert (len(next(incoming)[1]), next(incoming)[1]) == (9_000_000, b"segment")
    outbox.put(0, [b"later"], False)
    assert next(incoming) == (0, b"later")


def test_a_batch_cut_short_by_the_workers_death_is_not_passed_on(ends):
    ends[0].sendall(b"\x07\0\0\0\x02\0\0\0ok\x07\0\0\0\x09\0\0\0cut")
    ends[0].close()
    assert list(batches(ends[1])) == [(7, b"ok")]


def test_a_host_that_is_gone_costs_no_error_and_no_memory(ends):
    outbox = Outbox(ends[0])
    ends[1].close()
    outbox.put(0, [bytes(9_000_000)], True)
    outbox.close(timeout_s=30)
    assert outbox.backlog_bytes == 0

import socket
import struct
from contextlib import ExitStack
from itertools import islice

import pytest
from websockets.frames import Frame, Opcode

from implantlab import wire
from server.stream.direct import StreamProtocol, framed
from server.stream.sockets import GATHER_S
from tests.labs import until


@pytest.mark.parametrize("length", [0, 125, 126, 65_535, 65_536])
def test_a_message_is_framed_as_the_websockets_library_frames_it(length):
    data = bytes(index % 251 for index in range(length))
    assert framed(data) == Frame(Opcode.BINARY, data).serialize(mask=False)


def test_a_viewer_that_vanishes_while_it_catches_up_leaves_nothing_in_the_log(ada, caplog):
    ada.reach(ada.record("pattern"), 1)
    for _ in range(5):
        with ada.socket("pattern", "history_s=30") as viewer:
            viewer.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            viewer.close_socket()
    until(lambda: not ada.ok("GET", "/rigs/pattern")["watchers"])
    assert [each.message for each in caplog.records if not each.name.startswith("websockets")] == []


def _indices(viewer, count):
    """Where each of so many blocks begins and ends."""
    frames = (wire.decode_header(viewer.recv(30)) for _ in range(3 * count))
    blocks = (each for each in frames if each.kind == wire.Kind.SAMPLES)
    return [(each.start, each.start + each.rows) for each in islice(blocks, count)]


@pytest.mark.parametrize("uvicorn", ["tested", "unknown"])
def test_a_crowd_gets_every_frame_in_order_on_any_uvicorn(make_lab, monkeypatch, uvicorn):
    monkeypatch.setattr("server.stream.sockets.CROWD", 1)
    if uvicorn == "unknown":
        monkeypatch.setattr("uvicorn.__version__", "9.0.0")
    lab = make_lab()
    (ada := lab.person("ada")).record("pattern")
    with ada.socket("pattern") as first, ExitStack() as later:
        first.recv(30)
        (second := later.enter_context(ada.socket("pattern"))).recv(30)
        for blocks in (_indices(first, 30), _indices(second, 30)):
            assert len(blocks) == 30
            assert [stop for _, stop in blocks[:-1]] == [start for start, _ in blocks[1:]]
        direct = [each for each in lab.connections if isinstance(each, StreamProtocol)]
        assert sorted(each._gather_s for each in direct) == ([0, GATHER_S] if uvicorn == "tested" else [])

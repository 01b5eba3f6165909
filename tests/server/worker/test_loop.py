"""A rig's life in a worker process, in this one."""

import pytest

from server.worker import messages as m
from server.worker.loop import RigLoop

FOR_LONG = m.Grant(hold_s=1000, keep_s=None)


@pytest.fixture
def order(tmp_path, monkeypatch):
    monkeypatch.setattr("server.worker.loop.give_way", lambda **_: None)
    fields = {"options": {}, "settings": {}, "seed": 7, "block_s": 0.01, "files_dir": tmp_path}
    return m.Order(id=1, epoch=0, grant=FOR_LONG, command=m.Start(rig="twin", driver="pattern", **fields))


def test_the_time_that_opening_took_is_not_taken_for_blocking(order):
    seen = []
    rig = RigLoop(order, None, send=lambda *_: None, report=lambda _: seen.append(rig.stepped_at), crowd=int)
    rig.stepped_at = began = rig.stepped_at - 20
    rig.orders.put(None)
    assert rig.run().state == "idle"
    assert seen[0] > began + 19


def test_a_rig_that_was_given_up_does_not_pass_for_stopped_when_it_wakes(order):
    rig = RigLoop(order, None, send=lambda *_: None, report=lambda _: None, crowd=int)
    rig.abandon(death := m.Died(cause="It was stuck."))
    assert rig.run() == death

import json

import numpy as np
import pytest

from hw_backend.openephys.messages import Assembler
from implantlab.device import DeviceError
from implantlab.losses import LOST
from implantlab.settings import SettingError
from implantlab.testing import check_contract
from server.drivers import load_driver
from tests.hw_backend.open_ephys import Gui
from tests.hw_backend.rigs import Rig


@pytest.fixture
def gui():
    with Gui() as gui:
        yield gui


@pytest.fixture
def rig(gui):
    with Rig("openephys", gui.options) as rig:
        rig.until(lambda: rig.reached == 300)
        yield rig


def flow(rig, gui, blocks, length=100):
    rig.clock.now_s += blocks * length / gui.rate_hz
    gui.send(blocks, length)
    rig.until(lambda: int(rig.items.blocks()[-1].counts[-1, 0]) == gui.sample - 1)


def test_it_keeps_the_contract(gui):
    gui.play()
    check_contract(load_driver("openephys", gui.options), run_s=0.03)
    assert gui.mode == "IDLE"


def test_blocks_of_any_length_become_streams_in_their_own_units_with_ttl_edges(gui, rig):
    gui.ttl(2, 1, 317)
    gui.ttl(2, 0, 330)
    gui.message(b"EVENT\0", {"type": "spike", "spike": {"sample_num": 320}}, bytes(160))
    flow(rig, gui, 2, length=37)
    potential, auxiliary = rig.items.blocks()[-1], rig.items.blocks("auxiliary")[-1]
    assert [channel.name for channel in potential.stream.channels] == ["CH1", "CH3"]
    np.testing.assert_allclose(potential.values[-1], [373e-6, 373.5e-6])
    np.testing.assert_allclose(auxiliary.values[-1], [374.25])
    edges = [(event.label, round(event.time_s * 10_000)) for event in rig.items.events()]
    assert edges == [("TTL 3", 317), ("TTL 3 low", 330)]
    assert gui.beats.poll(5000)
    assert json.loads(gui.beats.recv())["type"] == "heartbeat"


@pytest.mark.parametrize("losing", [[0], [2], [5], [0, 2, 5]])
def test_blocks_that_lose_a_message_are_a_gap_of_their_length_and_keep_their_edges(gui, rig, losing):
    gui.ttl(0, 1, 310)
    gui.send(3, 70, losing=losing)
    flow(rig, gui, 2)
    assert rig.items.gaps() == rig.items.gaps("auxiliary") == [(300, 210, LOST)]
    np.testing.assert_array_equal(rig.items.counts()[:, 1], rig.items.indices() + 0.5)
    assert (rig.items.causes(), rig.items.events("TTL 1")[0].time_s) == (["start"], pytest.approx(0.031))


def test_units_follow_whole_words_of_the_names_and_an_ni_cards_inputs_are_volts(gui):
    gui.channels = dict(enumerate(["headcap1", "CA1", "AI0", "A1_AUX2", "AP_SYNC", "AI-left"]))
    with Rig("openephys", gui.options) as rig:
        found = {c.name: (c.unit, c.scale) for s in rig.timeline.segments for c in s.stream.channels}
    assert found == dict.fromkeys(["headcap1", "CA1", "AI-left"], ("V", 1e-6)) | {
        "AI0": ("V", 1),
        "A1_AUX2": ("V", 1),
        "AP_SYNC": ("counts", 1),
    }


def test_a_ttl_line_that_the_gui_cannot_have_is_refused():
    with pytest.raises(SettingError, match="from 1"):
        load_driver("openephys", {"ttl": [{"line": 0, "label": "puff"}]})


def test_messages_that_make_no_sense_are_passed_over(gui, rig):
    short = {"message_num": gui.number + 1, "type": "data", "content": {"num_samples": 99}}
    for parts in (
        [b"DATA\0"],
        [b"DATA\0", b"[", b""],
        [b"DATA\0", b"7"],
        [b"", json.dumps(short).encode(), b"x"],
    ):
        gui.raw(parts)
    flow(rig, gui, 1)
    assert (rig.reached, rig.items.gaps()) == (400, [])


@pytest.mark.parametrize(
    "channels", [{0: "CH1", 5: "ADC1"}, {0: "CH1", 1: "CH2", 2: "CH3", 5: "ADC1"}, {0: "CH1"}]
)
def test_channels_that_are_chosen_by_hand_open_a_segment_with_no_loss(gui, rig, channels):
    gui.channels = channels
    flow(rig, gui, 3)
    last = rig.items.blocks()[-1]
    assert [c.name for c in last.stream.channels] == [name for name in channels.values() if "CH" in name]
    assert (rig.items.causes(), rig.items.gaps()) == (["start", "channels changed"], [])
    assert last.times_s[-1] == pytest.approx(0.0599)
    assert rig.timeline.next_time_s("auxiliary") == pytest.approx(0.06)


def test_an_acquisition_that_is_restarted_by_hand_leaves_a_gap_as_long_as_the_pause(gui, rig):
    gui.set_mode("IDLE")
    rig.run(3, step_s=0.5)
    assert rig.state == "stalled"
    gui.rate_hz = 20_000
    gui.set_mode("ACQUIRE", wait_for_client=False)
    rig.until(lambda: rig.state == "acquiring")
    assert rig.items.gaps()[0][:2] == (300, pytest.approx(30_000, abs=200))
    assert rig.items.blocks()[-1].stream.rate_hz == 20_000


def test_a_gui_that_is_closed_and_opened_again_is_set_acquiring(gui, rig):
    gui.quit()
    rig.until(lambda: rig.state == "offline")
    rig.run(2, step_s=2)
    assert "Enable HTTP Server" in rig.connection.problem
    gui.launch()
    rig.run(2, step_s=2)
    rig.until(lambda: len(rig.items.causes()) == 2)
    assert (rig.items.causes(), len(rig.items.gaps()), gui.mode) == (["start", "reconnected"], 1, "ACQUIRE")


def test_a_recording_of_the_guis_own_is_left_running(gui, rig):
    gui.set_mode("RECORD")
    rig.close()
    assert gui.mode == "RECORD"


def test_a_gui_that_will_not_acquire_and_an_old_plugin_are_named(gui):
    gui.can_acquire = False
    with pytest.raises(DeviceError, match="does not start acquiring"):
        Rig("openephys", gui.options)
    with pytest.raises(DeviceError, match="too old"):
        Assembler().feed([b"DATA\0", b'{"message_no": 1, "type": "data"}', b""])

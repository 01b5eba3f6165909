"""BrainFlow's own library, with its synthetic and playback boards."""

import gc
import sys
import time

import numpy as np
import pytest
from brainflow.board_shim import BoardShim
from brainflow.data_filter import DataFilter

from hw_backend.timestamps import LOST
from implantlab.device import DeviceError
from implantlab.settings import SettingError
from server.drivers import load_driver
from tests.hw_backend.rigs import Rig

RATE_HZ = 2000  # so that a file plays quickly


def playback(tmp_path, numbers, *, counter=None, **options):
    """A file of the synthetic board whose first channel holds each sample's number, in µV."""
    data = np.zeros((32, len(numbers)))
    data[0], data[1] = (numbers if counter is None else counter) % 256, numbers
    data[30] = 1.7e9 + numbers / RATE_HZ
    DataFilter.write_file(data, str(tmp_path / "board.tsv"), "w")
    board = {"board": "playback_file", "master_board": "synthetic", "file": str(tmp_path / "board.tsv")}
    options = board | {"commands": ["old_timestamps"], "rate_hz": RATE_HZ} | options
    return Rig("brainflow", options, clock=time.perf_counter)


def played(rig, last):
    with rig:
        rig.until(lambda: rig.items.blocks() and rig.items.blocks()[-1].counts[-1, 0] == last)
    return rig.items


def test_the_synthetic_board_gives_named_channels_in_volts():
    with Rig("brainflow", {"board": "synthetic"}, clock=time.perf_counter) as rig:
        rig.until(lambda: rig.reached > 30)
    block = rig.items.blocks()[0]
    assert (block.stream.rate_hz, len(block.stream.channels)) == (250, 16)
    assert [(c.name, c.unit, c.scale) for c in block.stream.channels[:2]] == [
        ("Fz", "V", 1e-6),
        ("C3", "V", 1e-6),
    ]


def test_losses_are_found_from_the_counter_and_whole_wraps_from_the_timestamps(tmp_path):
    numbers = np.delete(np.arange(1400), [*range(100, 103), *range(250, 260), *range(400, 400 + 512)])
    items = played(playback(tmp_path, numbers), 1399)
    assert items.gaps() == [(100, 3, LOST), (250, 10, LOST), (400, 512, LOST)]
    np.testing.assert_array_equal(items.counts()[:, 0], items.indices())


def test_a_counter_that_steps_by_two_is_no_loss(tmp_path):
    numbers = np.delete(np.arange(300), [200])
    assert played(playback(tmp_path, numbers, counter=2 * numbers, counter_step=2), 299).gaps() == [
        (200, 1, LOST)
    ]


def test_a_counter_that_starts_again_opens_a_segment(tmp_path):
    numbers = np.arange(60)
    counter = np.where(numbers < 30, numbers, numbers - 30)
    items = played(playback(tmp_path, numbers, counter=counter, rate_hz=250), 59)
    assert (items.gaps(), items.causes()) == ([], ["start", "counter reset"])


def test_an_overflow_of_brainflows_ring_is_a_gap_of_its_length(tmp_path):
    rig = playback(tmp_path, np.arange(2400), buffer_s=0.2)
    rig.until(lambda: rig.reached)
    time.sleep(0.6)
    items = played(rig, 2399)
    assert items.gaps()[0][2] == "buffer overflow"
    np.testing.assert_array_equal(items.counts()[:, 0] - items.counts()[0, 0], items.indices())


def test_a_board_that_falls_silent_stalls_and_is_then_opened_again():
    with Rig("brainflow", {"board": "synthetic"}) as rig:
        rig.until(lambda: rig.reached)
        rig.connection._device._board.stop_stream()
        rig.step()
        rig.run(2, step_s=0.5)
        assert rig.state == "stalled"
        rig.run(14, step_s=1)
        assert (rig.state, "nothing for 15 s" in rig.connection.problem) == ("offline", True)
        rig.run(2, step_s=1)
        gc.collect()  # of the first board, which must not release the second
        reached = rig.reached
        rig.until(lambda: rig.reached > reached + 10)
    assert rig.items.causes() == ["start", "reconnected"]
    assert len(rig.items.gaps()) == 1


def test_an_unknown_board_lists_the_known_ones():
    with pytest.raises(DeviceError, match=r'board is "synthetik".*cyton_daisy.*synthetic'):
        Rig("brainflow", {"board": "synthetik"})


def test_a_missing_file_gives_a_remedy(tmp_path):
    with pytest.raises(DeviceError, match=r"playback_file board does not stream\. Check"):
        Rig("brainflow", {"board": "playback_file", "master_board": "synthetic", "file": str(tmp_path / "x")})


def test_playback_needs_its_master_board():
    with pytest.raises(SettingError, match="master_board"):
        load_driver("brainflow", {"board": "PLAYBACK_FILE_BOARD"})


def test_without_the_python_package_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "brainflow.board_shim", None)
    with pytest.raises(DeviceError, match=r"implantlab\[brainflow\]"):
        Rig("brainflow", {"board": "synthetic"})


@pytest.mark.parametrize(
    ("board", "options", "unit", "scale"),
    [
        ("ant_neuro_ee_411", {}, "V", 1),
        ("gforce_pro", {}, "counts", 1),
        ("gforce_dual", {"uv_per_count": 2}, "V", 2e-6),
    ],
)
def test_each_board_has_its_own_unit(tmp_path, board, options, unit, scale):
    source = {"board": "playback_file", "master_board": board, "file": str(tmp_path / "board.tsv")}
    DataFilter.write_file(np.zeros((64, 2)), source["file"], "w")
    with Rig("brainflow", source | options) as rig:
        channel = rig.timeline.segments[0].stream.channels[0]
    assert (channel.unit, channel.scale) == (unit, pytest.approx(scale))


def test_the_rate_is_the_one_that_the_board_has_after_its_commands(monkeypatch):
    monkeypatch.setattr(BoardShim, "config_board", lambda board, text: setattr(board, "rate", int(text[14:])))
    monkeypatch.setattr(BoardShim, "get_board_sampling_rate", lambda board: board.rate)
    with Rig("brainflow", {"board": "synthetic", "commands": ["sampling_rate:500"]}) as rig:
        assert rig.timeline.segments[0].stream.rate_hz == 500

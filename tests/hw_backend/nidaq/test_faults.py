import sys

import numpy as np
import pytest

from implantlab.device import DeviceError
from implantlab.settings import SettingError
from server.drivers import load_driver
from tests.hw_backend.ni_card import StandInCard
from tests.hw_backend.nidaq.wirings import ANALOG, FRAMED, GATED, HOLDING, LINES, STIMULATOR, ni_rig
from tests.hw_backend.rigs import Rig, simulate
from tests.hw_backend.telemetry import bare_port, framed_port, twin_of

# Restarting a task takes real time, which the driver counts and the stand-in's clock does not.
RESTART_S = 0.5


def assert_on_time(rig):
    """The stand-in's analog input is its own clock."""
    last = rig.items.blocks()[-1]
    assert 0 <= last.times_s[-1] - last.values[-1, 0] + 1e-3 < RESTART_S


def test_an_analog_overflow_is_one_gap_and_later_samples_keep_their_times(card, clock):
    with ni_rig(card, clock, input=ANALOG, buffer_s=1) as rig:
        rig.run(0.2)
        rig.run(5, step_s=5)
        rig.run(0.2)
        assert rig.state == "acquiring"
    ((start, length, cause),) = rig.items.gaps()
    assert (start, cause) == (200, "buffer overflow")
    assert 5000 <= length < 5000 + 1000 * RESTART_S
    assert rig.items.causes() == ["start"]
    assert_on_time(rig)


def test_an_overflow_of_frames_is_counted_exactly(card, clock):
    card.port = framed_port(twin_of("multimodal"), 2, line=2)
    with ni_rig(card, clock, chip="multimodal", input=FRAMED, buffer_s=0.5) as rig:
        rig.run(0.3)
        rig.run(1, step_s=1)
        rig.run(0.5)
    assert [cause for _, _, cause in rig.items.gaps()] == ["buffer overflow"]
    assert rig.reached > 1700
    np.testing.assert_array_equal(
        rig.items.counts(), simulate("multimodal", {}, 2).counts()[rig.items.indices()]
    )


def test_a_backlog_within_the_buffer_loses_nothing(card, clock):
    channels = [{"channel": f"Dev1/ai{n}"} for n in range(4)]
    with ni_rig(card, clock, input={"kind": "analog", "rate_hz": 100_000, "channels": channels}) as rig:
        rig.run(3, step_s=3)
        rig.run(0.1)
    assert not rig.items.gaps()
    np.testing.assert_allclose(rig.items.counts()[:, 0], np.arange(310_000) / 100_000, atol=1e-6)


@pytest.mark.parametrize("kind", ["bare", "framed"])
def test_a_clock_that_stops_for_ten_seconds_stalls_the_rig_and_leaves_one_gap(card, clock, kind):
    if kind == "bare":
        card.port, card.bit_clock_hz = bare_port(twin_of("array16"), 1.5, lines=LINES), 156_250
        chip, source = "array16", GATED
    else:
        card.port, chip, source = framed_port(twin_of("multimodal"), 1.5, line=2), "multimodal", FRAMED
    with ni_rig(card, clock, chip=chip, input=source) as rig:
        rig.run(0.4)
        card.pause()
        rig.run(2, step_s=0.25)
        assert rig.state == "stalled"
        rig.run(8, step_s=1)
        card.resume()
        rig.run(1)
        assert rig.state == "acquiring"
    ((_, length, cause),) = rig.items.gaps()
    assert (length / 976.5625, cause) == (pytest.approx(10, abs=0.05), "device silent")
    counts = rig.items.counts()
    np.testing.assert_array_equal(counts, simulate(chip, {}, 1.5).counts()[: len(counts)])
    assert len(counts) > 1300


def test_an_unplugged_card_goes_offline_and_comes_back_on_the_same_timeline(card, clock):
    with ni_rig(card, clock, {"chemical": {"holding_mv": 600}}, input=ANALOG, outputs=[HOLDING]) as rig:
        rig.run(0.2)
        card.plugged = False
        rig.run(0.05)
        assert rig.state == "offline"
        assert "Check its cable" in rig.connection.problem
        rig.run(3, step_s=0.5)
        card.plugged, card.levels = True, {}
        rig.run(2, step_s=0.25)
        assert (rig.state, card.levels) == ("acquiring", {"Dev1/ao0": pytest.approx(0.6)})
    assert [(start, cause) for start, _, cause in rig.items.gaps()] == [(200, "device offline")]
    assert rig.items.causes() == ["start", "reconnected"]
    assert_on_time(rig)


def test_a_server_that_hangs_is_given_up_on_and_the_tasks_left_on_it_are_cleared(card, clock):
    with ni_rig(card, clock, input=ANALOG, timeout_s=0.3) as rig:
        rig.run(0.1)
        (left,) = card.tasks.items()
        card.answering.clear()
        rig.run(0.05)
        assert rig.state == "offline"
        assert "does not answer (DEADLINE_EXCEEDED)" in rig.connection.problem
        card.answering.set()
        rig.until(lambda: not card.tasks)
        card.tasks.update([left])  # as if the last calls had never arrived
        rig.run(3, step_s=0.5)
        assert rig.state == "acquiring"


def test_a_server_that_is_not_running_is_named(clock):
    with StandInCard() as card:
        pass
    with pytest.raises(DeviceError, match=f"server at {card.address} does not answer"):
        ni_rig(card, clock, input=ANALOG)


def test_a_card_that_another_rig_holds_is_left_to_it(card, clock):
    with ni_rig(card, clock, input=ANALOG) as first:
        with pytest.raises(DeviceError, match="Another program or rig"):
            ni_rig(card, clock, input=ANALOG | {"rate_hz": 500})
        first.run(0.1)
    assert len(first.items.counts()) == 100


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"input": ANALOG | {"channels": [{"channel": "Dev1/ai99"}]}},
            r"channels\.0\.channel \(Dev1/ai99\).*doctor",
        ),
        ({"input": ANALOG | {"channels": [{"channel": "Dev2/ai0"}]}}, "Dev2/ai0.*No such name"),
        ({"input": ANALOG | {"rate_hz": 2e6}}, r"input\.rate_hz.*cannot do this rate"),
        ({"chip": "multimodal", "input": FRAMED | {"clock": "/Dev1/PFI77"}}, r"input\.clock.*No such name"),
        ({"chip": "multimodal", "input": FRAMED | {"data": "Dev1/port1/line0"}}, "only port 0"),
        ({"input": ANALOG, "stimulator": STIMULATOR | {"counter": "Dev1/ctr9"}}, r"stimulator \(Dev1/ctr9\)"),
    ],
)
def test_wrong_wiring_names_its_key_and_leaves_the_card_free_and_safe(card, clock, options, words):
    with pytest.raises(DeviceError, match=words):
        ni_rig(card, clock, outputs=[HOLDING], **options)
    assert not card.tasks
    assert set(card.levels.values()) == {0}


def test_without_nis_driver_the_remedy_is_given(monkeypatch):
    import nidaqmx

    def absent(*_, **__):
        raise nidaqmx.errors.DaqNotFoundError("Could not find an installation of NI-DAQmx.")

    # So that the test never opens a real card on a machine that has one.
    monkeypatch.setattr("nidaqmx._library_interpreter.LibraryInterpreter.__init__", absent)
    with pytest.raises(DeviceError, match=r"NI-DAQmx driver is not installed.*installdriver"):
        Rig("nidaq", {"input": ANALOG})


def test_without_the_python_package_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "nidaqmx", None)
    with pytest.raises(DeviceError, match=r'pip install "implantlab\[ni\] @ git'):
        Rig("nidaq", {"input": ANALOG})


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({}, "input"),
        ({"input": ANALOG | {"rate": 1}}, "input.rate"),
        ({"input": ANALOG | {"channels": [{"channel": "Dev1/ai0:3"}]}}, "input.channels.0.channel"),
        (
            {"input": ANALOG | {"channels": [{"channel": "Dev1/ai0", "unit": "furlong"}]}},
            "input.channels.0.unit",
        ),
        ({"input": ANALOG | {"channels": [{"channel": "Dev1/ai0"}] * 2}}, "input.channels.1.name"),
        ({"input": FRAMED}, "chip"),
        ({"chip": "array16", "input": ANALOG}, "input.kind"),
        ({"chip": "multimodal", "input": GATED}, "input.chemical"),
        ({"chip": "array16", "input": GATED, "outputs": [HOLDING]}, "outputs.0.setting"),
        ({"input": ANALOG, "outputs": [HOLDING | {"safe_v": 1}]}, "outputs.0.safe_v"),
        ({"input": ANALOG, "outputs": [HOLDING | {"points": [[0, 0], [1, 1], [2, 0]]}]}, "outputs.0.points"),
        ({"input": ANALOG, "outputs": [HOLDING, HOLDING]}, "outputs.1.channel"),
        ({"input": ANALOG, "outputs": [HOLDING | {"setting": "model_config.x"}]}, "outputs.0.setting"),
        ({"input": ANALOG, "stimulator": {"counter": "Dev1/ctr1"}}, "stimulator.max_current_ua"),
        ({"input": ANALOG, "stimulator": STIMULATOR | {"dial_ua": 5}}, "stimulator.current_channel"),
        (
            {"chip": "array16", "input": GATED, "ttl": [{"line": "Dev1/port1/line0", "label": "x"}]},
            "ttl.0.line",
        ),
        ({"input": ANALOG, "server": "no port"}, "server"),
    ],
)
def test_a_mistake_in_the_options_names_its_key(options, key):
    with pytest.raises(SettingError) as mistake:
        load_driver("nidaq", options)
    assert mistake.value.field == key
    assert key.rpartition(".")[2] in str(mistake.value)

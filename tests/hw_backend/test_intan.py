import numpy as np
import pytest

from hw_backend.intan.blocks import Blocks
from implantlab.device import ActionError, DeviceError
from implantlab.losses import LOST
from implantlab.testing import check_contract
from server.drivers import load_driver
from tests.hw_backend.nidaq.wirings import LIMITS
from tests.hw_backend.rhx import Rhx, word
from tests.hw_backend.rigs import Rig

STIMULATOR = LIMITS | {"channels": ["a-001", "A-003"]}
TRAIN = {"current_ua": 101, "phase_us": 100, "pulses": 50, "frequency_hz": 130}
BLOCK_S = 128 / 20_000


@pytest.fixture
def rhx():
    with Rhx() as rhx:
        yield rhx


def opened(rhx, **options):
    rig = Rig("intan", rhx.options | options)
    rig.until(lambda: rig.reached)
    return rig


def flow(rig, rhx, blocks):
    """Send blocks, and step until the last has been written."""
    rig.clock.now_s += blocks * BLOCK_S
    rhx.send(blocks)
    last = word((rhx.counter - 1) % 2**32, int(rig.timeline.segment("potential").stream.channels[0].name[2:]))
    rig.until(lambda: rig.items.blocks()[-1].counts[-1, 0] == last)


def test_it_keeps_the_contract(rhx, monkeypatch):
    driver = load_driver("intan", rhx.options | {"stimulator": STIMULATOR})
    rhx.play()
    first_open = driver.open
    opens = []

    def open_with_help(*arguments):
        if opens:
            rhx.open_command_port()
        opens.append(1)
        return first_open(*arguments)

    monkeypatch.setattr(driver, "open", open_with_help)
    check_contract(driver, actions={"stimulate": TRAIN}, outputs_are_safe=lambda: not rhx.armed, run_s=0.03)
    assert len(rhx.trains) == 1


def test_channels_come_in_native_order_in_volts_with_digital_edges_on_their_samples(rhx):
    rhx.digital = lambda counters: ((counters >= 300) & (counters < 700)) << 2
    with opened(rhx, channels=["a-002", "A-000"]) as rig:
        flow(rig, rhx, 9)
    stream = rig.items.blocks()[0].stream
    assert (stream.rate_hz, [channel.name for channel in stream.channels]) == (20_000, ["A-000", "A-002"])
    np.testing.assert_allclose(rig.items.blocks()[0].values[5], word(5, np.array([0, 2])) * 0.195e-6)
    edges = [(event.label, round(event.time_s * 20_000)) for event in rig.items.events()]
    assert edges == [("DIGITAL-IN-03", 300), ("DIGITAL-IN-03 low", 700)]
    assert rhx.mode == "Stop"


@pytest.mark.parametrize("size", [1, 7, 1000, 1796, 5000])
def test_blocks_are_found_however_the_bytes_are_split(rhx, size):
    rhx.values |= {f"a-00{n}.tcpdataoutputenabled": "True" for n in range(4)}
    data = rhx.blocks(2)[700:] + rhx.blocks(1)[:-30] + rhx.blocks(1) + rhx.blocks(1)[:900] + rhx.blocks(2)
    blocks = Blocks(4)
    runs = [run for at in range(0, len(data), size) for run in blocks.feed(data[at : at + size])]
    counters = np.concatenate([run.counter + np.arange(len(run.counts)) for run in runs])
    assert {*(counters // 128)} == {1, 3, 5, 6}
    np.testing.assert_array_equal(
        np.concatenate([run.counts[:, 3] for run in runs]), word(counters, 3) + 32768
    )


@pytest.mark.parametrize("first", [2**31 - 300, 2**32 - 300])
def test_a_loss_across_the_counters_wrap_is_a_gap_of_its_length(rhx, first):
    rhx.first_counter = first
    with opened(rhx) as rig:
        flow(rig, rhx, 1)
        rhx.blocks(3)
        flow(rig, rhx, 2)
    assert (rig.items.gaps(), rig.items.causes()) == ([(256, 384, LOST)], ["start"])
    np.testing.assert_array_equal(rig.items.counts()[:, 1], word((first + rig.items.indices()) % 2**32, 1))


def test_a_run_that_is_stopped_and_started_by_hand_leaves_a_gap_as_long_as_the_pause(rhx):
    with opened(rhx) as rig:
        flow(rig, rhx, 9)
        rhx.mode = "Stop"
        rig.run(3, step_s=0.5)
        assert rig.state == "stalled"
        rig.clock.now_s += BLOCK_S
        rhx.run()
        rig.until(lambda: rig.state == "acquiring")
    assert rig.items.causes() == ["start", "counter reset"]
    assert rig.items.gaps() == [(1280, pytest.approx(60_000, abs=2), "counter reset")]


def test_a_run_that_stays_stopped_is_started_again_over_the_same_connection(rhx):
    with opened(rhx) as rig:
        rhx.mode = "Stop"
        rig.run(11, step_s=1)
        rig.until(lambda: len(rig.items.causes()) == 2)
        assert rhx.mode == "Run"


@pytest.mark.parametrize(
    "by_hand", [{"a-003": "True"}, {"a-000": "False"}, {"a-000": "False", "a-003": "True"}]
)
def test_outputs_that_are_changed_by_hand_are_put_back_and_noted(rhx, by_hand):
    with opened(rhx, channels=["A-000", "A-001"]) as rig:
        rhx.values |= {f"{name}.tcpdataoutputenabled": value for name, value in by_hand.items()}

        def noted():
            rhx.send(4)
            rig.clock.now_s += 4 * BLOCK_S
            return rig.items.events()

        rig.until(noted)
        flow(rig, rhx, 3)
    (note,) = rig.items.events()
    wrong = (rig.items.counts() != word(rig.items.indices()[:, None], np.arange(2))).any(axis=1)
    assert (rig.items.indices()[wrong] / 20_000 <= note.time_s + note.duration_s).all()
    assert wrong.any() == (len(by_hand) == 2)
    assert rig.items.causes() == ["start"]


def test_a_headstage_that_is_exchanged_opens_a_segment(rhx):
    with opened(rhx) as rig:
        with rhx.lock:
            rhx.plug(2)
        rig.run(1, step_s=1)
        rig.until(lambda: len(rig.timeline.segments[0].stream.channels) == 2)
        flow(rig, rhx, 2)
    assert rig.items.causes() == ["start", "channels changed"]


def test_a_dropped_waveform_port_is_connected_again_and_the_loss_is_exact(rhx):
    with opened(rhx) as rig:
        rhx.drop_waveforms()
        rhx.send(5)
        rig.until(lambda: rig.items.events("waveform port connected again"))
        flow(rig, rhx, 1)
    assert rig.items.gaps() == [(128, 640, LOST)]


def test_rhx_that_quits_takes_the_rig_offline_until_its_port_is_opened_again(rhx):
    with opened(rhx) as rig:
        rhx.quit()
        rig.until(lambda: rig.state == "offline")
        rig.run(2, step_s=2)
        assert "Remote TCP Control" in rig.connection.problem
        rhx.open_command_port()
        rig.run(2, step_s=2)
        rig.until(lambda: len(rig.items.causes()) == 2)
    assert (rig.items.causes(), len(rig.items.gaps())) == (["start", "reconnected"], 1)


def test_a_train_is_rounded_down_balanced_and_passed_on_its_channel_alone(rhx):
    rhx.values |= {"a-000.stimenabled": "True", "a-000.source": "KeyPressF1"}
    rhx.uploaded["a-000"] = {"stimenabled": "True", "source": "KeyPressF1"}
    with opened(rhx, stimulator=STIMULATOR) as rig:
        rig.act("stimulate", **TRAIN, electrode=1)
        with pytest.raises(ActionError, match="still running"):
            rig.act("stimulate", **TRAIN)
        rig.step()
        flow(rig, rhx, 100)
        rig.act("stimulate", **TRAIN, electrode=1)
        rig.step()
        assert rig.items.causes() == ["start", "stimulus upload"]
        rig.make_safe()
        assert (rhx.armed, rhx.mode) == ([], "Run")
    assert [channel for channel, _ in rhx.trains] == ["a-003"] * 2
    train = rhx.trains[0][1]
    assert [train[f"{phase}phaseamplitudemicroamps"] for phase in ("first", "second")] == ["100", "100"]
    assert (train["shape"], train["pulsetrainperiodmicroseconds"]) == ("Biphasic", "7700")
    assert rig.items.events("stimulus")[0].data["current_ua"] == 100
    assert rig.items.events("stimulus stopped")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"current_ua": 501}, "max_current_ua"),
        ({"electrode": 2}, "electrodes 0 to 1"),
        ({"current_ua": 3}, "steps of 2"),
        ({"phase_us": 80}, "steps of 50"),
    ],
)
def test_a_train_that_the_rig_or_the_chip_cannot_give_is_refused_and_nothing_moves(rhx, change, words):
    with opened(rhx, stimulator=STIMULATOR) as rig, pytest.raises(ActionError, match=words):
        rig.act("stimulate", **TRAIN | change)
    assert (rhx.uploaded, rhx.trains) == ({}, [])


def test_a_train_that_was_changed_by_hand_is_uploaded_again(rhx):
    with opened(rhx, stimulator=STIMULATOR) as rig:
        rig.act("load_stimulus", **TRAIN)
        assert not rhx.trains
        for values in (rhx.uploaded["a-001"], rhx.values):
            values |= {key: "510" for key in values if key.endswith("firstphaseamplitudemicroamps")}
        rig.act("stimulate", **TRAIN)
    assert rhx.trains[0][1]["firstphaseamplitudemicroamps"] == "100"


def test_a_delay_that_somebody_left_is_cleared_and_their_settling_is_waited_for(rhx):
    left = {"posttriggerdelay": "300000", "prestimampsettle": "500", "poststimampsettle": "400000"}
    rhx.values |= {f"a-001.{name}microseconds": value for name, value in left.items()}
    with opened(rhx, stimulator=STIMULATOR) as rig:
        rig.act("load_stimulus", current_ua=100)
        rig.step()
        rig.act("stimulate", current_ua=100)
        device = rig.connection._device
        with pytest.raises(ActionError, match="settling"):
            device._rhs.check_ready(device._rhs.ends_s + 0.39)
        device._rhs.check_ready(device._rhs.ends_s + 0.41)
    names = ("posttriggerdelay", "prestimampsettle", "poststimampsettle", "refractoryperiod")
    assert [rhx.trains[0][1][f"{name}microseconds"] for name in names] == ["0", "0", "400000", "400000"]


def test_what_the_chip_holds_is_disarmed_though_rhx_shows_it_as_disabled(rhx):
    rhx.uploaded["a-003"] = {"stimenabled": "True", "source": "KeyPressF1"}
    with opened(rhx, stimulator=STIMULATOR) as rig:
        rig.act("stimulate", **TRAIN)
        assert [channel for channel, _ in rhx.trains] == ["a-001"]
        rhx.values["a-001.stimenabled"] = "False"
        rig.make_safe()
        assert not rhx.armed


def test_a_train_is_disarmed_though_another_of_the_stimulators_channels_has_gone(rhx):
    with opened(rhx, stimulator=STIMULATOR, channels=["A-000"]) as rig:
        rig.act("load_stimulus", **TRAIN)
        rhx.values = {name: value for name, value in rhx.values.items() if not name.startswith("a-003")}
        rhx.values["a.numberamplifierchannels"] = "3"
        with pytest.raises(ActionError, match="A-003"):
            rig.act("stimulate", **TRAIN, electrode=1)
        rig.make_safe()
        assert (rhx.armed, rhx.mode) == ([], "Run")


def test_a_stimulus_is_logged_only_if_the_controller_was_running_to_pass_it(rhx):
    with opened(rhx, stimulator=STIMULATOR) as rig:
        rhx.drop_waveforms()
        rig.act("stimulate", **TRAIN)
        assert len(rhx.trains) == 1
        rig.make_safe()
        rhx.run = lambda: rhx._waveforms.sendall(b"\0")  # It takes the command, and stays stopped.
        with pytest.raises(ActionError, match="not running"):
            rig.act("stimulate", **TRAIN)
    assert len(rig.items.events("stimulus")) == len(rhx.trains) == 1


def test_the_names_that_rhx_gives_an_older_rhs_and_a_third_of_ten_kilohertz_are_understood():
    with Rhx("ControllerStimRecordUSB2") as rhx, opened(rhx, stimulator=STIMULATOR) as rig:
        rig.act("stimulate", **TRAIN)
        assert len(rhx.trains) == 1
    with Rhx("ControllerRecordUSB3", rate_hz=3333) as rhx, opened(rhx) as rig:
        assert rig.items.blocks()[0].stream.rate_hz == 10_000 / 3


def test_a_channel_that_a_killed_process_left_armed_is_disarmed_on_opening(rhx):
    rhx.values["a-001.stimenabled"], rhx.uploaded["a-001"], rhx.mode = "True", {"stimenabled": "True"}, "Run"
    with opened(rhx, stimulator=STIMULATOR):
        assert not rhx.armed


def test_a_recording_of_rhxs_own_is_joined_and_never_stopped(rhx):
    rhx.mode = "Record"
    with Rig("intan", rhx.options | {"stimulator": STIMULATOR}) as rig:
        rhx.send(1)
        rig.until(lambda: rig.reached)
        for name in ("stimulate", "measure_impedance"):
            with pytest.raises(ActionError, match="file of its own"):
                rig.act(name, **({"current_ua": 100} if name == "stimulate" else {}))
    assert rhx.mode == "Record"


def test_impedances_are_measured_beside_the_rig_which_shows_a_gap_meanwhile(rhx):
    rhx.measuring.clear()
    with opened(rhx, channels=["A-001", "A-002"]) as rig:
        rig.act("measure_impedance")
        rig.run(5, step_s=0.5)
        assert rig.state == "acquiring"
        rhx.measuring.set()
        rig.until(lambda: len(rig.items.causes()) == 2)
    assert rig.items.events("impedance")[0].data == {
        "frequency_hz": 1004.02,
        "channels": [
            {"channel": "A-001", "impedance_ohm": 250_000, "phase_deg": -61},
            {"channel": "A-002", "impedance_ohm": 350_000, "phase_deg": -62},
        ],
    }
    assert [cause for *_, cause in rig.items.gaps()] == ["impedance measurement"]


def test_impedances_that_cannot_be_fetched_are_reported_and_the_rig_goes_on(rhx, tmp_path):
    with opened(rhx, impedance_dir=str(tmp_path / "absent")) as rig:
        rig.act("measure_impedance")
        rig.until(lambda: len(rig.items.causes()) == 2)
    assert "impedance_dir" in rig.items.events("impedance could not be measured")[0].data["reason"]


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("ControllerStimRecord", {"channels": ["B-000"]}, "B-000.*A-000 to A-003"),
        ("ControllerRecordUSB3", {"stimulator": STIMULATOR}, "has none"),
        ("ControllerRecordUSB3", {"ttl": [{"line": 0, "label": "x"}]}, "1 to 16"),
    ],
)
def test_options_that_do_not_fit_the_controller_are_named(kind, options, words):
    with Rhx(kind) as rhx, pytest.raises(DeviceError, match=words):
        Rig("intan", rhx.options | options)

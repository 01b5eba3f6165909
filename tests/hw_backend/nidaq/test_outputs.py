import pytest

from implantlab.device import ActionError, DeviceError
from implantlab.settings import SettingError
from tests.hw_backend.nidaq.wirings import ANALOG, FRAMED, GATED, HOLDING, LIMITS, STIMULATOR, ni_rig

TRAIN = {"current_ua": 300, "phase_us": 100, "pulses": 50, "frequency_hz": 100}


@pytest.fixture
def rig(card, clock):
    options = {"chip": "multimodal", "input": FRAMED, "outputs": [HOLDING], "stimulator": STIMULATOR}
    with ni_rig(card, clock, **options) as rig:
        rig.step()
        yield rig


def test_a_dac_starts_safe_and_then_follows_the_chips_setting(card, rig):
    rig.configure(chemical={"holding_mv": 450})
    assert [v for channel, v in card.writes if channel == "Dev1/ao0"] == pytest.approx([0, 0.7, 0.45])
    assert card.task_on("Dev1/ao0").limits == (-0.2, 0.8)


def test_a_setting_past_the_limits_is_refused_and_the_output_stays(card, rig):
    with pytest.raises(SettingError, match=r"is 801.*allows -200 to 800.*lab\.toml") as refusal:
        rig.configure(chemical={"holding_mv": 801})
    assert (refusal.value.field, refusal.value.limit) == ("chemical.holding_mv", [-200, 800])
    assert card.levels["Dev1/ao0"] == pytest.approx(0.7)
    rig.configure(chemical={"holding_mv": 800})
    assert card.levels["Dev1/ao0"] == pytest.approx(0.8)


def test_stored_settings_past_the_limits_never_reach_the_card(card, clock):
    with pytest.raises(DeviceError, match=r"chemical\.holding_mv is 700"):
        ni_rig(card, clock, chip="multimodal", input=FRAMED, outputs=[HOLDING | {"max_v": 0.5}])
    assert not card.writes


def test_the_arrays_high_pass_drives_its_gate_bias(card, clock):
    gate = {"channel": "Dev1/ao0", "setting": "potential.gate_bias_v", "points": [[0, 0], [5, 5]]}
    gate |= {"min_v": 1.5, "max_v": 3.3, "safe_v": 3.3}
    with ni_rig(card, clock, chip="array16", input=GATED, outputs=[gate]) as rig:
        rig.configure(potential={"highpass_hz": (0.2 * 94) ** 0.5})
        assert card.levels["Dev1/ao0"] == pytest.approx((3.3 + 1.25) / 2)
        with pytest.raises(SettingError) as refusal:
            rig.configure(potential={"highpass_hz": 94})
    assert refusal.value.field == "potential.highpass_hz"


def test_a_rig_with_no_chip_gets_a_setting_for_each_output(card, clock):
    inverting = HOLDING | {"points": [[-1000, 2], [1000, -2]], "min_v": -1, "safe_v": 0.2}
    with ni_rig(card, clock, input=ANALOG, outputs=[inverting]) as rig:
        field = rig.driver.settings_model.model_json_schema()["$defs"]["Chemical"]["properties"]["holding_mv"]
        assert [field[key] for key in ("default", "minimum", "maximum", "unit")] == [-100, -400, 500, "mV"]
        rig.configure(chemical={"holding_mv": 400})
        assert card.levels["Dev1/ao0"] == pytest.approx(-0.8)


def test_outputs_stay_safe_after_a_hand_over_until_they_are_asked_for(card, rig):
    rig.make_safe()
    rig.run(0.2)
    assert card.levels["Dev1/ao0"] == 0
    rig.act("drive_outputs")
    rig.step()
    assert card.levels["Dev1/ao0"] == pytest.approx(0.7)
    assert [event.label for event in rig.items.events()] == [
        "outputs driven",
        "outputs safe",
        "outputs driven",
    ]


def test_a_device_made_safe_before_its_first_step_never_drives_its_outputs(card, clock):
    with ni_rig(card, clock, chip="multimodal", input=FRAMED, outputs=[HOLDING]) as rig:
        rig.make_safe()
        rig.run(0.1)
    assert {volts for _, volts in card.writes} == {0}


def test_a_train_is_timed_by_the_counter_and_its_current_then_returns_to_zero(card, rig):
    rig.act("stimulate", **TRAIN)
    assert card.trains == [(50, 100, pytest.approx(200e-6))]
    rig.run(0.3)
    assert card.levels["Dev1/ao1"] == 3
    with pytest.raises(ActionError, match="still running"):
        rig.act("stimulate", **TRAIN)
    rig.run(0.7)
    assert card.levels["Dev1/ao1"] == 0
    rig.act("stimulate", **TRAIN | {"pulses": 2})
    rig.step()
    assert [train[0] for train in card.trains] == [50, 2]
    assert rig.items.events("stimulus")[0].duration_s == pytest.approx(0.4902)


@pytest.mark.parametrize("name", ["current_ua", "phase_us", "pulses", "frequency_hz"])
def test_a_train_past_a_limit_is_refused_and_nothing_moves(card, rig, name):
    written = list(card.writes)
    with pytest.raises(ActionError, match=f"stimulator.max_{name}"):
        rig.act("stimulate", **TRAIN | {name: LIMITS[f"max_{name}"] + 1})
    assert (card.trains, card.writes, rig.state) == ([], written, "acquiring")


def test_a_stimulator_with_a_dial_is_triggered_by_a_line_within_its_charge_and_rest(card, clock):
    wiring = LIMITS | {"line": "Dev1/port1/line0", "dial_ua": 300, "max_pulses": 1}
    with ni_rig(card, clock, input=ANALOG, stimulator=wiring | {"max_charge_nc": 30, "rest_s": 60}) as rig:
        with pytest.raises(ActionError, match="set by hand to 300"):
            rig.act("stimulate", current_ua=200)
        with pytest.raises(ActionError, match="charge_nc is 45"):
            rig.act("stimulate", current_ua=300, phase_us=150)
        rig.act("stimulate", current_ua=300)
        assert [level for _, level in card.writes] == [False, True, False]
        rig.run(1, step_s=0.5)
        with pytest.raises(ActionError, match="rests 60 s"):
            rig.act("stimulate", current_ua=300)


def test_a_known_electrode_gives_each_stimulus_its_density_and_lets_the_rig_limit_it(card, clock):
    wiring = LIMITS | {"line": "Dev1/port1/line0", "dial_ua": 100, "max_pulses": 1, "max_shannon_k": 1.5}
    with pytest.raises(SettingError, match="needs the electrode's area"):
        ni_rig(card, clock, input=ANALOG, stimulator=wiring)
    with ni_rig(card, clock, input=ANALOG, stimulator=wiring | {"electrode": {"area_um2": 1000}}) as rig:
        with pytest.raises(ActionError, match=r"shannon_k is 1\.6"):
            rig.act("stimulate", current_ua=100, phase_us=200)
        with pytest.raises(ActionError, match="only electrode 0"):
            rig.act("stimulate", current_ua=100, electrode=1)
        rig.act("stimulate", current_ua=100)
        rig.run(0.1)
        (stimulus,) = rig.items.events("stimulus")
        assert stimulus.data["charge_density_uc_per_cm2"] == pytest.approx(1000)


@pytest.mark.parametrize("ending", ["make_safe", "close", "error"])
def test_every_ending_stops_a_train_and_parks_the_dacs(card, rig, ending):
    rig.act("stimulate", **TRAIN)
    counter = card.task_on("Dev1/ctr1")
    if ending == "error":
        card.task_on("Dev1/port0/line2").started_s = None  # its next read fails
        card.port = [0] * 10_000
        rig.run(0.05)
        assert rig.state == "offline"
    else:
        getattr(rig, ending)()
    assert (card.levels, counter.started_s) == ({"Dev1/ao0": 0, "Dev1/ao1": 0}, None)


def test_an_output_that_fails_does_not_keep_the_others_live(card, rig):
    card.task_on("Dev1/ao1").limits = (1, 2)
    rig.close()
    assert card.levels["Dev1/ao0"] == 0
    assert rig.items.events("outputs could not be made safe")


def test_a_rig_with_no_stimulator_has_no_such_action(card, clock):
    with ni_rig(card, clock, input=ANALOG) as rig:
        assert not rig.driver.actions


def test_a_card_whose_trains_take_both_counters_is_refused_when_it_opens(card, clock):
    card.pairs_counters = True
    wiring = {"chip": "array16", "input": GATED, "converter_clock": {"counter": "Dev1/ctr0"}}
    with pytest.raises(DeviceError, match=r"cannot time a train.*max_pulses to 1"):
        ni_rig(card, clock, stimulator=STIMULATOR, **wiring)
    with ni_rig(card, clock, stimulator=STIMULATOR | {"max_pulses": 1}, **wiring) as rig:
        rig.act("stimulate", current_ua=100)
    assert len(card.trains) == 1


def test_the_watchdog_parks_the_dacs_of_a_hung_process_and_they_return_with_it(card, clock):
    card.has_watchdog = True
    with ni_rig(card, clock, input=ANALOG, outputs=[HOLDING | {"safe_v": 0.1}], stimulator=STIMULATOR) as rig:
        rig.configure(chemical={"holding_mv": 600})
        rig.run(2, step_s=0.25)
        rig.act("stimulate", **TRAIN)
        assert card.levels == {"Dev1/ao0": pytest.approx(0.6), "Dev1/ao1": 3}
        clock.now_s += 1.5
        card.watch()
        assert card.levels == {"Dev1/ao0": 0.1, "Dev1/ao1": 0}
        rig.step()
        assert (rig.state, card.levels["Dev1/ao0"]) == ("acquiring", pytest.approx(0.6))
        assert len(rig.items.events("watchdog made the outputs safe")) == 1
        clock.now_s += 1.5
        card.watch()
        assert card.expired
        rig.close()
        assert not rig.items.events("outputs could not be made safe")


def test_a_watchdog_that_a_killed_process_left_expired_is_cleared(card, clock):
    card.has_watchdog = card.expired = True
    with ni_rig(card, clock, input=ANALOG, outputs=[HOLDING], watchdog="required") as rig:
        rig.configure(chemical={"holding_mv": 600})
        assert card.levels["Dev1/ao0"] == pytest.approx(0.6)


def test_a_required_watchdog_that_the_card_lacks_keeps_the_rig_from_starting(card, clock):
    with pytest.raises(DeviceError, match="Dev1 has no watchdog"):
        ni_rig(card, clock, input=ANALOG, outputs=[HOLDING], watchdog="required")
    assert not card.tasks

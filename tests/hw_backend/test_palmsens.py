import numpy as np
import pytest

from hw_backend.palmsens.script import parse_point
from implantlab.losses import LOST
from implantlab.settings import SettingError
from implantlab.testing import check_contract
from server.drivers import load_driver
from tests.hw_backend.emstat import EmStat, encoded
from tests.hw_backend.rigs import Rig


@pytest.fixture
def pico(tmp_path):
    with EmStat(tmp_path / "pico") as pico:
        yield pico


@pytest.fixture
def rig(pico):
    with Rig(
        "palmsens", {"port": pico.port, "max_mv": 800, "run_s": 3}, {"chemical": {"holding_mv": 600}}
    ) as rig:
        rig.step()
        yield rig


def flow(rig, pico, points, **flags):
    for _ in range(points):
        before = len(rig.items.blocks("chemical"))
        rig.clock.now_s += pico.interval_s
        pico.measure(**flags)
        rig.until(lambda before=before: len(rig.items.blocks("chemical")) > before)


def test_it_keeps_the_contract(pico):
    pico.play()
    check_contract(
        load_driver("palmsens", {"port": pico.port}),
        settings={"chemical": {"rate_hz": 100}},
        change={"chemical": {"holding_mv": -312.5, "rate_hz": 50}},
        outputs_are_safe=lambda: not pico.cell_on,
        run_s=0.03,
    )
    assert pico.potential_v == pytest.approx(-0.3125)


def test_the_vendors_example_package_is_read():
    point = parse_point("Peb8000003 ;da7F85F3Fu;ba48D503Dp,10,288")
    assert point == (3, pytest.approx(-57.847747e-6), 0, 0x88)


def test_lost_damaged_and_empty_points_are_gaps_of_their_length(pico, rig):
    flow(rig, pico, 2)
    pico.package()
    pico.say(pico.package()[:-16] + "\n")
    pico.say(pico.package().partition("ba")[0] + "ba     nan,10,201\n")
    for letter in pico.package():
        pico.say(letter)
        rig.step()
    rig.until(lambda: rig.reached == 6)
    assert rig.items.gaps("chemical") == [(2, 3, LOST)]
    values = np.concatenate([block.values[:, 0] for block in rig.items.blocks("chemical")])
    np.testing.assert_allclose(values, [0, 1e-9, 5e-9], rtol=1e-6)


@pytest.mark.parametrize(
    ("times_ms", "kept"),
    [
        ([100, 200, 360, 400, 500], {0: 0, 1: 1, 2: 2, 3: 3, 4: 4}),  # one is late
        ([100, 200, 490, 495, 500, 600], {0: 0, 1: 1, 4: 2, 5: 5}),  # it catches up
        ([100, 240, 380, 520, 660, 800], {0: 0, 1: 1, 3: 2, 4: 3, 5: 4, 7: 5}),  # it cannot keep its rate
        ([100, 200, 8300, 400, 500], {0: 0, 1: 1, 3: 3, 4: 4}),  # a digit of the timer is damaged
        ([100, 200, 3100, 3200, 3300], {0: 0, 1: 1, 31: 3, 32: 4}),  # the lab's clock is behind
    ],
)
def test_late_points_and_a_damaged_timer_shift_no_later_sample(pico, rig, times_ms, kept):
    rig.clock.now_s += 0.5
    pico.say("".join(f"Peb{encoded(ms / 1e3)};ba{encoded(n * 1e-9)},10\n" for n, ms in enumerate(times_ms)))
    last_pa = (len(times_ms) - 1) * 1000
    rig.until(lambda: any(round(block.counts[-1, 0]) == last_pa for block in rig.items.blocks("chemical")))
    indices, values = rig.items.indices("chemical"), np.round(rig.items.counts("chemical")[:, 0] / 1000)
    assert dict(zip(indices - indices[0], values, strict=True)) == kept
    assert rig.items.causes("chemical") == ["start"]


def test_overloads_and_changes_of_range_are_events_on_their_samples(pico, rig):
    flow(rig, pico, 2)
    flow(rig, pico, 2, status=2)
    assert [event.label for event in rig.connection._device.standing_events()] == [
        "current range",
        "overload",
    ]
    flow(rig, pico, 1, range_index=4)
    assert [(round(e.time_s * 10), e.label, e.data) for e in rig.items.events()[1:]] == [
        (0, "current range", {"index": 1}),
        (2, "overload", {}),
        (4, "overload ended", {}),
        (4, "current range", {"index": 4}),
    ]


def test_a_safe_rig_has_its_cell_off_and_shows_a_gap_until_it_is_driven(pico, rig):
    flow(rig, pico, 2)
    rig.make_safe()
    rig.run(3)
    assert (pico.cell_on, rig.state) == (False, "acquiring")
    rig.act("drive_outputs")
    flow(rig, pico, 1)
    assert (pico.cell_on, pico.potential_v) == (True, pytest.approx(0.6))
    assert rig.items.gaps("chemical") == [(2, 30, "cell off")]


def test_a_potential_past_the_rigs_limit_is_refused_and_the_cell_stays_as_it_was(pico, rig):
    with pytest.raises(SettingError, match="allows -1250 to 800"):
        rig.configure(chemical={"holding_mv": 801})
    assert pico.potential_v == pytest.approx(0.6)


def test_an_error_that_leaves_the_cell_on_has_it_switched_off(pico, rig):
    pico.fail("0032")
    rig.until(lambda: rig.state == "offline")
    assert ("overloaded" in rig.connection.problem, pico.cell_on) == (True, False)


def test_a_script_that_has_run_its_time_is_renewed(pico, rig):
    flow(rig, pico, 30)
    rig.until(lambda: pico.script and not pico.points)
    flow(rig, pico, 1)
    assert rig.items.causes("chemical") == ["start", "script renewed"]


def test_a_cell_that_was_left_on_is_off_once_the_instrument_is_back_and_safe(pico, rig):
    flow(rig, pico, 1)
    pico.unplug()
    rig.until(lambda: rig.state == "offline")
    assert pico.cell_on
    assert rig.items.events("outputs could not be made safe")
    pico.plug()
    rig.run(2, step_s=2)
    rig.make_safe()
    assert (rig.state, pico.cell_on) == ("acquiring", False)

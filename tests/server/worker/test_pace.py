import pytest

from server.worker.pace import LONGEST_STEP_S, Pace


def steps_s(pace, count, *, late_s, elastic=True, crowd=1):
    lengths = []
    for _ in range(count):
        due = pace.due
        pace.stepped(due + late_s, elastic=elastic, crowd=crowd)
        lengths.append(pace.due - due)
    return lengths


def test_a_rig_that_keeps_up_steps_once_a_block():
    assert steps_s(Pace(0.002, 0), 50, late_s=0.001) == pytest.approx([0.002] * 50)


def test_steps_lengthen_on_a_busy_machine_up_to_a_limit_and_then_recover():
    pace = Pace(0.01, 0)
    assert max(steps_s(pace, 50, late_s=0.09)) == pytest.approx(LONGEST_STEP_S)
    assert steps_s(pace, 150, late_s=0)[-1] == pytest.approx(0.01)


def test_a_rig_that_is_not_elastic_is_back_at_its_block_at_once():
    pace = Pace(0.01, 0)
    steps_s(pace, 50, late_s=0.09)
    assert steps_s(pace, 1, late_s=0, elastic=False) == pytest.approx([0.01])


@pytest.mark.parametrize(("crowd", "step_s"), [(2, 0.01), (8, 0.04), (200, LONGEST_STEP_S)])
def test_rigs_that_share_a_process_take_longer_steps_unless_they_have_rules(crowd, step_s):
    assert steps_s(Pace(0.01, 0), 3, late_s=0, crowd=crowd) == pytest.approx([step_s] * 3)
    assert steps_s(Pace(0.01, 0), 3, late_s=0, crowd=crowd, elastic=False) == pytest.approx([0.01] * 3)

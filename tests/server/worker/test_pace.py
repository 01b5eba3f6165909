import pytest

from server.worker.pace import LONGEST_STEP_S, Pace


def steps_s(pace, count, *, late_s, elastic=True):
    lengths = []
    for _ in range(count):
        due = pace.due
        pace.stepped(due + late_s, elastic=elastic)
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

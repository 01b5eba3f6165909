"""Each shipped exercise is done as its text says, by someone who knows no hidden value."""

import itertools
import math
import random
from pathlib import Path

import pytest

from server.courses.definition import USUAL, definition_of, examples, read_exercise
from tests.server.worker.protocol_run import ProtocolRun


def noise(run):
    low, high = run().column("noise")
    return {"low_bias": 1e9 * low, "high_bias": 1e9 * high}


def link_range(run):
    def last_powered(*edits):
        sweep = run(*edits)
        return sweep.column("link.separation_mm")[sweep.column("missing") < 0.5].max()

    def range_mm(diameter_mm):
        coil = ("coil_diameter_mm: 20", f"coil_diameter_mm: {diameter_mm}")
        near = last_powered(coil)
        narrowed = (
            ("start: 10", f"start: {near}"),
            ("stop: 50", f"stop: {near + 2}"),
            ("step: 2", "step: 0.2"),
        )
        return last_powered(coil, *narrowed)

    return {"range": range_mm(20), "wide_range": range_mm(30)}


def dopamine(run):
    standards, blank, sample = run().rows
    slope = standards["fibre.slope"]
    return {"sensitivity": 1e12 * slope, "sample": (sample["current"] - blank["current"]) / slope}


def alpha(run):
    opened, closed = run().rows
    return {"frequency": closed["peak"], "size": 1e6 * math.sqrt(closed["power"] - opened["power"])}


def seizures(run):
    # The test leaves out the half of the protocol that a step does not read, which halves its time.
    before, arming, after = run.protocol.partition("        - rules:")
    first_half = before[before.index("- wait_s: 7") :]
    (untreated,) = run((arming + after, "")).rows
    focus = max(range(8), key=lambda n: untreated[f"ch{n}"])
    sizes = f"{{size: {{kind: rms, channels: [ch{focus}]}}}}"

    def ends_it(current_ua):
        train = ("electrode: 0, current_ua: 300", f"electrode: {focus}, current_ua: {current_ua:.0f}")
        (treated,) = run(train, (first_half, "- wait_s: 0\n"), ("*sizes", sizes)).rows
        return treated["size"] < untreated[f"ch{focus}"] / 3

    fails, works = 80, 1200
    while works / fails > 1.2:
        middle = math.sqrt(fails * works)
        fails, works = (fails, middle) if ends_it(middle) else (middle, works)
    return {"focus": focus, "threshold": math.sqrt(fails * works)}


STUDENTS = {
    "noise-against-bias": noise,
    "link-range": link_range,
    "dopamine-calibration": dopamine,
    "alpha-eyes-closed": alpha,
    "seizure-control": seizures,
}


def measured(name, hidden, folder, seed=0):
    exercise, seeds = definition_of(examples()[name]), itertools.count(100 * seed)

    def run(*edits):
        protocol, number = exercise.protocol, next(seeds)
        for old, new in edits:
            assert old in protocol
            protocol = protocol.replace(old, new)
        Path(folder, str(number)).mkdir()
        return ProtocolRun(Path(folder, str(number)), protocol, exercise.driver(hidden), seed=number).play()

    run.protocol = exercise.protocol
    return STUDENTS[name](run)


@pytest.mark.parametrize("name", examples())
def test_measuring_gets_every_number_right(name, tmp_path):
    exercise = read_exercise(examples()[name])[0]
    hidden = exercise.draw(random.Random(1))
    answers = measured(name, hidden, tmp_path)
    expected = {each.id: each.points if each.answer else 0 for each in exercise.questions}
    assert exercise.points(hidden, answers, {}) == expected, (answers, exercise.right_answers(hidden))


@pytest.mark.parametrize("name", examples())
def test_the_published_values_get_none_right_and_a_neighbours_answers_few(name):
    exercise, rng = definition_of(examples()[name]), random.Random(0)
    class_of = [exercise.draw(rng) for _ in range(40)]
    guess = exercise.right_answers({key: USUAL[key] for key in exercise.hidden})
    assert not any(any(exercise.points(hidden, guess, {}).values()) for hidden in class_of)
    copied = [
        exercise.points(hidden, exercise.right_answers(neighbours), {})[question] > 0
        for hidden, neighbours in itertools.permutations(class_of, 2)
        for question in guess
    ]
    assert sum(copied) / len(copied) < 0.2


def test_the_usual_values_are_those_of_an_ordinary_twin(tmp_path):
    """So a student who measures the lab's shared rig has guessed, too."""
    exercise = definition_of(examples()["noise-against-bias"])
    usual = exercise.right_answers({key: USUAL[key] for key in exercise.hidden})
    assert measured("noise-against-bias", {}, tmp_path) == pytest.approx(usual, rel=0.05)

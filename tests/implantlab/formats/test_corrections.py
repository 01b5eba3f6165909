"""What a user says against a file."""

from datetime import UTC, datetime

import pytest

from implantlab.formats import FormatError
from implantlab.formats.corrections import from_assignments
from tests.implantlab.formats.files import assert_close, exported, marks, missing, read

ROWS = "".join(
    f"{at},{at / 2},{at}.5,{7 * (at == 6)},{'go' * (at == 6)}\n" for at in range(9) if at not in (3, 4)
)
TEXT = f"Started: 2024-03-14 09:30:00\nclock (s),time_s,A (mV),B,marker\n{ROWS}"


@pytest.fixture
def corrected(table):
    return lambda *assignments: table(TEXT, corrections=from_assignments(assignments))


def test_a_unit_says_what_the_files_own_numbers_are_in(corrected, session):
    assert corrected("units.A=nA", "scales.A=-2")[0][0][1] == pytest.approx(-3e-9)
    assert [each.unit for each in corrected("unit=uV")[1].signals] == ["V", "V"]
    for format in ("edf", "bci2000", "csv"):
        path, _ = exported(session, format)
        assert_close(read(path, corrections={"units": {"E1": "mV"}})[0]["E1"], 1e3 * read(path)[0]["E1"])


@pytest.mark.parametrize(
    "given", [["rate_hz=4"], ["rates_hz.potential=4", "units.A=nA"], ["time_unit=min", "rate_hz=4"]]
)
def test_events_stay_on_their_samples_at_a_corrected_rate(corrected, given):
    _, file = corrected(*given)
    assert (file.signals[0].rate_hz, marks(file)) == (4, [(1.5, "go")])


def test_signals_can_be_renamed_left_out_or_made_into_events(corrected):
    found, file = corrected("names.A=Fz", "leave_out=B", "events_from=B")
    assert ([each.name for each in file.signals], found[0][0]) == (["Fz"], 0.5e-3)
    assert marks(file) == [(3, "go"), (3, "7")]


def test_gaps_are_closed_only_on_request(corrected):
    assert missing(corrected()[0][0]) == [3, 4]
    found, file = corrected("gaps=join")
    assert (len(found[0]), marks(file)) == (7, [(2, "go")])


def test_another_column_may_be_the_time_and_lines_may_be_left_out(corrected):
    assert corrected("time_column=clock")[1].signals[0].rate_hz == 1
    assert len(corrected("last_line=5")[0][0]) == 3
    assert corrected("first_line=2")[1].started_at is None


@pytest.mark.parametrize(
    ("given", "hour"),
    [([], 9), (["time_zone=Europe/Zurich"], 8), (["started_at=2024-03-14T12:30:00+01:00"], 11)],
)
def test_the_start_can_be_given_or_put_in_its_zone(corrected, given, hour):
    assert corrected(*given)[1].started_at == datetime(2024, 3, 14, hour, 30, tzinfo=UTC)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["rate"], "Write NAME=VALUE"),
        (["colour=red"], "no correction colour. Choose from rate_hz"),
        (["units.A=furlongs"], "not a known unit"),
        (["time_zone=Mars"], "no time zone"),
        (["names.Z=x"], "no signal 'Z' to correct. It has 'A', 'B'"),
        (["rates_hz.link=1"], "no stream 'link'"),
        (["time_column=t"], "no column 't'"),
        (["leave_out=A", "leave_out=B"], "every signal"),
    ],
)
def test_a_wrong_correction_is_refused_with_the_choices(corrected, given, message):
    with pytest.raises(FormatError, match=message):
        corrected(*given)

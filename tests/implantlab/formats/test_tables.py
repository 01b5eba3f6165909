"""One table, saved in many ways."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from scipy.signal import lfilter

from implantlab.formats import FormatError
from implantlab.formats.table import body, bulk
from tests.implantlab.formats.files import assert_close, missing, read, told

CURRENT_NA = [1234.5, -2.25, 3.0, 0.125, -1500.75, 6.5, 7.0, 8.25]
HEADER = "Time (s),Current (nA)\n"
CLEAN = HEADER + "".join(f"{at / 4},{value}\n" for at, value in enumerate(CURRENT_NA))
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")
MICRO = CLEAN.replace("nA", "µA")


def headed(header):
    return CLEAN.replace(HEADER, header + "\n")


def timed(times, header="time_s"):
    return f"{header},I (nA)\n" + "".join(f"{time},{at}.5\n" for at, time in enumerate(times))


def numbered(form, first):
    return "".join(f"{form.format(at)}{line}\n" for at, line in enumerate(CLEAN.splitlines()[1:], first))


SAME = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", " | "),
    "blanks": CLEAN.replace(",", " "),
    "aligned": CLEAN.replace(",", "     "),
    "decimal commas": CONTINENTAL,
    "decimal commas and tabs": CONTINENTAL.replace(";", "\t"),
    "decimal commas and blanks": CONTINENTAL.replace(";", " "),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', CONTINENTAL).replace(";", ","),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "continental thousands": CONTINENTAL.replace("1234", "1.234").replace("1500", "1\u202f500"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "full width": CLEAN.replace("1234.5", "\uff11234\uff0e5").replace("(", "\uff08").replace(")", "\uff09"),
    "preamble": 'sep=,\nRun 7, "day 2\nGain,100\nBias,0.7\n\n' + CLEAN,
    "table of settings above": "Gain,Bias\n100,0.7\n\n" + CLEAN,
    "comments": "# by the bench\n" + CLEAN.replace("0.5,", "# moved it\n0.5,"),
    "commented header": "# " + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("\n1.0,", "\n" + HEADER + "1.0,"),
    "totals": CLEAN + "Mean,-29.7\nEnd of run\n",
    "pandas index": ","
    + HEADER
    + "".join(f"{at},{line}\n" for at, line in enumerate(CLEAN.splitlines()[1:])),
    "R's row names": '"Time (s)"\t"Current (nA)"\n' + numbered('"{}"\t', 1).replace(",", "\t"),
    "printed by pandas": "   Time (s)  Current (nA)\n" + numbered("{}    ", 0).replace(",", "     "),
    "line breaks in the header": headed('"Time\n(s)","Current\n(nA)"'),
    "names as R saves them": headed("Time..s.,Current..nA."),
    "names as MATLAB saves them": headed("Time_s_,Current_nA_"),
    "Origin's three rows": headed("Time,Current\ns,nA\n,left fibre"),
    "units alone, in words": headed("seconds,nanoamps"),
    "single quotes": headed("'Time (s)','Current (nA)'"),
    "each row in one cell": re.sub(r".+", r'"\g<0>"', CLEAN),
    "row of units": headed("T,Im\ns,nA"),
    "blank row of units": headed("time_s,current_nA\ns,-"),
    "slashes": headed("Time/sec, <I>/nA"),
    "capitals": headed("TIME_S,CURRENT_NA"),
    "square brackets": headed("t [s],I [nA]"),
    "words": headed("time in seconds,current in nanoamperes"),
    "words split": headed("Time S,Current (N A)"),
    "units alone": headed("s,nA"),
    "unit in the preamble": "% All values are in nanoamps\n" + headed("time_s,WE"),
    "unit as a setting": "Units:,nA\n\n" + headed("time_s,WE"),
    "electrode in the name": headed("t_s,I_WE2_nA"),
    "Fortran": HEADER
    + "".join(f"{at / 4:.4E},{i:.6E}\n" for at, i in enumerate(CURRENT_NA)).replace("E", "D"),
    "a second clock": "pc_time," + HEADER + numbered("17000000{:02d}.25,", 0),
    "a second clock in ms": "host," + HEADER + numbered("17000000{:02d}250,", 0),
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_a_table_saved_another_way_reads_the_same(table, text):
    (found,), file = table(text)
    assert (file.signals[0].unit, file.signals[0].rate_hz, file.events) == ("A", 4.0, [])
    assert_close(found, np.array(CURRENT_NA) * 1e-9)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "mac_roman", "cp850", "cp932", "gbk"])
def test_the_micro_sign_is_found_in_any_code_page(table, encoding):
    text = MICRO.replace("µ", "μ") if encoding in ("cp932", "gbk") else MICRO
    assert_close(table(text.encode(encoding))[0][0], np.array(CURRENT_NA) * 1e-6)


def test_a_separator_within_brackets_does_not_shift_the_names(table):
    _, file = table("time_s,EEG (left, raw),I (nA)\n0,5,1.5\n1,7,2.5\n2,6,3.5\n")
    assert [(each.name, each.unit) for each in file.signals] == [("EEG (left, raw)", "counts"), ("I", "A")]


@pytest.mark.parametrize("name", ["Channel A", "EEG C", "ch_1", "PA", "Ns", "dE (mV/s)"])
def test_a_name_is_not_mistaken_for_a_unit(table, name):
    signal = table(headed(f"time_s,{name}"))[1].signals[0]
    assert (signal.name, signal.unit) == (name, "counts")


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#N/A", "inf"])
@pytest.mark.parametrize("row", [0, 2])
def test_a_missing_value_is_a_gap(table, cell, row):
    (found,), _ = table(CLEAN.replace(f",{CURRENT_NA[row]}\n", f",{cell}\n"))
    assert (len(found), np.flatnonzero(np.isnan(found)).tolist()) == (8, [row])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("6.5", "6.5x"), r"Line 7 has '6.5x' in column 'Current'"),
        (CLEAN.replace("1234.5", "#DIV/0!"), r"Line 2 has '#DIV/0!'"),
        (CLEAN.replace("0.0,", "about 0,"), r"Line 2 has 'about 0'"),
        (re.sub(r"(\d),", r"\1 s,", CLEAN), r"Line 2 has '0.0 s'"),
        (CONTINENTAL.replace("6,5", "6.5"), "with a decimal comma"),
        (CLEAN.replace("6.5", "6,5"), "Line 7 has 3 columns"),
        (CLEAN.replace("1.25,", "0.1,"), "go from 1 s to 0.1 s at data row 6"),
        (CLEAN[:-6], "cut short: line 9 has 1 of 2 columns"),
        (CLEAN.replace("3.0", '"3.0'), "quote is not closed"),
        ("1.5\n2.5\noops\n3.5\n4.5\n", "Line 3 has 'oops'"),
        ("12,5\n17,25\n11,75\n", "two numbers or one with a decimal comma"),
        ("a\tb\n1\t1,234\n5\t999\n", "decimal or a thousands separator"),
        (HEADER, "No rows of numbers"),
        ("1," * 200_000, "A line has over"),
        (("1," * 5000 + "\n") * 2, "limit is 4,096"),
    ],
    ids=lambda text: text[:30],
)
def test_a_doubtful_table_is_refused_by_name(table, text, message):
    with pytest.raises(FormatError, match=rf"^table\.txt: .*{message}"):
        table(text, rate_hz=4.0)


@pytest.mark.parametrize("text", ["uV\n1,5\n-2,25\n3,5\n", "1,50\n-2,25\n3,5e0\n"])
def test_one_column_may_have_decimal_commas(table, text):
    assert_close(table(text, rate_hz=1.0, unit="uV")[0][0], [1.5e-6, -2.25e-6, 3.5e-6])


def test_a_time_without_a_unit_is_not_guessed_at(table):
    with pytest.raises(FormatError, match="'time' has no unit") as caught:
        table(headed("time,I (nA)"))
    assert caught.value.missing == ("rate_hz",)


def test_a_ramp_is_not_mistaken_for_a_counter(table):
    found, file = table("0\t10\n1\t11\n2\t12\n", rate_hz=1.0)
    assert [each.tolist() for each in found] == [[10, 11, 12]]
    assert "taken for the sample's number" in file.notices[0]


def test_a_rate_above_the_table_is_used(table):
    assert table("Sampling rate: 1.25 kHz\nFz (uV)\n1\n2\n")[1].signals[0].rate_hz == 1250


@pytest.mark.parametrize(
    ("times", "header", "rate_hz"),
    [
        ([f"{at / 256:.3f}" for at in range(2000)], "time_s", 256),
        ([f"{at / 976.5625:.3f}" for at in range(20_000)], "time_s", 976.5625),
        ([at * 4 + 1_700_000_000_000 for at in range(500)], "timestamp_ms", 250),
        ([at / 2 for at in range(9)], "t (min)", 1 / 30),
        ([f"2026-03-14T10:00:{at / 10:06.3f}+01:00" for at in range(50)], "date", 10),
        (["23:59:58", "23:59:59", "00:00:00", "00:00:01"], "clock", 1),
        (["3/4/2026 11:59:58 AM", "3/4/2026 11:59:59 AM", "3/4/2026 12:00:00 PM"], "when", 1),
    ],
)
def test_rounded_and_clock_times_give_the_rate(table, times, header, rate_hz):
    (found,), file = table(timed(times, header))
    assert file.signals[0].rate_hz == pytest.approx(rate_hz, rel=1e-12)
    assert_close(found, (np.arange(len(times)) + 0.5) * 1e-9)


@pytest.mark.parametrize("lost", [[50], [1, 98], [10, 11, 12, 40, 70]])
def test_lost_rows_are_gaps(table, lost):
    (found,), file = table(timed(f"{at / 1000:.3f}" for at in range(100) if at not in lost))
    assert (file.signals[0].rate_hz, np.flatnonzero(np.isnan(found)).tolist()) == (1000, lost)


def test_uneven_steps_are_resampled_with_notice(table):
    times_s = np.cumsum([0, *np.random.default_rng(0).uniform(0.06, 0.14, 300)])
    times_s[200:] += 5
    (found,), file = table("time_s,ramp (V)\n" + "".join(f"{t},{2 * t}\n" for t in times_s))
    wanted_s = np.arange(len(found)) / file.signals[0].rate_hz
    assert_close(found, np.where((wanted_s > times_s[199]) & (wanted_s < times_s[200]), np.nan, 2 * wanted_s))
    assert "were resampled to" in file.notices[0]


def test_wild_steps_need_a_rate_from_the_user(table):
    text = timed(np.geomspace(1e-3, 10, 50))
    with pytest.raises(FormatError, match="too uneven") as caught:
        table(text)
    assert caught.value.missing == ("rate_hz",)
    assert len(table(text, rate_hz=10.0)[0][0]) == 100


def test_a_marker_column_gives_events_on_their_samples(table):
    _, file = table("time_s,V,marker\n5.0,1.5,start\n5.5,1.5,0\n6.0,1.5,0\n7.0,1.5,2\n7.5,1.5,0\n")
    assert [(event.time_s, event.label) for event in file.events] == [(0, "start"), (2, "2")]


def test_times_with_labels_and_no_signal_are_a_list_of_events(table):
    _, file = table("onset\tduration\ttrial_type\n1.5\t0.5\tgo\n4\tn/a\tstop\n")
    assert [(e.time_s, e.duration_s, e.label) for e in file.events] == [(1.5, 0.5, "go"), (4, 0, "stop")]


def test_an_old_openbci_file_has_microvolts_and_shows_its_lost_packets(table):
    rows = "".join(
        f"{at % 256}, {at}.5, 2.5, 0.1, 12:00:00.000\n" for at in range(600) if at not in (255, 256)
    )
    found, file = table("%OpenBCI Raw EEG Data\n%Number of channels = 2\n%Sample Rate = 250.0 Hz\n" + rows)
    assert (len(found), file.signals[0].rate_hz) == (2, 250)
    assert_close(found[0], [np.nan if at in (255, 256) else (at + 0.5) * 1e-6 for at in range(600)])


def test_curves_with_the_same_columns_are_joined_and_another_table_is_told(table):
    def curve(first):
        rows = "".join(f"\t{at}\t{at / 2}\t0.1\t0.2\t1e-9\t...\n" for at in range(first, first + 9))
        return f"CURVE{first}\tTABLE\t9\n\tPt\tT\tVf\tVu\tIm\tOver\n\t#\ts\tV\tV\tA\tbits\n{rows}"

    found, file = table(curve(0) + curve(9) + "\tPt\tFreq\tZreal\tZimag\tZsig\tZmod\n\t0\t1\t2\t3\t4\t5\n")
    assert [len(each) for each in found] == [18, 18, 18]
    assert "Another table begins at line 25" in " ".join(file.notices)


def test_batches_do_not_change_what_is_read(table, monkeypatch):
    monkeypatch.setattr(body, "_BATCH_CHARACTERS", 10)
    for text in SAME.values():
        assert_close(table(text)[0][0], np.array(CURRENT_NA) * 1e-9)


@pytest.mark.parametrize(
    "odd", ["", "# moved", "7.5", "7.5,,", "7.5,x,", "7.5,True,", "7.5,1,go,5", "7.5,1\x002,"]
)
def test_pandas_takes_the_clean_rows_and_reads_them_as_the_careful_parser_does(table, monkeypatch, odd):
    def outcome():
        rows = [f"{at / 4},{at}.5,{'go' * (at % 9 == 0)}" for at in range(60)]
        try:
            (found,), file = table("\n".join(["time_s,uV,marker", *rows[:30], odd, *rows[31:], ""]))
        except FormatError as error:
            return str(error)
        return np.nan_to_num(found).tolist(), file.events, file.notices

    careful, blocks, parse = outcome(), [], bulk.parse_block
    monkeypatch.setattr(body, "_BATCH_CHARACTERS", 30)
    monkeypatch.setattr(bulk, "parse_block", lambda *given: blocks.append(parse(*given)) or blocks[-1])
    assert outcome() == careful
    assert blocks[0] is not None


@pytest.mark.parametrize(
    ("line", "rate_hz"),
    [
        ("Sample rate = 30,000 Hz", 30_000),
        ("Sampling frequency: 30 000 Hz", 30_000),
        ("fs = 2.048 kHz", 2048),
        ("Rate (S/s): 1,024.5", 1024.5),
        ("Sample rate = 976,5625 Hz", 976.5625),
        ("Sampling interval: 0.5 ms", 2000),
        ("Sampling interval: 1,000 us", 1000),
        ("Sample rate: 500 mHz", 0.5),
        ("Stimulation rate: 130 Hz\nSample rate: 2000 Hz", 2000),
        ("Frame rate: 30 Hz\nSampling interval: 2 ms", 500),
        ("Original sample rate: 30 kHz\nSample rate: 1000 Hz", 1000),
    ],
)
def test_a_rate_above_the_table_is_read_however_it_is_written_and_can_be_overridden(table, line, rate_hz):
    text = f"{line}\nFz (uV)\tCz (uV)\n1.5\t2.5\n2.5\t1.5\n"
    assert table(text)[1].signals[0].rate_hz == rate_hz
    assert table(text, rate_hz=77.0)[1].signals[0].rate_hz == 77


def test_a_rate_of_something_else_does_not_pass_for_the_sampling_rate(table):
    rows = "Fz (uV)\tCz (uV)\n1.5\t2.5\n2.5\t1.5\n"
    with pytest.raises(FormatError, match="does not state its sampling rate"):
        table("Stim rate = 130 Hz\n" + rows)
    assert "Frame rate" in told(table("Frame rate: 30 Hz\n" + rows)[1])
    assert "500 Hz" in told(table("IMU sample rate: 50 Hz\nEEG sample rate: 500 Hz\n" + rows)[1])


@pytest.mark.parametrize(("line", "unit"), [("", "counts"), ("Units: microvolts\n", "V")])
def test_the_unit_of_a_setting_is_not_that_of_the_samples(table, line, unit):
    _, file = table(f"{line}Stimulus amplitude (mA): 3\ntime_s,Fz\n0,1.5\n1,2.5\n")
    assert file.signals[0].unit == unit


def test_a_point_in_a_rate_groups_thousands_above_decimal_commas(table):
    assert table("Sample rate = 2.000 Hz\nFz (uV);Cz (uV)\n1,5;2,5\n2,5;1,5\n")[1].signals[0].rate_hz == 2000


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Date,Time", "%Y-%m-%d,%H:%M"),
        ("Time,Date", "%H:%M:%S,%d.%m.%Y"),
        ("when", "%d/%m/%Y %H:%M"),
        ("when", "%m/%d/%y %I:%M:%S %p"),
        ("when", "%d-%b-%Y %H:%M:%S"),
        ("when", "%Y/%m/%d %H:%M:%S"),
    ],
)
@pytest.mark.parametrize("day", [2, 12])
def test_dates_give_the_start_and_a_pause_of_days(table, header, form, day):
    start = datetime(2024, 3, day, 22, tzinfo=UTC)
    hours = [*range(5), *range(55, 60)]
    (found,), file = table(timed([f"{start + timedelta(hours=hour):{form}}" for hour in hours], header))
    assert (file.started_at, file.signals[0].rate_hz) == (start, pytest.approx(1 / 3600))
    assert missing(found) == list(range(5, 55))
    assert ("two ways" in told(file)) == (day == 2 and bool(re.search(r"%[dm].%[dm].%[yY]", form)))


@pytest.mark.parametrize(
    ("first", "start"), [(0, None), (45363.5, "2024-03-12 12"), (739323.5, "2024-03-12 12")]
)
def test_time_may_be_in_days_as_excel_and_matlab_count_them(table, first, start):
    _, file = table(timed([f"{first + at / 24:.8f}" for at in range(50)], "Time (days)"))
    assert file.signals[0].rate_hz == pytest.approx(1 / 3600, rel=1e-6)
    assert (file.started_at and f"{file.started_at:%Y-%m-%d %H}") == start


def test_times_that_may_end_in_minutes_or_seconds_say_which_was_taken(table):
    times = [f"10:{at:02d}" for at in range(20)]
    _, file = table(timed(times, "Time"))
    assert (file.signals[0].rate_hz, "minutes and seconds" in told(file)) == (1, True)
    for _, file in (
        table(timed(times, "Time (hh:mm)")),
        table(timed(times, "Time"), corrections={"time_unit": "min"}),
    ):
        assert file.signals[0].rate_hz == pytest.approx(1 / 60)


@pytest.mark.parametrize("step_s", [1, 2])
def test_a_signal_with_times_of_its_own_is_told(table, step_s):
    rows = "".join(f"{at},1.5,{at * step_s},2.5\n" for at in range(20))
    assert ("other times" in told(table("time_s,A (mV),time_s,B (mV)\n" + rows)[1])) == (step_s != 1)


@pytest.mark.parametrize("hour", [2, 22])
def test_a_year_of_two_digits_may_come_first(table, hour):
    start = datetime(2024, 3, 4, hour, tzinfo=UTC)
    (found,), file = table(
        timed([f"{start + timedelta(hours=at):%y-%m-%d %H:%M:%S}" for at in range(6)], "when")
    )
    assert (len(found), file.started_at == start, "two ways" in told(file)) == (6, hour == 22, True)


def test_a_bare_ampere_or_degree_in_a_name_is_a_unit(table):
    _, file = table("t_s,I_WE_A,Iwe_A,T_C,probe_A\n0,1,1,1,1\n1,2,2,2,2\n")
    assert [each.unit for each in file.signals] == ["A", "A", "degC", "counts"]


NO_TABLES = {
    "settings": "[Channels]\n" + "".join(f"Ch{at}=E{at},,0.5,{at}\n" for at in range(30)),
    "yaml": "".join(f"gain_{at}: {at}, 5\n" for at in range(30)),
    "json": '{"values": [\n' + "1.5, 2.5,\n" * 30 + "]}",
    "log": "".join(f"worker {at} started on port {8000 + at} after some delay\n" for at in range(30)),
    "header and binary": b"rate 2000\n1 2 3\n4 5 6\n".ljust(16384) + bytes(range(256)) * 50,
    "markers": "Brain Vision Data Exchange Marker File, Version 1.0\nMk1=Stimulus,S1,10,1,0\n",
}


@pytest.mark.parametrize("text", NO_TABLES.values(), ids=NO_TABLES)
def test_what_is_no_table_is_refused_and_no_rate_is_advised(table, text):
    for options in ({}, {"rate_hz": 100.0}):
        with pytest.raises(FormatError) as caught:
            table(text, **options)
        assert not caught.value.missing


def bare(values, separator=","):
    return "".join(separator.join(f"{value:.5f}" for value in row) + "\n" for row in values)


@pytest.mark.parametrize(("width", "count"), [(2, 2000), (5, 1003), (10, 2000)])
def test_one_signal_wrapped_over_rows_is_read_along_them(table, width, count):
    signal = lfilter([1], [1, -0.95], np.random.default_rng(width).normal(size=count))
    (found,), _ = table(bare([signal[at : at + width] for at in range(0, count, width)], " "), rate_hz=1.0)
    assert_close(found, signal, step=1e-5)


@pytest.mark.parametrize("shared", [0.0, 1.0, 30.0])
def test_channels_that_are_much_alike_are_not_taken_for_a_wrapped_signal(table, shared):
    walks = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(400, 5)), axis=0)
    assert len(table(bare(walks[:, 1:] + shared * walks[:, :1]), rate_hz=1.0)[0]) == 4


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("background", [0, 500])
def test_a_voltammetry_matrix_gives_the_current_at_its_peak(table, tmp_path, turn, background):
    points, scans = np.arange(200), np.arange(120)[:, np.newaxis]
    matrix = background * np.sin(points * np.pi / 100) + 9 * np.exp(
        -(((points - 60) / 15) ** 2) - ((scans - 50) / 12) ** 2
    )
    matrix += np.random.default_rng(0).normal(0, 0.005, matrix.shape)
    np.save(tmp_path / "a.npy", turn(matrix))
    for _, file in (read(tmp_path / "a.npy", rate_hz=10.0), table(bare(turn(matrix)), rate_hz=10.0)):
        assert [(each.name, each.n_samples) for each in file.signals] == [("point 60", 120)]
        assert "voltammetry matrix of 120 scans by 200 points" in told(file)


def test_a_thousand_nameless_columns_are_not_taken_for_channels_unless_the_user_says_so(table):
    text = bare(np.random.default_rng(0).normal(size=(3, 1000)))
    with pytest.raises(FormatError, match="voltammetry") as caught:
        table(text, rate_hz=1.0)
    assert caught.value.missing == ("layout",)
    assert [len(each) for each in table(text, rate_hz=1.0, corrections={"layout": "rows"})[0]] == [1000] * 3


def test_a_column_called_day_is_the_time_only_if_it_rises(table):
    assert table(timed([0, 0.5, 1, 1.5], "day"))[1].signals[0].rate_hz == pytest.approx(2 / 86400)
    assert table("day,time_s,uV\n3,0,1\n3,0.5,2\n")[1].signals[0].rate_hz == 2


def test_a_sentence_above_one_column_gives_its_unit_and_rate(table):
    (found,), file = table("# signal in millivolts, sampled at 500 Hz\n1.5\n2.5\n")
    assert (found.tolist(), file.signals[0].rate_hz) == ([1.5e-3, 2.5e-3], 500)


def test_a_trigger_column_keeps_its_codes_and_gives_events(table):
    found, file = table("time_s,Fz,Trigger\n0,1.5,0\n1,2.5,7\n2,1.5,7\n3,1.5,0\n", unit="uV")
    assert (found[1].tolist(), file.signals[0].unit) == ([0, 7, 7, 0], "V")
    assert [(each.time_s, each.duration_s, each.label) for each in file.events] == [(1, 2, "7")]

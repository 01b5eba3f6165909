"""The text that devices and acquisition programs write."""

from datetime import UTC, datetime

import numpy as np
import pytest

from implantlab.formats import FormatError
from tests.implantlab.formats.files import assert_close, marks, missing, told

LOST = [*range(300, 310), *range(700, 1400)]
KEPT = sorted(set(range(2000)) - set(LOST))


def stamp_s(index, rate_hz):
    return 1.7e9 + index / rate_hz + 0.003 * (index * 7 % 5 == 1)


@pytest.mark.parametrize(
    ("width", "rate_hz", "counter"),
    [
        (8, 250, lambda index: index % 256),
        (16, 125, lambda index: 2 * index % 256),
        (4, 200, lambda index: (index % 201 + 1) // 2),
        (4, 200, lambda index: index // 2 % 100),
        (4, 200, lambda index: index % 201),
    ],
    ids=["Cyton", "Daisy", "Ganglion", "newer Ganglion", "older Ganglion"],
)
@pytest.mark.parametrize("stamp", ["{s:.4f}", "{ms}", "{clock:%H:%M:%S.%f}"])
def test_openbci_shows_losses_longer_than_its_counter(table, width, rate_hz, counter, stamp):
    def row(index):
        time_s = stamp_s(index, rate_hz)
        when = stamp.format(s=time_s, ms=round(1e3 * time_s), clock=datetime.fromtimestamp(time_s, UTC))
        return f"{counter(index)}, {f'{index}.5, ' * width}0.1, 0.2, 0.3, {when}\n"

    # Whole packets are lost, and every 201 samples the Ganglion's pairs shift by one.
    kept = [*range(300), *range(310, 700), *range(1399 if counter(1) == counter(2) else 1400, 1500)]
    found, _ = table(f"%OpenBCI Raw EEG Data\n%Sample Rate = {rate_hz}.0 Hz\n" + "".join(map(row, kept)))
    assert len(found) == width
    assert np.flatnonzero(~np.isnan(found[-1])).tolist() == kept
    assert found[-1][-1] == pytest.approx(1499.5e-6)


def test_a_loss_that_leaves_the_counter_where_it_was_is_counted_exactly(table):
    rows = (f"{at % 256}, 1.5, {stamp_s(at, 250):.4f}\n" for at in [*range(500), *range(755, 1500)])
    header = "%OpenBCI\n%Sample Rate = 250 Hz\nSample Index, EXG Channel 0, Timestamp\n"
    assert missing(table(header + "".join(rows))[0][0]) == list(range(500, 755))


def test_an_openbci_digital_input_that_is_used_gives_events(table):
    rows = "".join(f"{at}, 1.5, 0, {int(20 <= at < 30)}\n" for at in range(50))
    header = "%OpenBCI\n%Sample Rate = 250 Hz\nSample Index, EXG Channel 0, Digital 0, Digital 1\n"
    _, file = table(header + rows)
    assert [each.name for each in file.signals] == ["EXG Channel 0", "Digital 1"]
    assert [(each.time_s, each.duration_s) for each in file.events] == [(0.08, 0.04)]


@pytest.mark.parametrize(("columns", "signals", "rate_hz"), [(21, 8, 250), (29, 16, 125), (6, 6, 512)])
def test_brainflows_table_gives_its_electrodes_rate_losses_and_markers(table, columns, signals, rate_hz):
    cells = "1.500000\t" * columns
    rows = (f"{at % 256}.0\t{cells}{stamp_s(at, rate_hz):.6f}\t{3 * (at == 1500)}.000000\n" for at in KEPT)
    found, file = table("".join(rows))
    assert (len(found), file.signals[0].rate_hz, missing(found[0])) == (signals, rate_hz, LOST)
    assert marks(file) == [(round(1500 / rate_hz, 6), "3")]


def test_muse_has_its_own_rate_although_its_stamps_go_back(table):
    rows = (
        f"{1.7e9 + at / 256 + 0.009 * (at // 12 % 3 == 1):.3f},1.5,2.5,{int(at == 1500)}\n" for at in KEPT
    )
    found, file = table("timestamps,TP9,TP10,Marker0\n" + "".join(rows))
    assert (len(found), file.signals[0].rate_hz, file.signals[0].unit) == (2, 256, "V")
    assert len(missing(found[0])) == pytest.approx(len(LOST), abs=3)
    assert (file.started_at.timestamp(), len(file.events)) == (1.7e9, 1)


def test_any_table_whose_rows_are_stamped_in_bursts_keeps_its_samples(table):
    rows = (f"{1700000000000 + at // 10 * 100},{at}.5\n" for at in KEPT)
    (found,), file = table("timestamp,x (uV)\n" + "".join(rows))
    assert (file.signals[0].rate_hz, missing(found)) == (100, LOST)


def labchart_block(day, interval, rows, unit="*"):
    return (
        f"Interval=\t{interval}\nExcelDateTime=\t{day}\t-\nTimeFormat=\tStartOfBlock\nChannelTitle=\tEMG\tP\n"
        f"Range=\t2.000 mV\t10.000 V\nUnitName=\t*\t{unit}\n{rows}"
    )


@pytest.mark.parametrize("mark", ".,")
def test_labcharts_blocks_keep_their_times_units_and_comments(table, mark):
    first = labchart_block(45000.5, "500 ms", "0\t1.5\t2\n0.5\t2.5\tNaN\t#1 go #2 stop\n", "mmHg")
    second = labchart_block(45000.5 + 3 / 86400, "500 ms", "0\t3.5\t4\t#* again\n", "mmHg")
    found, file = table((first + second).replace(".", mark).encode("utf-16"))
    assert_close(found[0], np.array([1.5, 2.5, *[np.nan] * 4, 3.5]) * 1e-3)
    assert [(each.name, each.unit, each.rate_hz) for each in file.signals] == [
        ("EMG", "V", 2),
        ("P", "mmHg", 2),
    ]
    assert marks(file) == [(0.5, "go"), (0.5, "stop"), (3, "again")]
    assert file.started_at == datetime(2023, 3, 15, 12, tzinfo=UTC)


def test_a_labchart_export_may_have_no_times(table):
    assert table(labchart_block(45000, "0.1 s", "1\t2\n3\t4\n"))[0][1].tolist() == [2, 4]


def test_spike2s_channels_keep_their_rates_pauses_and_events(table):
    found, file = table(
        '"INFORMATION"\n"a.smr"\n\n"SUMMARY"\n"1","Waveform","unit","uV",30000,30000,1,0\n\n'
        '"CHANNEL","1"\n"Waveform"\n"No comment"\n"unit"\n"uV",30000\n"START",0.00000,0.00003\n1\n2\n'
        '"START",0.00010,0.00003\n3\n\n"CHANNEL","2"\n"Evt+"\n""\n"lever"\n\n0.5\n\n'
        '"CHANNEL","30"\n"TextMark"\n""\n"notes"\n\n0.7,"????",1,0,0,0,"drug in"\n\n'
        '"CHANNEL","4"\n"WaveMark"\n""\n"nw-1"\n0.1,1\n'
    )
    assert_close(found[0], np.array([1, 2, np.nan, 3]) * 1e-6)
    assert (file.signals[0].rate_hz, marks(file)) == (30_000, [(0.5, "lever"), (0.7, "drug in")])
    assert "nw-1" in told(file)


@pytest.mark.parametrize(
    "rows",
    [
        "CH1,CH2,\n3,3,\n1.5,2,\n2.5,3,\n3.5,4,\n",
        "min\tCH1\tCH2\n0\t1.5\t2\n8.3E-06\t2.5\t3\n1.6E-05\t3.5\t4\n",
    ],
)
def test_acqknowledges_counts_are_no_samples(table, rows):
    found, file = table("a.acq\n0.5 msec/sample\n2 channels\nECG, lead I\nmV\nEDA\nmicrosiemens\n" + rows)
    assert [(each.name, each.unit, each.rate_hz) for each in file.signals] == [
        ("ECG, lead I", "V", 2000),
        ("EDA", "S", 2000),
    ]
    assert_close(found[0], [1.5e-3, 2.5e-3, 3.5e-3])


def test_gamrys_experiment_is_read_and_its_other_table_can_be_chosen(table):
    def curve(name, count, column, unit):
        rows = "".join(f"\t{at}\t{at / 2}\t{count}\n" for at in range(count))
        return f"{name}\tTABLE\t{count}\n\tPt\tT\t{column}\n\t#\ts\t{unit}\n{rows}"

    text = "EXPLAIN\nDATE\tLABEL\t3/14/2024\tDate\nTIME\tLABEL\t9:30:00\tTime\n"
    text += curve("OCVCURVE", 2500, "Vf", "V") + curve("CURVE", 6, "Im", "A")
    (found,), file = table(text)
    assert (found.tolist(), file.started_at) == ([6] * 6, datetime(2024, 3, 14, 9, 30, tzinfo=UTC))
    assert len(table(text, corrections={"part": "OCVCURVE"})[0][0]) == 2500
    with pytest.raises(FormatError, match="Choose from 'CURVE', 'OCVCURVE'"):
        table(text, corrections={"part": "ZCURVE"})

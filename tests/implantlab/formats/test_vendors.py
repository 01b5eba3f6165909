"""Vendors' formats, with the pauses, losses and layouts that the public files lack; folders and zips."""

import json
import struct
import sys
import zipfile
from datetime import UTC, datetime, timedelta

import mne
import nptdms
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from implantlab.formats import FormatError, limits, open_file
from tests.implantlab.formats.files import assert_close, marks, missing, read, told
from tests.implantlab.recording.sessions import noise

COUNTS = noise(100)


def brainvision(folder, data_file="a.eeg"):
    COUNTS.tofile(folder / "a.eeg")
    (folder / "a.vmrk").write_text(
        "Brain Vision Data Exchange Marker File, Version 1.0\n[Marker Infos]\n"
        "Mk1=New Segment,,1,1,0,20240314093000000000\nMk2=New Segment,,51,1,0,20240314093002000000\n"
        "Mk3=Stimulus,S  1,61,1,0\n"
    )
    (folder / "a.vhdr").write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile={data_file}\n"
        "MarkerFile=a.vmrk\nDataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=2\n"
        "SamplingInterval=10000\n[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n"
        "Ch1=Fz,,0.5,mV\nCh2=WE,,2,nA\n"
    )
    return folder / "a.vhdr"


def test_brainvision_keeps_its_units_and_its_pause(tmp_path):
    signals, file = read(brainvision(tmp_path))
    assert [each.unit for each in file.signals] == ["V", "A"]
    assert_close(signals["Fz"][:50], COUNTS[:50, 0] * 0.5e-3)
    assert_close(signals["WE"][200:], COUNTS[50:, 1] * 2e-9)
    assert (missing(signals["Fz"]), marks(file)[-1]) == (list(range(50, 200)), (2.1, "Stimulus/S  1"))


def test_a_header_cannot_name_a_file_outside_its_folder(tmp_path):
    (tmp_path / "set").mkdir()
    COUNTS.tofile(tmp_path / "other.eeg")
    for name in ("../other.eeg", tmp_path / "other.eeg"):
        with pytest.raises(FormatError, match="leads out of its folder"):
            open_file(brainvision(tmp_path / "set", name))


def test_fif_keeps_skips_annotations_and_trigger_codes(tmp_path):
    codes = np.zeros(400)
    codes[[300, 301]] = 65537
    info = mne.create_info(["Fz", "STI 014"], 100.0, ["eeg", "stim"])
    raw = mne.io.RawArray([np.full(400, 1e-6), codes], info, first_samp=700, verbose="error")
    raw.set_annotations(mne.Annotations([1.0, 2.5], [1.0, 0], ["BAD_ACQ_SKIP", "go"]))
    raw.save(tmp_path / "a_raw.fif", buffer_size_sec=1.0, verbose="error")
    signals, file = read(tmp_path / "a_raw.fif")
    assert (missing(signals["Fz"]), marks(file)) == (list(range(100, 200)), [(2.5, "go"), (3, "65537")])


def test_open_ephys_shows_lost_samples_and_keeps_pulses_on_theirs(tmp_path):
    data, ttl = tmp_path / "continuous/Board-1", tmp_path / "events/Board-1/TTL"
    data.mkdir(parents=True)
    ttl.mkdir(parents=True)
    COUNTS.tofile(data / "continuous.dat")
    np.save(data / "sample_numbers.npy", np.r_[5000:5040, 5060:5120])
    np.save(ttl / "sample_numbers.npy", [5070, 5080])
    np.save(ttl / "states.npy", [2, -2])
    channels = [{"channel_name": name, "bit_volts": 0.5, "units": ""} for name in ("CH1", "ADC1")]
    stream = {"folder_name": "Board-1/", "sample_rate": 1000, "channels": channels}
    structure = {"GUI version": "0.6", "continuous": [stream], "events": [{"folder_name": "Board-1/TTL/"}]}
    (tmp_path / "structure.oebin").write_text(json.dumps(structure))
    signals, file = read(tmp_path)
    assert_close(signals["CH1"][60:], COUNTS[40:, 0] * 0.5e-6)
    assert_close(signals["ADC1"][:40], COUNTS[:40, 1] * 0.5)
    assert (missing(signals["CH1"]), marks(file)) == (list(range(40, 60)), [(0.07, "TTL 2")])


def test_a_legacy_open_ephys_folder_is_one_stream_with_its_gap(tmp_path):
    def header(text):
        return f"header.format = 'Open Ephys Data Format';\nheader.sampleRate = 1024;\n{text}".encode().ljust(
            1024
        )

    for number in (2, 10):
        samples = np.full(1024, number, ">i2").tobytes() + bytes([*range(9), 255])
        records = b"".join(struct.pack("<qHH", first, 1024, 0) + samples for first in (4096, 6144))
        text = f"header.channel = 'CH{number}';\nheader.bitVolts = 0.5;\n"
        (tmp_path / f"100_CH{number}.continuous").write_bytes(header(text) + records)
    (tmp_path / "all_channels.events").write_bytes(
        header("") + struct.pack("<qhBBBBH", 6144, 0, 3, 0, 1, 0, 0)
    )
    signals, file = read(tmp_path)
    assert (list(signals), signals["CH10"][0], marks(file)) == (
        ["CH2", "CH10"],
        pytest.approx(5e-6),
        [(2, "TTL 1")],
    )
    assert missing(signals["CH2"]) == list(range(1024, 2048))


def test_a_neuralynx_folder_may_have_channels_with_different_gaps(test_data, tmp_path):
    for name in ("neuralynx.ncs", "neuralynx_gaps.ncs"):
        (tmp_path / name).write_bytes((test_data / "vendor" / name).read_bytes())
    signals, _ = read(tmp_path)
    assert {name: len(missing(each)) for name, each in signals.items()} == {"LAHC1": 0, "LAHC2": 130}


def test_a_block_that_intan_lost_is_a_gap_in_every_stream(test_data, tmp_path):
    data = (test_data / "vendor/intan_128ch.rhd").read_bytes()
    size = 60 * (4 + 2 * 128 + 2) + 2 * (6 * 15 + 2)
    (tmp_path / "a.rhd").write_bytes(data[: -2 * size] + data[-size:])
    with open_file(tmp_path / "a.rhd") as file:
        assert {(each.rate_hz // 1, each.n_missing) for each in file.summarize()} == {
            (20_000, 60),
            (5000, 15),
            (333, 1),
        }


def test_tdms_channels_keep_their_own_rates_or_take_them_from_a_channel_of_times(tmp_path):
    def channel(group, name, values, **properties):
        return nptdms.ChannelObject(group, name, np.asarray(values), properties)

    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        fast = channel("a", "fast", COUNTS[:, 0].copy(), wf_increment=1e-3, unit_string="mV")
        times = channel("b", "Time", [0.0, 500, 1000, 1500], unit_string="ms")
        writer.write_segment([fast, times, channel("b", "slow", [1.0, 2, 3, 4], unit_string="nA")])
    signals, file = read(tmp_path / "a.tdms")
    assert [(each.name, each.unit, each.rate_hz) for each in file.signals] == [
        ("fast", "V", 1000),
        ("slow", "A", 2),
    ]
    assert_close(signals["fast"], COUNTS[:, 0] * 1e-3)


@pytest.mark.parametrize(
    ("starts_ms", "length", "missing"), [((0, 100, 450), 550, 250), ((0, 100, 200), 300, 0)]
)
def test_a_pause_between_tdms_segments_is_a_gap(tmp_path, starts_ms, length, missing):
    began = np.datetime64("2024-03-04T10:00:00", "us")
    with nptdms.TdmsWriter(tmp_path / "a.tdms") as writer:
        for start_ms in starts_ms:
            properties = {"wf_increment": 1e-3, "unit_string": "V", "wf_start_time": began + 1000 * start_ms}
            writer.write_segment([nptdms.ChannelObject("g", "a", np.arange(100.0), properties)])
    signals, file = read(tmp_path / "a.tdms")
    assert (len(signals["a"]), np.isnan(signals["a"]).sum(), file.signals[0].rate_hz) == (
        length,
        missing,
        1000,
    )
    assert file.started_at.isoformat() == "2024-03-04T10:00:00+00:00"
    assert_close(signals["a"][-100:], np.arange(100.0))


@pytest.mark.parametrize(
    "variables",
    [
        {"data": COUNTS, "Fs": 250, "labels": np.array(["Fz", "Cz"], object), "gains": [1, 2, 3]},
        {"rec": {"data": COUNTS.T, "sampling_rate": 250.0, "ch_names": ["Fz", "Cz"]}},
        {"Fz": COUNTS[:, 0], "Cz": COUNTS[:, 1], "t_ms": np.arange(100) * 4.0},
        {"ch": {"values": COUNTS[:, 1], "interval": 0.004, "title": "Cz"}},
    ],
)
def test_matlab_arrays_find_their_rate_and_names(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables, do_compression=True)
    signals, file = read(tmp_path / "a.mat")
    assert (file.signals[0].rate_hz, signals["Cz"].tolist()) == (250, COUNTS[:, 1].tolist())
    assert ("left out: 'gains'" in told(file)) == ("gains" in variables)


def test_matlab_times_beside_a_rate_give_the_gaps(tmp_path):
    times_ms = np.r_[0:40, 55:115] * 4.0
    savemat(tmp_path / "a.mat", {"x": COUNTS[:, 0], "rate": 130, "fs": 250, "t": times_ms})
    signals, file = read(tmp_path / "a.mat")
    assert (file.signals[0].rate_hz, missing(signals["x"])) == (250, list(range(40, 55)))


def test_fieldtrips_trials_stand_at_their_own_times(tmp_path):
    trials = np.empty(2, object)
    trials[:] = [COUNTS[:40].T, COUNTS[40:].T]
    data = {"trial": trials, "label": np.array(["Fz", "Cz"], object), "fsample": 10.0}
    savemat(tmp_path / "a.mat", {"data": data | {"sampleinfo": [[11, 50], [61, 120]]}})
    signals, file = read(tmp_path / "a.mat")
    assert (missing(signals["Cz"]), marks(file)) == (list(range(40, 50)), [(0, "trial 1"), (5, "trial 2")])


def test_what_eeglab_cut_out_is_a_gap(tmp_path):
    events = np.array(
        [("boundary", 40.5, 25.0), ("go", 51.0, 0.0)],
        [(key, object) for key in ("type", "latency", "duration")],
    )
    eeg = {"data": COUNTS.T.astype("f4"), "srate": 10.0, "nbchan": 2, "pnts": 100, "event": events}
    savemat(tmp_path / "a.set", {"EEG": eeg}, appendmat=False)
    signals, file = read(tmp_path / "a.set")
    assert (missing(signals["2"]), marks(file)) == (list(range(40, 65)), [(7.5, "go")])


def test_a_matlab_file_that_unpacks_hugely_is_refused_before_unpacking(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 1000)
    savemat(tmp_path / "a.mat", {"x": np.zeros(100_000), "fs": 1}, do_compression=True)
    with pytest.raises(FormatError, match="would unpack to"):
        open_file(tmp_path / "a.mat")


def test_an_excel_sheet_is_read_as_a_table_and_the_others_are_named(tmp_path):
    book, start = openpyxl.Workbook(), datetime(2024, 3, 14, 9, 30, tzinfo=UTC)
    book.active.append(["Gain", 100])
    sheet = book.create_sheet("run 1")
    for row in (["Bench 2"], [], ["when", "I (nA)", "marker"]):
        sheet.append(row)
    for at in range(6):
        sheet.append([start.replace(tzinfo=None) + timedelta(seconds=at), at / 4, "go" if at == 2 else None])
    book.save(tmp_path / "a.xlsx")
    signals, file = read(tmp_path / "a.xlsx")
    assert_close(signals["I"], np.arange(6) / 4e9)
    assert (file.started_at, marks(file)) == (start, [(2, "go")])
    assert "'run 1' was read. Left out: 'Sheet'" in told(file)


def test_excels_dates_join_the_times_beside_them(tmp_path):
    book, start = openpyxl.Workbook(), datetime(2024, 3, 14, 22, tzinfo=UTC)
    book.active.append(["Date", "Time", "I (nA)"])
    for hour in [*range(5), *range(55, 60)]:
        when = start + timedelta(hours=hour)
        book.active.append([when.date(), when.time(), 1.5])
    book.save(tmp_path / "a.xlsx")
    signals, file = read(tmp_path / "a.xlsx")
    assert (file.started_at, missing(signals["I"])) == (start, list(range(5, 55)))


def test_percept_shows_lost_packets_and_gives_its_trends_as_another_part(tmp_path):
    ticks_ms = [(3276300 + 250 * at) % 3276800 for at in (0, 1, 2, 5, 6)]
    streamed = {"GlobalPacketSizes": "62,63,62,63,62,", "TicksInMses": ",".join(map(str, ticks_ms))}
    streamed |= {"FirstPacketDateTime": "2024-03-14T09:30:00.000Z", "SampleRateInHz": 250}
    entries = [streamed | {"Channel": name, "TimeDomainData": [1.5] * 312} for name in ("LEFT", "RIGHT")]
    day = [{"DateTime": f"2024-03-01T10:{at}0:01Z", "LFP": at, "AmplitudeInMilliAmps": 2} for at in (0, 1, 3)]
    report = {"SessionDate": "", "BrainSenseTimeDomain": entries}
    report["DiagnosticData"] = {"LFPTrendLogs": {"HemisphereLocationDef.Left": {"2024-03-01": day}}}
    (tmp_path / "a.json").write_text(json.dumps(report))
    signals, file = read(tmp_path / "a.json")
    assert (missing(signals["RIGHT"]), file.started_at.hour) == (list(range(187, 311)), 9)
    trends, _ = read(tmp_path / "a.json", corrections={"part": "LFPTrendLogs"})
    assert_close(trends["Left power"], [0, 1, np.nan, 3])


@pytest.mark.parametrize(("rate_hz", "payload"), [(128, 0), (1024, 2)])
def test_ndf_messages_fall_in_their_slots_through_scatter_drift_repeats_and_loss(tmp_path, rate_hz, payload):
    random, count = np.random.default_rng(0), 12 * rate_hz
    ticks = (np.arange(count) * 32768 / rate_hz * 1.00005).astype(int) + 5 + random.integers(0, 16, count)
    sent = [(tick, 1, 5, at) for at, tick in enumerate(ticks.tolist()) if not 500 <= at < 520]
    clock = [(256 * at, 0, 0, (65000 + at) % 65536) for at in range(12 * 128 + 1)]
    messages = sorted([*sent, *sent[::7], (9000, 1, 9, 1), *clock])
    body = b"".join(
        struct.pack(">BHB", who, value, tick % 256 if who else 5) + bytes(payload)
        for tick, _, who, value in messages
    )
    header = struct.pack(">4sIII", b" ndf", 16, 100, 0) + f"<payload>{payload}</payload>".encode()
    (tmp_path / "M1700000000.ndf").write_bytes(header.ljust(100, b"\0") + body)
    signals, file = read(tmp_path / "M1700000000.ndf")
    assert_close(signals["5"], [np.nan if 500 <= at < 520 else at for at in range(count)])
    assert (len(signals), file.signals[0].rate_hz, file.started_at.timestamp() // 1) == (1, rate_hz, 1.7e9)


def test_a_missing_extra_is_refused_with_the_command_that_installs_it(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "implantlab.formats.vendors.neo_files", raising=False)
    monkeypatch.setitem(sys.modules, "neo", None)
    (tmp_path / "a.abf").write_bytes(b"ABF2" + bytes(600))
    with pytest.raises(FormatError, match=r'pip install "implantlab\[formats\]"'):
        open_file(tmp_path / "a.abf")


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def test_of_several_recordings_in_a_zip_the_largest_is_read_and_another_can_be_chosen(tmp_path):
    small, large = ("time_s,uV\n" + "".join(f"{at},1\n" for at in range(count)) for count in (3, 9))
    path = zipped(
        tmp_path / "a.zip", {"day/a.csv": small, "day/b.csv": large, "__MACOSX/day/._a.csv": "x" * 99}
    )
    signals, file = read(path)
    assert (len(signals["uV"]), file.notices[-1]) == (9, "Files left out: 'day/a.csv'.")
    assert len(read(path, corrections={"file": "day/a.csv"})[0]["uV"]) == 3


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"../a.csv": "1"}, "leads out"),
        ({"/a.csv": "1"}, "leads out"),
        ({"C:\\a.csv": "1"}, "leads out"),
        ({"a/" * 20 + "a.csv": "1"}, "levels of folders"),
        ({f"{at}.csv": "1" for at in range(11)}, "11 files"),
        ({"a.csv": bytes(1_000_000)}, "would unpack to"),
        ({"inner.zip": b"PK\x03\x04"}, "unpacked first"),
        ({}, "It is empty"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_zip_past_a_limit_is_refused(tmp_path, monkeypatch, members, message):
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_FILES", 10)
    with pytest.raises(FormatError, match=message):
        open_file(zipped(tmp_path / "a.zip", members))

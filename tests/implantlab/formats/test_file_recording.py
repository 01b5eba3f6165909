"""A file that is read in place behaves as the recording folder that its import makes."""

import numpy as np
import pytest

from implantlab.formats import FormatError, export, limits
from implantlab.formats.opening import read_file
from implantlab.signals import Gap
from tests.implantlab.formats.files import exported, imported, read, values
from tests.implantlab.recording.sessions import changing, noise, potential, record, three_streams, values_of


@pytest.fixture(params=["whole counts", "floats", "two rates"])
def both(request, tmp_path, monkeypatch):
    """A file read in place and its import. An EDF lists its gaps, and an NPZ has them as NaN."""
    monkeypatch.setattr(limits, "STEP_VALUES", 256)
    format = {"whole counts": "edf", "floats": "npz", "two rates": "nwb"}[request.param]
    items = changing(potential(["E2", "E3"], rate_hz=500.0)) if format == "nwb" else three_streams()
    path, _ = exported(record(tmp_path / "session", items), format)
    with read_file(path) as in_place:
        yield in_place, imported(path)


def test_the_facts_and_signals_are_the_same(both):
    file, folder = both
    assert (file.info, file.streams, file.duration_s) == (folder.info, folder.streams, folder.duration_s)
    assert (file.events(), file.settings_history()) == (folder.events(), folder.settings_history())
    assert file.segments("potential") == folder.segments("potential")
    for found, expected in zip(file.signals(), folder.signals(), strict=True):
        assert found.name == expected.name
        np.testing.assert_array_equal(values(found), values(expected))


@pytest.mark.parametrize(("start_s", "stop_s"), [(0, None), (0.5, 1.1), (1.1, 2.5), (1.05, 1.15)])
def test_a_span_is_the_same_also_where_it_begins_or_ends_in_a_gap(both, start_s, stop_s):
    span = {"start_s": start_s, "stop_s": stop_s}
    file, folder = (list(each.read("potential", channels=[1], **span)) for each in both)
    np.testing.assert_array_equal(values_of(file), values_of(folder))
    assert [each for each in file if isinstance(each, Gap)] == [
        each for each in folder if isinstance(each, Gap)
    ]
    assert both[0].gaps("potential", **span) == both[1].gaps("potential", **span)
    # In bins this short, the folder's edges do not move to meet its pyramid.
    file, folder = (each.envelope("potential", points=40, **span) for each in both)
    np.testing.assert_array_equal([file.minimum, file.maximum], [folder.minimum, folder.maximum])


@pytest.mark.parametrize("format", ["edf", "bci2000", "csv"])
def test_an_export_is_the_same_byte_for_byte(both, tmp_path, format):
    file, folder = (export(each, tmp_path / str(at), format, start_s=0.3) for at, each in enumerate(both))
    assert file == folder
    assert (tmp_path / "0").read_bytes() == (tmp_path / "1").read_bytes()


def test_an_open_file_keeps_every_digit_and_takes_infinity_for_missing(tmp_path):
    np.save(tmp_path / "a.npy", [1 + 2**-40, np.inf, 3])
    np.testing.assert_array_equal(read(tmp_path / "a.npy", rate_hz=1.0)[0]["0"], [1 + 2**-40, np.nan, 3])


def test_a_file_that_is_cut_while_it_is_exported_is_named_and_nothing_is_left(tmp_path):
    np.save(path := tmp_path / "a.npy", noise(50_000))
    with read_file(path, rate_hz=100.0, unit="uV") as recording:
        path.write_bytes(b"")
        with pytest.raises(FormatError, match=r"^a\.npy: The file is damaged or cut short"):
            export(recording, tmp_path / "a.npz", "npz")
    assert list(tmp_path.iterdir()) == [path]

"""What follows from a format's declaration."""

import sys
from dataclasses import replace

import pytest

from implantlab.formats import FormatError, catalog, export, open_file
from implantlab.formats.detect import detect
from implantlab.formats.format import Format
from tests.implantlab.formats.files import exported, read

SHEET = b"PK\x03\x04" + bytes(26) + b"[Content_Types].xml"
MORE = [
    Format("sheet", "Sheet", (".ods",), signature=rb"PK\x03\x04", read=lambda source: "sheet"),
    Format("log", "Log", (".txt",), signature=rb"LOG", read=lambda source: "log"),
    Format("raw", "Raw", (".raw",), read=lambda source: "raw"),
    Format("plot", "Plot", (".plot",), signature=rb"PLOT", write=lambda excerpt, path: None),
]


@pytest.mark.parametrize(
    ("name", "head", "expected"),
    [
        ("a.ods", SHEET, "sheet"),
        ("a.npz", b"PK\x03\x04", "npz"),
        ("a.txt", b"LOG 1", "log"),
        ("upload", b"LOG 1", "log"),
        ("a.txt", b"1,2", "csv"),
        ("a.RAW", b"\0\1", "raw"),
        ("a.plot", b"PLOT", "csv"),
        ("a.dat", b"1,2", "csv"),
    ],
)
def test_a_format_is_recognised_by_its_signature_its_extension_or_both(monkeypatch, name, head, expected):
    every = {**catalog.formats(), **{each.name: each for each in MORE}}
    monkeypatch.setattr(catalog, "formats", lambda: every)
    assert detect(head, name).name == expected


def test_formats_with_one_reader_may_carry_each_others_extension(session):
    assert read(exported(session, "bdf")[0], name="a.edf")[1].format == "BDF+C"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"read": None}, "a reader, a writer or both"),
        ({"extensions": ("RAW",)}, "lower case and with its dot"),
    ],
)
def test_a_faulty_declaration_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        replace(MORE[2], **change)


def test_a_format_with_no_writer_is_refused_with_the_choices(session, tmp_path):
    with pytest.raises(FormatError, match=r"^WAV can only be read\. Choose one of edf, bdf"):
        export(session, tmp_path / "a.wav", "wav")


def test_a_missing_library_is_named_and_the_file_is_not_called_damaged(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyxdf", None)
    (tmp_path / "a.xdf").write_bytes(b"XDF:")
    with pytest.raises(FormatError, match=r"^a\.xdf: Reading XDF needs the library pyxdf"):
        open_file(tmp_path / "a.xdf")


def test_the_table_in_the_docs_is_current(pytestconfig):
    rows = [
        f"| {each.read_title} | `{name}` | {', '.join(f'`{end}`' for end in each.extensions)} "
        f"| {each.writes if each.write else 'no'} | {each.reads if each.read else 'no'} |"
        for name, each in catalog.formats().items()
    ]
    table = "\n".join(["| format | name | extensions | out | in |", "|---|---|---|---|---|", *rows])
    page = (pytestconfig.rootpath / "docs/formats.md").read_text(encoding="utf-8")
    assert table in page.split("\n\n"), f"The first table of docs/formats.md should be:\n{table}"

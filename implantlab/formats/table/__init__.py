"""Delimited text, as people, spreadsheets and instruments write it."""

from implantlab.formats.format import Format, on_use

CSV = Format(
    "csv",
    "CSV",
    (".csv", ".tsv", ".txt", ".dta", ".mpt"),
    read=on_use("implantlab.formats.table.read:read"),
    write=on_use("implantlab.formats.table.write:write"),
    media_type="text/csv; charset=utf-8",
    read_title="delimited text",
    reads="any extension: spreadsheets, and [instruments' exports](#instruments-text)",
    writes="CSV",
)

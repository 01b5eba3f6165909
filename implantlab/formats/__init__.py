"""Files in and out. `docs/formats.md` says what each format holds. A format's libraries load on use."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from implantlab.formats.catalog import ExportFormat, export_formats, format_of
from implantlab.formats.errors import FormatError
from implantlab.formats.exporting import export
from implantlab.formats.importing import import_file
from implantlab.formats.opening import open_file
from implantlab.formats.signal_file import SignalFile, SignalSummary

__all__ = [
    "EXPORT_FORMATS",
    "ExportFormat",
    "FormatError",
    "SignalFile",
    "SignalSummary",
    "export",
    "format_of",
    "import_file",
    "open_file",
]

if TYPE_CHECKING:
    EXPORT_FORMATS: Mapping[str, ExportFormat]
else:

    def __getattr__(name):
        """The formats are found on first use, because their own modules import this package."""
        if name != "EXPORT_FORMATS":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return export_formats()

"""The registered formats. Every list of formats in the routes, commands and messages comes from here."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from os import PathLike
from pathlib import Path
from pkgutil import resolve_name
from types import MappingProxyType

from implantlab.formats.errors import FormatError
from implantlab.formats.format import Format

log = logging.getLogger(__name__)

BUILT_IN = (
    "implantlab.formats.edf:EDF",
    "implantlab.formats.edf:BDF",
    "implantlab.formats.nwb:NWB",
    "implantlab.formats.bids:BIDS",
    "implantlab.formats.bci2000:BCI2000",
    "implantlab.formats.table:CSV",
    "implantlab.formats.npz:NPZ",
    "implantlab.formats.npz:NPY",
    "implantlab.formats.xdf:XDF",
    "implantlab.formats.wav:WAV",
)
VENDORS = "implantlab.formats.vendors:VENDORS"
GROUP = "implantlab.formats"
"""The entry points by which other packages register formats."""


@dataclass(frozen=True, slots=True)
class ExportFormat:
    """`extension` includes its dot."""

    title: str
    extension: str
    media_type: str


@cache
def formats() -> Mapping[str, Format]:
    """Every format by name, the built-in ones first. One that does not load is logged and left out."""
    from importlib.metadata import entry_points

    found: dict[str, Format] = {each.name: each for each in map(resolve_name, BUILT_IN)}
    found |= {each.name: each for each in resolve_name(VENDORS)}
    for point in sorted(entry_points(group=GROUP), key=lambda point: point.name):
        try:
            format = point.load()
            if not isinstance(format, Format):
                raise TypeError(f"{point.value} is not a Format")
            if format.name in found:
                raise ValueError(f"another format is named {format.name!r}")
            found[format.name] = format
        except Exception as error:  # Importing someone else's package can fail in any way.
            log.warning("The file format %r is left out, because it does not load: %s", point.name, error)
    return MappingProxyType(found)


def readable() -> list[Format]:
    return [each for each in formats().values() if each.read]


def readable_titles() -> str:
    return ", ".join(each.read_title for each in readable())


@cache
def export_formats() -> Mapping[str, ExportFormat]:
    """The formats that have a writer, by name. The package exports this as `EXPORT_FORMATS`."""
    return MappingProxyType(
        {
            name: ExportFormat(each.title, each.extensions[0], each.media_type)
            for name, each in formats().items()
            if each.write
        }
    )


def export_extensions() -> str:
    return ", ".join(dict.fromkeys(each.extension for each in export_formats().values()))


def format_of(path: str | PathLike[str]) -> str:
    """The key in `EXPORT_FORMATS` that a file's extension stands for."""
    for name, each in export_formats().items():
        if Path(path).suffix.lower() == each.extension:
            return name
    raise FormatError(
        f"{Path(path).name}: The extension names no format. End the name in one of {export_extensions()}."
    )

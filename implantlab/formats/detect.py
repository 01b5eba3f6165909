"""Tells a file's format from its first bytes and its name."""

import re
from pathlib import PurePath

from implantlab.formats.catalog import readable
from implantlab.formats.errors import FormatError
from implantlab.formats.format import Format
from implantlab.formats.table import CSV

HEAD_BYTES = 4096

_UNREAD = {
    rb"\x1f\x8b|BZh\d|\xfd7zXZ|7z\xbc\xaf|Rar!": "a compressed archive. Unpack it first",
    rb"PK\x03\x04.{26}(\[Content_Types\]|_rels/|docProps/|xl/|mimetype)|\xd0\xcf\x11\xe0": (
        "an office document, but no .xlsx workbook. Save the sheet as CSV or .xlsx"
    ),
    rb"CEDS64": "a 64-bit Spike2 file. Export it from Spike2 as a 32-bit .smr or as text",
    rb".{10}PLEXON": "Plexon's PL2 format. Convert it to PLX with PlexUtil",
    rb"BIO-LOGIC MODULAR": "EC-Lab's binary format. Export it from EC-Lab as text",
    rb"%PDF|\x89PNG|\xff\xd8\xff|GIF8": "a document or a picture, not a recording",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml)": "a web page or XML, not a recording. Download it again",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with git lfs pull",
}
_PARTS = {
    ".eeg": "a BrainVision recording, whose header is the .vhdr",
    ".fdt": "an EEGLAB data set, whose header is the .set",
    ".tdms_index": "a TDMS recording, whose samples are in the .tdms",
}
_JSON = rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])'


def detect(head: bytes, name: str) -> Format:
    """The format to read a file as. A file that no other format claims is taken for delimited text."""
    if not head:
        raise FormatError("The file is empty. Copy or export it again.")
    extension = PurePath(name).suffix.lower()
    named = [each for each in readable() if extension in each.extensions]
    # Formats may share a container, such as ZIP or HDF5. Their extensions then tell them apart.
    if agreed := next((each for each in named if each.begins(head)), None):
        return agreed
    for signature, what in _UNREAD.items():
        if re.match(signature, head, re.DOTALL):
            raise FormatError(f"This is {what}.")
    # Of formats that share a signature, the one that needs no other files is the more general.
    signed = min(
        (each for each in readable() if each.begins(head)), key=lambda f: bool(f.members), default=None
    )
    if signed is None and (main := _PARTS.get(extension)):
        raise FormatError(f"This is one file of {main}. Open that, the whole folder or a zip of it.")
    if signed is None and all(each.signature or each is CSV for each in named) and re.match(_JSON, head):
        raise FormatError("This is JSON, but of no known instrument. Save the samples as CSV, EDF or NWB.")
    found = signed or next((each for each in named if not each.signature), CSV)
    if not named or any(each.read is found.read or not each.owns_extensions for each in named):
        return found
    if not signed:
        raise FormatError(
            f"The name ends in {extension}, but the file does not begin as {named[0].read_title} does. "
            "It is damaged, cut short or misnamed; if it is text, rename it to .txt."
        )
    raise FormatError(
        f"The name ends in {extension}, but the file holds {found.read_title}. "
        f"Rename it to {found.extensions[0]}."
    )

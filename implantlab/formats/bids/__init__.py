"""The Brain Imaging Data Structure, a convention for folders that archives such as OpenNeuro ask for."""

from implantlab.formats.format import Format, on_use

BIDS = Format(
    "bids",
    "BIDS",
    (".zip",),
    write=on_use("implantlab.formats.bids.write:write"),
    media_type="application/zip",
    writes_folder=True,
    writes="iEEG or EEG, as a folder or a zip",
)

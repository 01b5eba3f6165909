"""Neurodata Without Borders, version 2."""

from implantlab.formats.format import Format, on_use

NWB = Format(
    "nwb",
    "NWB",
    (".nwb",),
    signature=rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n",
    read=on_use("implantlab.formats.nwb.read:read"),
    write=on_use("implantlab.formats.nwb.write:write"),
    media_type="application/x-hdf5",
    reads="the time series and intervals of version 2",
    writes="version 2",
)

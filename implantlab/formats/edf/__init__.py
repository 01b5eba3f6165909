"""EDF, BDF and their plus forms.

Written here rather than with a library: edfio needs whole signals in memory, and pyedflib drops
annotations, rounds rates and refuses discontinuous files.
"""

from implantlab.formats.format import Format, on_use

_read = on_use("implantlab.formats.edf.read:read")
_START_DATE = rb".{160}\d\d\D\d\d\D"

EDF = Format(
    "edf",
    "EDF+",
    (".edf",),
    signature=rb"0 {7}" + _START_DATE,
    read=_read,
    write=on_use("implantlab.formats.edf.write:write_edf"),
    read_title="EDF",
    reads="plain, continuous and discontinuous",
    writes="EDF+C",
)
BDF = Format(
    "bdf",
    "BDF+",
    (".bdf",),
    signature=rb"\xffBIOSEMI" + _START_DATE,
    read=_read,
    write=on_use("implantlab.formats.edf.write:write_bdf"),
    read_title="BDF",
    reads="plain, continuous and discontinuous",
    writes="BDF+C",
)

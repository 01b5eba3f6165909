"""EDF, BDF and their plus forms.

Written here rather than with a library: edfio needs whole signals in memory, and pyedflib drops
annotations, rounds rates and refuses discontinuous files.
"""

from implantlab.formats.format import Format, on_use

_read = on_use("implantlab.formats.edf.read:read")
# The date may be blank or wrong, so the number of signals is looked for instead.
_SIGNALS = rb"[^\n]{244}[ \0]*\d+[ \0]*"
_START_DATE = rb".{160}\d\d\D\d\d\D"

EDF = Format(
    "edf",
    "EDF+",
    (".edf",),
    signature=rb"0[ \0]{7}(%b|%b)" % (_START_DATE, _SIGNALS),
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
    signature=rb"\xffBIOSEMI",
    read=_read,
    write=on_use("implantlab.formats.edf.write:write_bdf"),
    read_title="BDF",
    reads="plain, continuous and discontinuous",
    writes="BDF+C",
)

"""BCI2000 data files."""

from implantlab.formats.format import Format, on_use

BCI2000 = Format(
    "bci2000",
    "BCI2000",
    (".dat",),
    signature=rb"(BCI2000V|HeaderLen)=",
    read=on_use("implantlab.formats.bci2000.read:read"),
    write=on_use("implantlab.formats.bci2000.write:write"),
    owns_extensions=False,
    reads="versions 1.0 and 1.1",
    writes="version 1.1",
)

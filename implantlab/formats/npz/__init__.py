"""NumPy's NPY and NPZ."""

from implantlab.formats.format import Format, on_use

_read = on_use("implantlab.formats.npz.read:read")

NPZ = Format(
    "npz",
    "NumPy NPZ",
    (".npz",),
    signature=rb"PK(\x03\x04|\x05\x06)",
    read=_read,
    write=on_use("implantlab.formats.npz.write:write"),
    media_type="application/zip",
)
NPY = Format("npy", "NumPy NPY", (".npy",), signature=rb"\x93NUMPY", read=_read)

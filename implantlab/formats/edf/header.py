"""The layout of an EDF header, and the conventions by which our own files are read back."""

import re
from typing import NamedTuple

FILE_FIELDS = {
    "version": 8,
    "patient": 80,
    "recording": 80,
    "date": 8,
    "time": 8,
    "header_bytes": 8,
    "reserved": 44,
    "records": 8,
    "duration": 8,
    "signals": 4,
}
SIGNAL_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
BLOCK_BYTES = 256
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")


class SignalFields(NamedTuple):
    label: str
    transducer: str
    unit: str
    physical_min: str
    physical_max: str
    digital_min: str
    digital_max: str
    prefiltering: str
    samples: str
    reserved: str = ""


# The transducer field names a signal's stream, and annotations mark what is only filling.
OWN_TRANSDUCER = re.compile(r"implantlab( simulated)?: ([^;]+)(?:; (.+))?")
OWN_FILLING = re.compile(r"(?:BAD_)?(gap|padding|off) ([\w-]+)(?:: (.*))?", re.DOTALL)


def transducer(stream: str, name: str | None, *, simulated: bool) -> str:
    """`name` is that of a signal whose label is not just its name."""
    return f"implantlab{' simulated' if simulated else ''}: {stream}{f'; {name}' if name else ''}"

"""Writing and reading small files in the tests of formats."""

import numpy as np

from implantlab.formats import EXPORT_FORMATS, export, import_file, open_file
from implantlab.recording import open_recording


def exported(recording, format, **options):
    """The file, beside the recording's folder, and the notices as one text."""
    path = recording.folder.with_name(f"export{EXPORT_FORMATS[format].extension}")
    return path, " ".join(export(recording, path, format, **options))


def imported(path, **options):
    folder = path.with_name(f"{path.name}-imported")
    import_file(path, folder, **options)
    return open_recording(folder)


def values(signal):
    return signal.read(0, signal.n_samples)


def read(path, **options):
    """`{name: values}`, and the file, closed, for its other facts."""
    with open_file(path, **options) as file:
        return {signal.name: values(signal) for signal in file.signals}, file


def assert_close(found, expected, *, step=0.0):
    """Equal within float32 and a step of quantisation, with NaN in the same places."""
    np.testing.assert_allclose(found, expected, rtol=3e-7, atol=step + 1e-7 * np.nanmax(np.abs(expected)))


def missing(found):
    return np.flatnonzero(np.isnan(found)).tolist()


def marks(file):
    return [(round(event.time_s, 6), event.label) for event in file.events]


def told(file):
    return " ".join(file.notices)

import pytest

from tests.implantlab.formats.files import read
from tests.implantlab.recording.sessions import record, three_streams


@pytest.fixture
def session(tmp_path):
    return record(tmp_path / "session", three_streams())


@pytest.fixture
def table(tmp_path):
    def save_and_read(text, **options):
        path = tmp_path / "table.txt"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        signals, file = read(path, **options)
        return list(signals.values()), file

    return save_and_read

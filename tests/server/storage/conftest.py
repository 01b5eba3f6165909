import shutil
from types import SimpleNamespace

import pytest


@pytest.fixture
def disk(monkeypatch):
    """What this process takes the disk to be. Rigs and jobs see the real one."""
    usage = SimpleNamespace(total=10**12, used=0, free=10**12)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    return usage

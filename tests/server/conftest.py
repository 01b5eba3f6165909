import pytest
from argon2 import PasswordHasher

from tests.server.faulty import Switches


@pytest.fixture(autouse=True, scope="session")
def _cheap_hashes():
    """In this process only. Labs that are processes of their own hash at the real cost."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "server.accounts.passwords._hasher", PasswordHasher(time_cost=1, memory_cost=64, parallelism=1)
        )
        yield


@pytest.fixture
def switches(tmp_path):
    """The faults and the output of the rig "bench", in a lab made with `switches.lab_file`."""
    return Switches(tmp_path / "switches")


@pytest.fixture
def ada(lab):
    return lab.person("ada")


@pytest.fixture
def ben(lab):
    return lab.person("ben")


@pytest.fixture
def root(lab):
    return lab.person("root", "admin")

"""The API's tests run twice: on SQLite with the local bus, and on PostgreSQL with NATS.

Those marked `once` check nothing that depends on the database or the bus, and run on the first alone.
"""

from contextlib import contextmanager

import pytest

from tests.services import Nats


def pytest_generate_tests(metafunc):
    if "kind" in metafunc.fixturenames:
        kinds = ["sqlite"] if metafunc.definition.get_closest_marker("once") else ["sqlite", "postgresql"]
        metafunc.parametrize("kind", kinds, indirect=True, scope="module")


@pytest.fixture(scope="module")
def kind(request):
    return request.param


@contextmanager
def _backing(kind, request, folder):
    if kind == "sqlite":
        yield {}
    else:
        with Nats(folder) as nats, request.getfixturevalue("postgres").database(migrated=True) as url:
            yield {"database_url": url, "nats_url": nats.url(), "name": "only"}


@pytest.fixture
def backing(kind, request, tmp_path):
    with _backing(kind, request, tmp_path) as options:
        yield options


@pytest.fixture(scope="module")
def module_backing(kind, request, tmp_path_factory):
    with _backing(kind, request, tmp_path_factory.mktemp("nats")) as options:
        yield options

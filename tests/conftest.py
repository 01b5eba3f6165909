import gc
import multiprocessing
import os
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.labs")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _quick_processes():
    """Workers and jobs of labs in this process are forked with their imports done, which saves a second each.

    Labs that are processes of their own spawn them, as the product does.
    """
    with pytest.MonkeyPatch.context() as patch:
        if sys.platform == "linux":
            context = multiprocessing.get_context("forkserver")
            context.set_forkserver_preload(["tests.preloaded"])
            patch.setattr(multiprocessing, "get_context", lambda _=None: context)
        yield


@pytest.fixture(scope="session")
def test_data():
    """The folder of public recordings that IMPLANTLAB_TEST_DATA names."""
    folder = os.environ.get("IMPLANTLAB_TEST_DATA")
    if not folder:
        pytest.skip("IMPLANTLAB_TEST_DATA does not name the folder of public recordings")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def postgres():
    from tests.services import Postgres

    with Postgres() as server:
        yield server


@pytest.fixture
def backing():
    """The options that choose a lab's database and bus. By default SQLite, and the local bus."""
    return {}


@pytest.fixture
def make_lab(tmp_path, backing):
    """Starts a `ThreadLab` with the given lab.toml text and options, and stops it after the test."""
    from tests.labs import ThreadLab

    with ExitStack() as stack:
        yield lambda lab_file=None, **options: stack.enter_context(
            ThreadLab(tmp_path, lab_file, **backing, **options)
        )


@pytest.fixture
def lab(make_lab):
    return make_lab()


def pytest_collection_modifyitems(items):
    """The files that mostly wait go first, so that the others fill the time."""
    items.sort(key=lambda item: not {"cluster", "browser"} & set(item.path.parts[-2:]))


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """This imports every library, whose objects each full garbage collection would walk, then and later."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(10_000)
        gc.enable()


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nIn CI a skipped test fails the run.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED

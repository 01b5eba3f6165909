import pytest

from tests.server.courses.school import School


@pytest.fixture(scope="module")
def shared_lab(tmp_path_factory):
    from tests.labs import ThreadLab

    with ThreadLab(tmp_path_factory.mktemp("courses")) as lab:
        yield lab


@pytest.fixture
def school(shared_lab):
    """A course of its own, with new people, in a lab that the module's tests share."""
    return School(shared_lab)

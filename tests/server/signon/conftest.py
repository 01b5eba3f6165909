from contextlib import ExitStack

import pytest

from tests.labs import ThreadLab
from tests.stand_in import StandIn

ROLES = 'roles = {admin = ["staff"], member = ["neuro", "bme"], viewer = ["guests"]}'


@pytest.fixture(scope="module")
def _stand_in():
    with StandIn() as stand_in:
        yield stand_in


@pytest.fixture(scope="module")
def lab(_stand_in, tmp_path_factory):
    """A module's tests share it, each with people and courses of its own."""
    lab_file = _stand_in.oidc_table(ROLES) + _stand_in.lti_table()
    with ThreadLab(tmp_path_factory.mktemp("signon"), lab_file) as lab:
        yield lab


@pytest.fixture
def outside(_stand_in, lab):
    _stand_in.reset()
    _stand_in.lab_url, _stand_in.now = lab.url, lab.now
    return _stand_in


@pytest.fixture
def browser(lab):
    """Makes a client with cookies of its own."""
    from tests.server.signon.browsers import Browser

    with ExitStack() as stack:
        yield lambda url=None: stack.enter_context(Browser(url or lab.url, None, None))

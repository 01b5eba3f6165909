from contextlib import ExitStack

import pytest

from server.api.pages import STATIC
from tests.labs import PASSWORD, ThreadLab

pytest.register_assert_rewrite("tests.browser.driving", "tests.browser.first_session", "tests.browser.manual")


@pytest.fixture(scope="module")
def browser():
    """One for each module, since Playwright's event loop must not be running in other tests."""
    from tests.browser.driving import chromium

    assert (STATIC / "index.html").is_file(), "The dashboard has not been built. Run `make web`."
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A module's tests share it, since starting rigs takes most of their time."""
    with ThreadLab(tmp_path_factory.mktemp("lab"), booking_days_ahead=500) as lab:
        yield lab


@pytest.fixture(scope="module")
def ada(lab):
    return lab.person("ada", "admin", PASSWORD)


@pytest.fixture
def new_tab(browser, lab):
    from tests.browser.driving import Tab

    with ExitStack() as stack:
        yield lambda url=None, **options: stack.enter_context(Tab(browser, url or lab.url, **options))


@pytest.fixture
def tab(new_tab, ada):
    return new_tab().sign_in("ada")

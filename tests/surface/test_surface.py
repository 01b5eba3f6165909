"""A program written against a release keeps working in every later one."""

import pytest

from tests.surface.listing import pinned, present


@pytest.fixture(scope="module")
def lines():
    return present()


def test_nothing_public_is_gone(lines):
    # What was required may become optional.
    gone = {line for line in pinned() - lines if not line.endswith(" is required")}
    assert not gone, "Released programs may use these. Keep each, as an alias if need be."


def test_everything_public_is_listed(lines):
    assert not lines - pinned(), "If these are meant to be public, run: python -m tests.surface.listing"

"""What the manual's build needs. `test_install.py` builds the manual, strictly, and reads it."""

import subprocess
import sys
from importlib.metadata import packages_distributions, requires

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from hatch_build import REFERENCE_IMPORTS
from tests.labs import ROOT, environment


def test_a_wheels_build_asks_for_all_that_the_reference_imports():
    """pip builds in an environment of its own, which has only what the hook names."""
    script = (
        "import sys; before = set(sys.modules); from manual import reference\n"
        "reference.commands(); reference.protocol(); print(*set(sys.modules) - before)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, env=environment(), text=True)
    owners = packages_distributions()
    used = {canonicalize_name(name) for module in loaded.split() for name in owners.get(module, ())}
    asked = list(REFERENCE_IMPORTS)
    for name in asked:
        needs = (Requirement(each) for each in requires(name) or ())
        asked += {canonicalize_name(n.name) for n in needs if not n.marker or n.marker.evaluate()} - {*asked}
    assert "pydantic" in used
    assert used - {*asked, "implantlab"} == set()

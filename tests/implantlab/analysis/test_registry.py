import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest

from implantlab.analysis import Conditioning, registry
from implantlab.analysis.definition import Measure
from implantlab.analysis.kinds.crossings import LEVEL
from implantlab.analysis.kinds.spectrum import SPECTRUM
from tests.implantlab.analysis import reference


@pytest.mark.parametrize("page", reference.tables())
def test_the_tables_in_the_docs_are_current(page):
    written = (reference.DOCS / page).read_text(encoding="utf-8")
    assert written == reference.current(page), "Run: python -m tests.implantlab.analysis.reference"


@pytest.mark.parametrize(
    ("installed", "words"),
    [
        (object(), "must give an Analysis"),
        (replace(SPECTRUM, name="my_spectrum"), "letters, digits and hyphens"),
        (replace(SPECTRUM, description="Mine."), "already has the analysis spectrum"),
        (replace(SPECTRUM, name="mine", measures=[Measure("rms", "", {})]), "already has the measure rms"),
        (replace(LEVEL, name="mine"), "already has the detector level"),
        (replace(SPECTRUM, name="mine", options=Conditioning), "already takes channels"),
    ],
)
def test_an_installed_analysis_that_would_clash_is_left_out_with_the_reason(
    installed, words, monkeypatch, caplog
):
    own = registry.analyses()
    point = SimpleNamespace(name="mine", value="mine:MINE", load=lambda: installed)
    monkeypatch.setattr(registry, "entry_points", lambda group: [point])
    assert registry.analyses.__wrapped__() == own
    assert words in caplog.text


def test_the_routes_and_the_check_of_a_protocol_load_no_scipy():
    script = """
import sys
import server.api.analysis
from implantlab.protocol.meters import Span, meter
from implantlab.protocol.quantities import MEASURED
from implantlab.signals import Channel, Stream

streams = [Stream("chemical", 1000, (Channel("a", "V", 1),))]
for kind, each in MEASURED.items():
    needed = {name: 100 for name, field in each.analysis.options.model_fields.items() if field.is_required()}
    meter(each.model(kind=kind, notch_hz=50, **needed), Span(0, 10, streams))
assert "scipy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=reference.DOCS.parent)

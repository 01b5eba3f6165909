import math
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest

from implantlab.implants.registry import names_with_bench_tests
from sim_backend import characterization
from sim_backend.characterization import fm, multimodal, render_html, report_html
from sim_backend.characterization.results import Conflict, Result, at_most, near, tally
from sim_backend.sources.settings import ANALYTES
from tests.sim_backend import mutation

ROOT = Path(__file__).parents[2]
MODELS = names_with_bench_tests()
CONTRADICTED = {
    "multimodal": ["Thermal noise density", "Channel noise, 12 bits", "Wireless noise, 12 bits"],
    "array16": ["Thermal noise density", "Fastest rate"],
    "winer7": [],
    "fm": ["Correlation at 10 µV", "Correlation at 15 µV", "Transmit power, by the text"],
}


@cache
def report_of(model):
    return characterization.characterize(model)


def text_of(path):
    return (ROOT / path).read_text(encoding="utf-8")


@pytest.mark.parametrize("model", MODELS)
def test_no_row_misses_and_only_the_known_ones_are_contradicted(model):
    report = report_of(model)
    assert [result.cells() for result in report.misses] == []
    assert [result.name for result in report.results if result.verdict != "pass"] == CONTRADICTED[model]
    assert all(result.place and result.condition for result in report.results if result.basis != "check")


@pytest.mark.parametrize("model", MODELS)
def test_the_docs_list_every_figure(model):
    page = text_of(f"docs/implants/{model}.md")
    for result in report_of(model).results:
        assert f"| {result.name} | {result.cells()[1]} |" in page, "Run: python -m tests.sim_backend.tables"
    assert report_of(model).summary in page


def test_the_readme_claims_what_is_measured():
    count = tally([result for model in MODELS for result in report_of(model).results])
    claim = "predict {predicted} published figures, are calibrated to {calibrated} and read back {entered}"
    readme = " ".join(text_of("README.md").split())
    assert claim.format(**count) in readme
    assert "do not reproduce {contradicted}".format(**count) in readme


def test_the_mutation_run_has_covered_every_parameter_and_failed_every_counted_row():
    page, advice = mutation.PAGE.read_text(encoding="utf-8"), "Run: python -m tests.sim_backend.mutation"
    for parameter in mutation.parameters():
        assert f"| `{parameter.name}` | {parameter.value:.4g} |" in page, advice
    for model in MODELS:
        for result in report_of(model).results:
            assert not result.counted or f"| `{model}` | {result.name} | `" in page, advice


@pytest.mark.parametrize(
    ("name", "value", "model", "test", "row"),
    [
        ("implants.delta_sigma.TELEMETRY_POWER_W", 35, "multimodal", "Supply", "Greatest separation"),
        ("links.inductive.CARRIER_HZ", 50, "multimodal", "Supply", "Regulated supply"),
        ("links.coils._SURROUNDINGS_Q", 20, "multimodal", "Supply", "Greatest offset"),
        (
            "circuits.input_pair._WIDTH_OVER_LENGTH",
            30,
            "multimodal",
            "Frequency response",
            "Low-pass corner at 8 µA",
        ),
        (
            "circuits.stimulator._LEFT_BY_BALANCING",
            0.5,
            "winer7",
            "Stimulus artifact",
            "Recovery with rejection and balancing",
        ),
        ("links.radios._FM_TRANSMIT_DBM", -25, "fm", "Power", "Transmit power, by the text"),
    ],
)
def test_a_broken_parameter_makes_its_row_miss(name, value, model, test, row):
    (parameter,) = (each for each in mutation.parameters() if each.name == name)
    with mutation.mutated({parameter: value}) as find_suite:
        assert (model, row) in mutation.missed(find_suite, model, test)[0]


def test_a_dead_electrode_misses(monkeypatch):
    monkeypatch.setitem(ANALYTES, "dopamine", replace(ANALYTES["dopamine"], plateau_a_per_um=0))
    rows = [row for row in multimodal.SUITE.tests["Dopamine and EEG together"](0) if isinstance(row, Result)]
    assert [row.verdict for row in rows] == ["pass", "miss"]


def test_a_contradicted_row_misses_unless_it_has_the_value_that_the_other_figures_give():
    conflict = Conflict("It cannot be.", near(5))
    verdicts = [
        Result("", near(1), x, "", "predicted", conflict=conflict).verdict for x in (1, 5, 9, math.nan)
    ]
    assert verdicts == ["pass", "contradicted", "miss", "miss"]
    assert Result("", at_most(1), -math.inf, "", "predicted").verdict == "miss"


def test_entered_figures_checks_and_repeats_are_never_reproduced():
    rows = [Result("", near(1), 1, "", basis) for basis in ("predicted", "calibrated", "entered", "check")]
    rows += [replace(rows[0], repeats=True), replace(rows[2], measured=2)]
    assert [row.counted for row in rows] == [True, True, False, False, False, False]
    assert tally(rows) == {
        "predicted": 1,
        "calibrated": 1,
        "contradicted": 0,
        "missed": 1,
        "entered": 1,
        "check": 1,
        "repeat": 1,
    }


def test_a_report_tells_its_progress(monkeypatch):
    monkeypatch.setattr(fm, "SUITE", replace(fm.SUITE, tests=dict.fromkeys(("One", "Two"), lambda seed: ())))
    steps = []
    assert "<h3>Two</h3>" in report_html("fm", progress=lambda *step: steps.append(step))
    assert steps == [(0, 2, "One"), (1, 2, "Two"), (2, 2, "Done")]


def test_the_report_draws_every_plot_and_is_self_contained():
    reports = [report_of(model) for model in ("array16", "fm")]
    page, plots = render_html(reports), sum(len(section.plots) for r in reports for section in r.sections)
    assert not re.search(r"<script|<link|<img|https?:|@import| src=", page)
    assert page.count("<svg") == page.count("</svg>") == plots >= 5
    ids = re.findall(r' id="([^"]+)"', page)
    assert len(ids) == len(set(ids))
    assert set(re.findall(r'(?:href="|url\()#?([^")]+)', page)) <= set(ids)
    assert "Receiver&#39;s filter" in page


def test_a_model_with_no_paper_is_refused():
    with pytest.raises(ValueError, match="Choose from multimodal, array16, winer7, fm"):
        report_html("pattern")

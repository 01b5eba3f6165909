import math
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import pytest

from implantlab.implants.registry import names_with_bench_tests
from sim_backend import characterization
from sim_backend.characterization import array16, delta_sigma, fm, render_html, report_html, winer7
from sim_backend.characterization.results import Result, at_most, near

MODELS = names_with_bench_tests()
CONTRADICTED = {
    "multimodal": ["Thermal noise density at 8 µA", "Fastest rate at the paper's 1 MHz"],
    "array16": ["Thermal noise density at 8 µA"],
    "winer7": [],
    "fm": ["Correlation at 15 µV", "Transmit power, by the text"],
}


@cache
def report_of(model, seed):
    return characterization.characterize(model, seed=seed)


@pytest.mark.parametrize("seed", [0, 20_091_016])
@pytest.mark.parametrize("model", MODELS)
def test_every_figure_is_reproduced_but_those_that_the_paper_contradicts(model, seed):
    report = report_of(model, seed)
    assert [result.cells() for result in report.misses] == []
    assert [result.name for result in report.results if result.verdict != "pass"] == CONTRADICTED[model]


@pytest.mark.parametrize("model", MODELS)
def test_the_docs_list_every_figure(model):
    page = (Path(__file__).parents[2] / "docs" / "implants" / f"{model}.md").read_text(encoding="utf-8")
    for result in report_of(model, 0).results:
        assert f"| {result.name} | {result.cells()[1]} |" in page


@pytest.mark.parametrize(
    ("constant", "value", "test", "missed"),
    [
        ("array16._CROSSTALK", 0.003, array16.SUITE.tests["Crosstalk"], "Crosstalk"),
        ("circuits.channels._CMRR_DB", 70, array16.SUITE.tests["Rejection and distortion"], "CMRR"),
        (
            "circuits.stimulator._LEFT_BY_BALANCING",
            0.5,
            winer7.SUITE.tests["Stimulus artifact"],
            "Recovery with ",
        ),
        (
            "links.inductive._EYE_AT_EDGE",
            3.5,
            lambda seed: [
                delta_sigma.error_rate(array16._wireless(seed).set(link={"separation_mm": 40}), 10)
            ],
            "Bit error rate",
        ),
    ],
)
def test_a_worse_chip_misses(monkeypatch, constant, value, test, missed):
    monkeypatch.setattr(f"sim_backend.{constant}", value)
    misses = [found.name for found in test(0) if isinstance(found, Result) and found.verdict == "miss"]
    assert any(name.startswith(missed) for name in misses)


def test_a_measurement_that_failed_is_a_miss_whatever_the_bound():
    assert Result("", at_most(1), -math.inf, "", "predicted").verdict == "miss"
    assert Result("", near(1), math.nan, "", "predicted", contradiction="Yes.").verdict == "miss"


def test_a_report_tells_its_progress(monkeypatch):
    monkeypatch.setattr(fm, "SUITE", replace(fm.SUITE, tests=dict.fromkeys(("One", "Two"), lambda seed: ())))
    steps = []
    assert "<h3>Two</h3>" in report_html("fm", progress=lambda *step: steps.append(step))
    assert steps == [(0, 2, "One"), (1, 2, "Two"), (2, 2, "Done")]


def test_the_report_draws_every_plot_and_is_self_contained():
    reports = [report_of(model, 0) for model in MODELS]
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

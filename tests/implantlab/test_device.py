"""Drivers that name their context `Bench` and `bench` work beside those that do not."""

import pytest

from implantlab.device import Bench, Driver
from implantlab.testing import check_contract
from implantlab.timeline import Timeline
from sim_backend.pattern import PatternDriver, PatternSettings


class Wrapping(PatternDriver):
    def open(self, settings, bench):
        assert isinstance(bench, Bench)
        return super().open(settings=settings, bench=bench)


def test_a_driver_that_passes_bench_on_by_keyword_keeps_the_contract():
    check_contract(Wrapping())


@pytest.mark.parametrize(
    ("driver", "keyword"), [(PatternDriver, "context"), (PatternDriver, "bench"), (Wrapping, "bench")]
)
def test_open_takes_its_context_by_keyword(driver, keyword):
    timeline = Timeline()
    driver().open(PatternSettings(), **{keyword: Bench(timeline, None, start_s=2)})
    assert [segment.start_s for segment in timeline.segments] == [2]


def test_a_driver_must_define_open():
    assert "open" in Driver.__abstractmethods__

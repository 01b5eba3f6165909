"""How soon a lab answers, and what it uses while nobody does."""

from collections.abc import Iterator

from benchmarks.harness.lab import serve
from benchmarks.harness.processes import cpu_ms_per_s, family, resident_mb
from benchmarks.harness.report import Plan, Row, at_most, median_row


def run(plan: Plan) -> Iterator[Row]:
    first_s, later_s, idle_percent, idle_mb = [], [], [], []
    for number in range(plan.runs):
        with serve(plan.folder / str(number)) as lab:
            first_s.append(lab.answered_after_s)
            lab.set_up()
        with serve(plan.folder / str(number)) as lab:
            later_s.append(lab.answered_after_s)
            idle_percent.append(cpu_ms_per_s(lab.process, plan.size(5, 1)) / 10)
            idle_mb.append(resident_mb(family(lab.process)))
    yield at_most("first answer of a new lab, which makes its database", first_s, 2, "s")
    yield at_most("first answer after a restart", later_s, 2, "s")
    yield at_most("an idle lab's share of a core", idle_percent, 1, "%")
    yield median_row("an idle lab's memory", idle_mb, "MB")

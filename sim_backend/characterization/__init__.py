"""The papers' bench tests, run on the twins. SciPy and matplotlib load only when they are needed."""

from collections.abc import Callable, Sequence

from implantlab.implants.registry import find_implant, implant_names, names_with_bench_tests
from sim_backend.characterization.results import Plot, Report, Result, Section, Suite

__all__ = ["Progress", "Report", "Suite", "characterize", "find_suite", "render_html", "report_html"]

Progress = Callable[[int, int, str], None]
"""Called with the tests done, the tests in all, and the title of the one that begins ("Done" at the end)."""


def find_suite(model: str) -> Suite:
    """An implant's bench tests. Raises `ValueError` if there are none to run."""
    try:
        suite = find_implant(model).load_bench_tests() if model in implant_names() else None
    except LookupError as error:
        raise ValueError(str(error)) from error
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"The bench tests of {model!r} do not load: {error}. Reinstall its package."
        ) from error
    if not isinstance(suite, Suite):
        choices = ", ".join(names_with_bench_tests())
        raise ValueError(f"{model!r} has no paper to be measured against. Choose from {choices}.")
    return suite


def characterize(model: str, *, seed: int = 0, progress: Progress | None = None) -> Report:
    """Run one implant's bench tests. It takes a few seconds of CPU."""
    suite, sections = find_suite(model), []
    for done, (title, test) in enumerate(suite.tests.items()):
        if progress:
            progress(done, len(suite.tests), title)
        found = list(test(seed))
        results = [finding for finding in found if isinstance(finding, Result)]
        sections.append(Section(title, results, [finding for finding in found if isinstance(finding, Plot)]))
    if progress:
        progress(len(sections), len(sections), "Done")
    return Report(model, seed, suite, sections)


def render_html(reports: Sequence[Report]) -> str:
    """One page with inline styles and plots, no script, and nothing to fetch."""
    from sim_backend.characterization.page import render

    return render(reports)


def report_html(model: str, *, seed: int = 0, progress: Progress | None = None) -> str:
    """Characterize an implant, and give its report as a self-contained page."""
    return render_html([characterize(model, seed=seed, progress=progress)])

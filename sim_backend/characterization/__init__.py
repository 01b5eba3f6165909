"""The papers' bench tests, run on the twins. SciPy and matplotlib load only when they are needed."""

from collections.abc import Callable, Sequence

from implantlab.implants.described import is_chip_file
from implantlab.implants.registry import find_implant, implant_names, names_with_bench_tests
from sim_backend.characterization.results import Plot, Report, Result, Section, Suite, Table

__all__ = [
    "Progress",
    "Report",
    "Suite",
    "characterize",
    "find_suite",
    "render_html",
    "report_html",
    "run_suite",
]

Progress = Callable[[int, int, str], None]
"""Called with the tests done, the tests in all, and the title of the one that begins ("Done" at the end)."""


def find_suite(model: str, *, text: str | None = None) -> Suite:
    """The bench tests of an implant, or of a chip file, whose `text` may be given. Raises `ValueError`."""
    if text is not None or is_chip_file(model):
        from sim_backend.characterization.file_chip import suite_of
        from sim_backend.chip.driver import TwinDriver, TwinOptions

        return suite_of(TwinDriver(TwinOptions(file=model, text=text)))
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
        raise ValueError(
            f"{model!r} has no paper to be measured against. Choose from {choices}, or a .toml file."
        )
    return suite


def characterize(model: str, *, seed: int = 0, progress: Progress | None = None) -> Report:
    """Run one implant's bench tests. It takes a few seconds of CPU."""
    return run_suite(model, find_suite(model), seed=seed, progress=progress)


def run_suite(model: str, suite: Suite, *, seed: int = 0, progress: Progress | None = None) -> Report:
    sections = []
    for done, (title, test) in enumerate(suite.tests.items()):
        if progress:
            progress(done, len(suite.tests), title)
        found = list(test(seed))
        results = [finding for finding in found if isinstance(finding, Result)]
        plots = [finding for finding in found if isinstance(finding, Plot)]
        sections.append(Section(title, results, plots, [each for each in found if isinstance(each, Table)]))
    if progress:
        progress(len(sections), len(sections), "Done")
    return Report(model, seed, suite, sections)


def render_html(reports: Sequence[Report]) -> str:
    """One page with inline styles and plots, no script, and nothing to fetch."""
    from sim_backend.characterization.page import render

    return render(reports)


def report_html(
    model: str, *, text: str | None = None, seed: int = 0, progress: Progress | None = None
) -> str:
    """Characterize an implant, and give its report as a self-contained page."""
    return render_html([run_suite(model, find_suite(model, text=text), seed=seed, progress=progress)])

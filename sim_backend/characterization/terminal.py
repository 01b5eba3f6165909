"""A report as text."""

from rich import box
from rich.console import Console
from rich.table import Column, Table

from sim_backend.characterization.results import COLUMNS, Report

_COLOURS = {"pass": "green", "miss": "bold red", "contradicted": "yellow"}


def render_text(report: Report) -> str:
    """For standard output: in colour if that is a terminal, and in characters that it can show."""
    console = Console(markup=False, highlight=False)
    if not console.is_terminal:
        console.width = 130
    with console.capture() as captured:
        console.print(f"{report.model}: {report.suite.paper}", style="bold")
        if report.results:
            _print_results(console, report)
        for columns, rows, note in report.tables:
            table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
            for row in rows:
                table.add_row(*row)
            console.print(table, note, sep="\n")
    # A pipe on Windows may have no √ or −.
    return captured.get().encode(console.encoding, "replace").decode(console.encoding)


def _print_results(console: Console, report: Report) -> None:
    columns = [Column(title, no_wrap=place > 0, overflow="fold") for place, title in enumerate(COLUMNS)]
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for result in report.results:
        *cells, verdict = result.cells()
        table.add_row(*cells, console.render_str(verdict, style=_COLOURS[verdict]))
    notes = [f"{r.name}: {r.remark}" for r in report.results if r.verdict == "contradicted"]
    console.print(table, *notes, sep="\n")
    if report.suite.given:
        console.print(f"Taken from the paper and not measured: {'; '.join(report.suite.given)}.")
    console.print(f"Seed {report.seed}: {report.summary}.\n", style="bold")

"""`implantlab characterize`: the simulated implants, measured beside their papers."""

import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

if TYPE_CHECKING:
    from sim_backend.characterization import Report

_COLOURS = {"pass": "green", "miss": "bold red", "contradicted": "yellow"}


def characterize(
    model: Annotated[
        str | None,
        typer.Argument(help="An implant, such as multimodal. All that have bench tests if left out."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the tables.")] = False,
    out: Annotated[Path | None, typer.Option(help="Also write an HTML report with the plots.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the noise.")] = 0,
) -> None:
    """Run the papers' bench tests on the simulated implants. Exits with 1 if a figure is missed."""
    from implantlab.implants.registry import names_with_bench_tests
    from sim_backend.characterization import find_suite, render_html

    models = names_with_bench_tests() if model is None else (model,)
    try:
        for each in models:
            find_suite(each)
    except ValueError as error:
        _refuse(str(error))
    if out is not None and out.suffix.lower() not in (".html", ".htm"):
        _refuse(f"The report is HTML, and {out} is not named so. End the name with .html.")
    if out is not None and not out.parent.is_dir():
        _refuse(f"Cannot write {out}: there is no folder {out.parent}. Create it, or choose another.")

    reports = _measure(models, seed)
    passed = not any(report.misses for report in reports)
    if as_json:
        document = {"seed": seed, "passed": passed, "models": [report.to_json() for report in reports]}
        typer.echo(json.dumps(document, indent=2, allow_nan=False))
    else:
        for report in reports:
            _print_table(report)
    if out is not None:
        try:
            out.write_text(render_html(reports), encoding="utf-8")
        except OSError as error:
            _refuse(f"Cannot write {out}: {error.strerror}. Choose another place.")
        typer.echo(f"Wrote {out}", err=True)
    if not passed:
        raise typer.Exit(1)


def _refuse(message: str) -> NoReturn:
    typer.echo(message, err=True)
    raise typer.Exit(2)


def _measure(models: tuple[str, ...], seed: int) -> list["Report"]:
    """Progress goes to stderr: a bar on a terminal, and a line a test in a log."""
    from rich.console import Console
    from rich.progress import Progress

    from sim_backend import characterization

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("")

        def show(model: str, done: int, total: int, title: str) -> None:
            bar.update(task, description=f"{model}: {title}", completed=done, total=total)
            if not console.is_terminal and done < total:
                typer.echo(f"{model} {done + 1}/{total}: {title}", err=True)

        return [characterization.characterize(m, seed=seed, progress=partial(show, m)) for m in models]


def _print_table(report: "Report") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    from sim_backend.characterization.results import COLUMNS

    console = Console(markup=False, highlight=False)
    if not console.is_terminal:
        console.width = 130
    columns = [Column(title, no_wrap=place > 0, overflow="fold") for place, title in enumerate(COLUMNS)]
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for result in report.results:
        *cells, verdict = result.cells()
        table.add_row(*cells, console.render_str(verdict, style=_COLOURS[verdict]))
    notes = [f"{r.name}: {r.contradiction}" for r in report.results if r.verdict == "contradicted"]
    with console.capture() as captured:
        console.print(f"{report.model}: {report.suite.paper}", style="bold")
        console.print(table, *notes, sep="\n")
        console.print(f"Taken from the paper and not measured: {'; '.join(report.suite.given)}.")
        console.print(f"Seed {report.seed}: {report.summary}.\n", style="bold")
    # A pipe on Windows may have no √ or −.
    typer.echo(captured.get().encode(console.encoding, "replace").decode(console.encoding), nl=False)

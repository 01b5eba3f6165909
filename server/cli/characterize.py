"""`implantlab characterize`: the simulated implants, measured beside their papers."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

if TYPE_CHECKING:
    from sim_backend.characterization import Report


def characterize(
    model: Annotated[
        str | None,
        typer.Argument(
            help="An implant, or a chip's .toml file. All implants if left out. With --rig, its twin."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the tables.")] = False,
    out: Annotated[Path | None, typer.Option(help="Also write an HTML report with the plots.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the noise.")] = 0,
    rig: Annotated[str | None, typer.Option(help="Measure this rig of a lab, with IMPLANTLAB_TOKEN.")] = None,
    url: Annotated[str | None, typer.Option(help="The lab of --rig. By default IMPLANTLAB_URL.")] = None,
    ca_file: Annotated[Path | None, typer.Option(help="The certificate of a lab that has its own.")] = None,
    current_ua: Annotated[
        float | None, typer.Option(min=1e-6, max=1e6, help="One amplifier's, for the NEF of --rig.")
    ] = None,
    tone_hz: Annotated[
        float | None,
        typer.Option(min=1, help="Of the tone for the distortion of --rig. By default mid-band."),
    ] = None,
    tone_uv: Annotated[
        float | None, typer.Option(min=0.1, max=1e6, help="That tone's peak. By default half the range.")
    ] = None,
) -> None:
    """Run the bench tests on the twins, or on a rig. Exits with 1 if a figure is missed."""
    from implantlab.implants.registry import names_with_bench_tests
    from sim_backend.characterization import find_suite, render_html
    from sim_backend.characterization.results import summary
    from sim_backend.characterization.terminal import render_text

    models = (model,) if model is not None else () if rig else names_with_bench_tests()
    try:
        for each in models:
            find_suite(each)
    except ValueError as error:
        _refuse(str(error))
    if not rig and (tone_hz or tone_uv):
        _refuse("--tone-hz and --tone-uv are for --rig. The papers' tests use the papers' tones.")
    if out is not None:
        _check_place(out)

    if rig:
        reports = [
            _measure_rig(rig, url, ca_file, (tone_hz, tone_uv), twin=model, current_ua=current_ua, seed=seed)
        ]
    else:
        reports = _measure(models, seed)
    passed = not any(report.misses for report in reports)
    if as_json:
        document = {"seed": seed, "passed": passed, "models": [report.to_json() for report in reports]}
        typer.echo(json.dumps(document, indent=2, allow_nan=False))
    else:
        for report in reports:
            typer.echo(render_text(report), nl=False)
        if len(reports) > 1:
            typer.echo(f"In all: {summary([result for each in reports for result in each.results])}.")
    if out is not None:
        try:
            out.write_text(render_html(reports), encoding="utf-8")
        except OSError as error:
            _refuse(f"Cannot write {out}: {error.strerror}. Choose another place.")
        typer.echo(f"Wrote {out}", err=True)
    if not passed:
        raise typer.Exit(1)


def _check_place(out: Path) -> None:
    if out.suffix.lower() not in (".html", ".htm"):
        _refuse(f"The report is HTML, and {out} is not named so. End the name with .html.")
    if not out.parent.is_dir():
        _refuse(f"Cannot write {out}: there is no folder {out.parent}. Create it, or choose another.")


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


def _measure_rig(
    rig: str, url: str | None, ca_file: Path | None, tone: tuple[float | None, float | None], **options: Any
) -> "Report":
    from implantlab.client import Client, LabError
    from sim_backend.characterization.any_chip import Tone
    from sim_backend.characterization.live import characterize_rig

    def ask(instruction: str) -> None:
        typer.echo(f"{instruction}, and press Enter.", err=True)
        if not sys.stdin.readline():
            _refuse(
                "This rig's generator is set by hand, and there is no one to ask. Run this in a terminal."
            )

    try:
        with Client(url, ca_file=ca_file) as lab:
            return characterize_rig(
                lab, rig, ask=ask, say=partial(typer.echo, err=True), tone=Tone(*tone), **options
            )
    except (LabError, ValueError) as error:
        _refuse(str(error))

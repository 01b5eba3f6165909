"""`inspect`, `convert` and `verify`: files and recordings, with no server."""

import json
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal
from zoneinfo import ZoneInfo

import typer
from typer.core import TyperCommand

from server.errors import size_text

if TYPE_CHECKING:
    from implantlab.formats.preview import Preview
    from implantlab.recording.base import BaseRecording

_File = Annotated[Path, typer.Argument(help="A file, a folder or a zip of files, or a recording folder.")]
_Rate = Annotated[float | None, typer.Option("--rate-hz", help="The sampling rate, if the file states none.")]
_Unit = Annotated[
    str | None, typer.Option("--unit", help="The unit, if the file states none: uV, nA, counts and so on.")
]
_Correct = Annotated[
    list[str] | None,
    typer.Option(
        "--correct",
        metavar="NAME=VALUE",
        help="Overrule the file or an assumption, as in time_unit=ms or units.Fz=mV. May be repeated.",
    ),
]
_SHOWN = 10
_FOLLOW_S = 5.0


class WritingCommand(TyperCommand):
    """A command that writes a file. The formats are loaded for its help only when that is shown."""

    def format_help(self, *arguments: Any, **options: Any) -> None:
        from implantlab.formats.catalog import export_extensions

        self.epilog = f"Formats that can be written: {export_extensions()}"
        super().format_help(*arguments, **options)


def inspect(
    file: _File,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
    rate_hz: _Rate = None,
    unit: _Unit = None,
    correct: _Correct = None,
) -> None:
    """Show what an import sees in a file, and what it assumes."""
    from implantlab.formats import open_file
    from implantlab.formats.corrections import from_assignments

    corrections = from_assignments(correct or ())
    with _naming_options(), open_file(file, rate_hz=rate_hz, unit=unit, corrections=corrections) as opened:
        signals, preview = opened.summarize(), opened.preview()
    started_at = opened.started_at.isoformat() if opened.started_at else None
    if as_json:
        report = preview.model_dump(mode="json") | {
            "signals": [asdict(signal) for signal in signals],
            "n_events": len(opened.events),
            "started_at": started_at,
            "simulated": opened.simulated,
            "notices": opened.notices,
        }
        typer.echo(json.dumps(report, indent=2))
        return
    facts = [opened.format, f"{len(signals)} signal(s)", f"{len(opened.events)} event(s)"]
    facts += [f"started {started_at}"] * bool(started_at) + ["simulated"] * opened.simulated
    typer.echo(_printable(f"{opened.name}: {', '.join(facts)}"))
    rows = [("name", "unit", "rate_hz", "samples", "missing", "rms")]
    for each in signals:
        rms = "-" if each.rms is None else f"{each.rms:.6g}"
        rows.append(
            (each.name, each.unit, f"{each.rate_hz:.10g}", str(each.n_samples), str(each.n_missing), rms)
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows if signals else ():
        typer.echo(_printable("  ".join(map(str.ljust, row, widths)).rstrip()))
    _show_preview(preview)
    _tell(opened.notices)


def _show_preview(preview: "Preview") -> None:
    gaps = [f"{g.stream}, at {g.start_s:.6g} s for {g.duration_s:.6g} s: {g.cause}" for g in preview.gaps]
    rows = [f"line {row.line}, {row.reason}: {row.text.expandtabs(1)[:70]}" for row in preview.skipped_rows]
    assumed = [
        f"{each.option}={each.value}" + f"  (of {' | '.join(each.choices[:_SHOWN])})" * bool(each.choices)
        for each in preview.assumptions
    ]
    for title, lines, total, most in (
        ("Gaps", gaps, preview.n_gaps, _SHOWN),
        ("Rows left out", rows, preview.n_skipped_rows, _SHOWN),
        ("Assumed, which --correct NAME=VALUE changes", assumed, len(assumed), len(assumed)),
    ):
        more = [f"and {total - most:,} more, which --json lists"] * (total > most)
        for line in [f"{title}:", *(f"  {line}" for line in [*lines[:most], *more])] if lines else ():
            typer.echo(_printable(line), err=True)


def convert(
    file: _File,
    out: Annotated[Path, typer.Argument(help="The file to write. Its extension chooses the format.")],
    rate_hz: _Rate = None,
    unit: _Unit = None,
    correct: _Correct = None,
    format: Annotated[
        str | None, typer.Option(help="The format by name. With bids, OUT is a folder, which may exist.")
    ] = None,
    start_s: Annotated[float, typer.Option(help="Where to begin, in seconds.")] = 0.0,
    stop_s: Annotated[float | None, typer.Option(help="Where to end, in seconds.")] = None,
    stream: Annotated[list[str] | None, typer.Option(help="Only this stream. May be repeated.")] = None,
    channel: Annotated[list[str] | None, typer.Option(help="Only this channel. May be repeated.")] = None,
    split: Annotated[
        Literal["hour", "day"] | None,
        typer.Option(help="A file for each finished hour or day, named after OUT. Those that exist stay."),
    ] = None,
    time_zone: Annotated[
        str | None, typer.Option(help="Whose clock to split by. By default IMPLANTLAB_TIME_ZONE, or UTC.")
    ] = None,
    follow: Annotated[bool, typer.Option(help="With --split, go on until the recording is closed.")] = False,
) -> None:
    """Write a file or a recording folder in the format that OUT's extension names."""
    from implantlab.formats import export, format_of
    from implantlab.formats.corrections import from_assignments
    from implantlab.formats.opening import is_recording_folder, read_file

    target, corrections = format or format_of(out), from_assignments(correct or ())
    if split is None and (follow or time_zone):
        raise ValueError("--follow and --time-zone go with --split. Add --split hour or --split day.")
    if not out.parent.is_dir():
        raise ValueError(f"There is no folder {out.parent} to write {out.name} in. Create it first.")
    if out.exists() and file.exists() and out.samefile(file):
        raise ValueError(f"{out.name} is the file being read. Give the output another name.")
    is_recording = is_recording_folder(file)
    if is_recording and (others := corrections.model_fields_set - set(corrections.details())):
        raise ValueError(
            f"A recording folder takes subject and positions_um as corrections, not {min(others)}."
        )
    with _naming_options(), ExitStack() as stack:
        reading = read_file(file, rate_hz=rate_hz, unit=unit, corrections=corrections)
        read = None if is_recording else stack.enter_context(reading)
        span: dict[str, Any] = {"start_s": start_s, "stop_s": stop_s}
        options: dict[str, Any] = {
            "streams": stream or None,
            "channels": channel or None,
            "details": None if read else corrections.details(),
            "progress": stack.enter_context(_bar("Converting")),
        }
        if split is None:
            notices = export(read or file, out, target, **span, **options)
        else:
            notices = _convert_parts(read or file, out, target, split, time_zone, follow, span, options)
    _tell([*(read.notices if read else ()), *notices])


def _convert_parts(
    source: "BaseRecording | Path",
    out: Path,
    format: str,
    split: Literal["hour", "day"],
    time_zone: str | None,
    follow: bool,
    span: dict[str, Any],
    options: dict[str, Any],
) -> list[str]:
    """Prints the path of each file that it writes."""
    from implantlab.formats.splitting import export_parts, parts_of
    from implantlab.recording import open_recording
    from server.config import load_config

    zone = ZoneInfo(load_config(time_zone=time_zone).time_zone)
    while True:
        recording = open_recording(source) if isinstance(source, Path) else source
        parts = parts_of(recording, split, zone, streams=options["streams"], **span)
        due = [part for part in parts if part.finished and not out.with_name(part.file_name(out)).exists()]
        for path, notices in export_parts(recording, due, out, format, **options):
            typer.echo(path)
            _tell(f"{path.name}: {notice}" for notice in notices)
        growing = recording.state == "recording"
        if not (follow and growing):
            break
        time.sleep(_FOLLOW_S)
    if not parts:
        raise ValueError(f"That span has no samples: the recording lasts {recording.duration_s:g} s.")
    notes = [f"{part.name} is still being recorded, and was left out." for part in parts if not part.finished]
    if not follow and (kept := sum(part.finished for part in parts) - len(due)):
        notes.append(f"{kept} of the files were there already, and were left as they are.")
    return notes


def verify(folder: Annotated[Path, typer.Argument(help="A recording folder.")]) -> None:
    """Check a recording against its checksums. Exits with 1 if anything is damaged."""
    from implantlab.recording import open_recording

    recording = open_recording(folder)
    faults = recording.verify()
    for fault in faults:
        typer.echo(_printable(fault))
    if faults:
        raise typer.Exit(1)
    typer.echo(f"No damage found in {recording.duration_s:g} s of recording ({recording.state}).")


def compress(folders: Annotated[list[Path], typer.Argument(help="Recording folders.")]) -> None:
    """Compress recordings in place, without loss. Releases that know only format 1 then refuse them."""
    from implantlab import recording

    for folder in folders:
        before = recording.open_recording(folder).size_bytes
        with _bar("Compressing") as progress:
            _tell(recording.compress(folder, progress))
        after = recording.open_recording(folder).size_bytes
        typer.echo(f"{folder}: {size_text(before)} before, and {size_text(after)} now.")


@contextmanager
def _naming_options() -> Iterator[None]:
    from implantlab.formats import FormatError

    try:
        yield
    except FormatError as error:
        if not error.missing:
            raise
        flags = {"rate_hz": "--rate-hz", "unit": "--unit"}
        options = " and ".join(flags.get(name, f"--correct {name}=VALUE") for name in error.missing)
        raise FormatError(f"{error} Use {options}.", missing=error.missing) from None


@contextmanager
def _bar(title: str) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda _: None
        return
    with Progress(console=console, transient=True) as bar:
        task = bar.add_task(title, total=1.0)
        yield lambda fraction: bar.update(task, completed=fraction)


def _tell(notices: Iterable[str]) -> None:
    for notice in notices:
        typer.echo(_printable(f"Note: {notice}"), err=True)


def _printable(text: str) -> str:
    """A file's labels must not steer the terminal."""
    return "".join(each if each.isprintable() else "?" for each in text)

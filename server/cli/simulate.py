"""`implantlab simulate`."""

import json
import math
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from server.cli.options import progress_bar
from server.errors import Invalid, NotFound

if TYPE_CHECKING:
    from implantlab.device import Signal

MAX_SECONDS = 31 * 86400


def _settings(text: str) -> dict[str, Any]:
    try:
        values = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise Invalid(f"--settings is not valid JSON: {error}.") from None
    if not isinstance(values, dict):
        raise Invalid('--settings is a JSON object, such as {"source": {"kind": "grounded"}}.')
    return values


def _signals(stack: ExitStack, path: str) -> "Sequence[Signal]":
    from implantlab.formats import FormatError, open_file

    remedy = f"First run: implantlab convert {path} replay.npz"
    try:
        signals = stack.enter_context(open_file(Path(path).expanduser())).signals
    except FormatError as error:
        if not error.missing:
            raise
        raise Invalid(f"{error} {remedy} --rate-hz RATE --unit UNIT") from None
    if signals and all(signal.unit == "counts" for signal in signals):
        raise Invalid(f"{Path(path).name} does not state the unit of its values. {remedy} --unit UNIT")
    return signals


def simulate(
    model: Annotated[str, typer.Argument(help="A model, such as multimodal, or a chip's .toml file.")],
    seconds: Annotated[float, typer.Option(help="How much to simulate.")],
    out: Annotated[Path, typer.Option(help="The file to write. Its extension chooses the format.")],
    settings: Annotated[str, typer.Option(help="JSON, merged into the model's defaults.")] = "{}",
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same samples.")] = 0,
) -> None:
    """Simulate an implant at full speed, with no server."""
    from implantlab.formats import export, format_of
    from implantlab.implants.described import is_chip_file
    from implantlab.recording import open_recording
    from implantlab.settings import merge
    from server.drivers import MODELS, TWIN, load_driver
    from server.worker.offline import record_offline

    model, options = (TWIN, {"file": model}) if is_chip_file(model) else (model, {})
    if model not in MODELS and not options:
        raise NotFound(
            f"There is no model {model!r}. The models are {', '.join(MODELS)}, and any chip's .toml file."
        )
    if not (math.isfinite(seconds) and 0 < seconds <= MAX_SECONDS):
        raise Invalid(f"--seconds is {seconds:g}, but must be more than 0 and at most {MAX_SECONDS}.")
    if not out.parent.is_dir():
        raise NotFound(f"There is no folder {out.parent}. Make it first.")
    try:
        driver = load_driver(model, options)
    except LookupError as error:
        raise NotFound(str(error)) from None
    file_format = format_of(out)
    values = merge(driver.settings_model(), _settings(settings))

    with ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=out.parent, prefix=".simulate-")))
        with progress_bar("Simulating") as progress:
            record_offline(
                work,
                model,
                driver,
                values,
                files=lambda path: _signals(stack, path),
                seconds=seconds,
                seed=seed,
                progress=progress,
            )
        with progress_bar(f"Writing {out.name}") as progress:
            recording = open_recording(work)
            warnings = [
                event.data["notice"] for event in recording.events().values() if "notice" in event.data
            ]
            notices = export(recording, out, file_format, progress=progress)
    for notice in (*warnings, *notices):
        print(notice, file=sys.stderr)

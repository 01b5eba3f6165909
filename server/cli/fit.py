"""`implantlab fit`."""

import math
import sys
from pathlib import Path
from typing import Annotated

import typer

from server.errors import Invalid


def _tone(text: str) -> tuple[Path, float]:
    file, _, amplitude = text.rpartition(":")
    try:
        peak_uv = float(amplitude)
    except ValueError:
        peak_uv = math.nan
    if not (file and 0 < peak_uv < math.inf):
        raise Invalid(
            f"--tone is {text!r}, but must be a file and the applied peak in µV, such as a.edf:500."
        )
    return Path(file), peak_uv


def fit(
    grounded: Annotated[Path, typer.Option(help="A recording with the inputs grounded.")],
    tone: Annotated[
        list[str],
        typer.Option(
            metavar="FILE:AMPLITUDE_UV", help="A recorded sine and its applied peak. Three or more."
        ),
    ],
    out: Annotated[Path, typer.Option(help="The chip file to write, such as chip.toml.")],
    nominal_gain_db: Annotated[
        float | None, typer.Option(min=0, max=100, help="The gain by which the files' volts were divided.")
    ] = None,
    bits: Annotated[int | None, typer.Option(min=4, max=16, help="The converter's resolution.")] = None,
    rate_hz: Annotated[float | None, typer.Option(help="For files that state no rate.")] = None,
    unit: Annotated[str | None, typer.Option(help="For files that state no unit, such as uV.")] = None,
) -> None:
    """Write the file of a chip's twin, from recordings of the chip."""
    from implantlab.implants.described import is_chip_file
    from sim_backend.chip.fitting import fit_files

    if not is_chip_file(out.name):
        raise Invalid(f"A chip file is TOML, and {out} is not named so. End the name with .toml.")
    tones = [_tone(text) for text in tone]
    found = fit_files(
        grounded,
        tones,
        name=out.stem[:80],
        nominal_gain_db=nominal_gain_db,
        bits=bits,
        rate_hz=rate_hz,
        unit=unit,
    )
    out.write_text(found.toml(), encoding="utf-8")
    print(*found.notes, f"Wrote {out}", sep="\n", file=sys.stderr)

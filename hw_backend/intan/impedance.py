"""Impedances, which RHX gives only as a CSV file."""

import csv
import re
import secrets
import tempfile
from contextlib import ExitStack
from pathlib import Path

from hw_backend.intan.commands import Commands, Refused

_MEASURING_S = 300.0


def measure(
    commands: Commands, frequency_hz: float, folder: str | None
) -> tuple[float, list[tuple[str, float, float]]]:
    """With the controller stopped: the frequency that it used, and each channel's ohms and degrees."""
    with ExitStack() as stack:
        place = Path(folder or stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        path = place / f"impedance-{secrets.token_hex(4)}.csv"
        commands.do(f"set DesiredImpedanceFreqHertz {frequency_hz:g}")
        commands.do("execute MeasureImpedance", timeout_s=_MEASURING_S)
        commands.do(
            f"set ImpedanceFilename.Path {place.as_posix()}",
            f"set ImpedanceFilename.BaseFilename {path.stem}",
            "execute SaveImpedance",
        )
        try:
            header, *rows = csv.reader(path.read_text(encoding="utf-8", errors="replace").splitlines())
            # Only the first column and the last four are sure: a custom name may hold a comma.
            values = [(row[0], float(row[-4]), float(row[-3])) for row in rows if row]
        except (OSError, ValueError, IndexError) as error:
            raise Refused(
                f"RHX's file of impedances cannot be read ({error}). "
                "Set impedance_dir in lab.toml to a folder "
                "that RHX and the lab both reach by that path."
            ) from error
    used = re.search(r"at ([\d.]+) Hz", ",".join(header))
    return float(used[1]) if used else frequency_hz, values

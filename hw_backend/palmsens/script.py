"""MethodSCRIPT: the scripts that the lab sends, and the packages that come back."""

import math
import re
from typing import NamedTuple

CELL_OFF = ("cell_off",)
TIMING_MISSED, OVERLOAD = 1, 2
_PREFIXES = {letter: 10.0 ** (3 * (place - 6)) for place, letter in enumerate("afpnum kMGTPE")} | {"i": 1.0}
_VARIABLE = re.compile(r"([a-z]{2})(?:([0-9A-F]{7})([afpnum kMGTPEi])| {5}nan)((?:,[0-9A-F]+)*)")
_ERRORS = {
    "000F": "The potential is outside its range. Change chemical.holding_mv.",
    "0032": "The cell is overloaded. Check for a short between the electrodes.",
    "4205": "A value is outside its range. Lower chemical.rate_hz or chemical.range_na.",
    "7FFF": "It needs a reset. Switch it off and on.",
}


class Point(NamedTuple):
    time_s: float
    current_a: float
    status: int
    range_index: int | None


def amperometry(
    *, holding_mv: float, interval_us: int, run_s: int, lowest_na: float, highest_na: float
) -> tuple[str, ...]:
    """Literals are whole numbers with an SI prefix."""
    potential = f"{round(holding_mv * 1000)}u" if holding_mv % 1 else f"{round(holding_mv)}m"
    lowest, highest = f"{round(lowest_na)}n", f"{round(highest_na)}n"
    return (
        *("var p", "var c", "var t"),
        "set_pgstat_chan 0",
        "set_pgstat_mode 2",
        f"set_max_bandwidth {min(100, math.ceil(6e6 / interval_us))}",
        f"set_range_minmax da {potential} {potential}",
        f"set_range ba {highest}",
        f"set_autoranging ba {lowest} {highest}",
        f"set_e {potential}",
        "cell_on",
        "timer_start",
        f"meas_loop_ca p c {potential} {interval_us}u {run_s}",
        *("timer_get t", "pck_start", "pck_add t", "pck_add c", "pck_end"),
        "endloop",
        "on_finished:",
        *CELL_OFF,
    )


def parse_point(line: str) -> Point | None:
    """None for a package that is damaged.

    A prefix of 1 is a space, so the line must not have been stripped.
    """
    variables = [_VARIABLE.fullmatch(part) for part in line[1:].split(";")]
    found = {match[1]: match for match in variables if match}
    if not all(variables) or not {"eb", "ba"} <= found.keys() or not found["eb"][2]:
        return None
    fields = {field[0]: int(field[1:], 16) for field in found["ba"][4].split(",") if len(field) > 1}
    return Point(_value(found["eb"]), _value(found["ba"]), fields.get("1", 0), fields.get("2"))


def _value(match: re.Match[str]) -> float:
    return (int(match[2], 16) - (1 << 27)) * _PREFIXES[match[3]] if match[2] else math.nan


def error_in(line: str) -> str | None:
    if not (match := re.match(r"e?!([0-9A-F]{4})", line)):
        return None
    remedy = _ERRORS.get(match[1], "PalmSens's MethodSCRIPT manual explains the code.")
    return f"The potentiostat reports error {line.partition('!')[2][:60]}. {remedy}"

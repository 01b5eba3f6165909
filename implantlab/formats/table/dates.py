"""Reads dates and times of day, however a country writes them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache

DAY_S = 86400
EXCEL_EPOCH_DAYS = 25569
MATLAB_EPOCH_DAYS = 719529
ORDERS = ("day_first", "month_first")

YEAR_FIRST = "year_first"
"""The order of 24-03-04, where the dates leave little doubt of it."""

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EITHER_WAY = re.compile(r"(?<![\d./-])(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)(?![\d./-])")
_YEAR_FIRST = re.compile(r"(\d{4})([./-])(\d\d?)\2(\d\d?)")
_SHORT = re.compile(r"(\d\d)[/-](\d\d)[/-](\d\d)")
_DAY_MONTH = re.compile(r"(\d\d?)\.?[ -]([A-Za-z]{3,9})\.?[ -](\d{4}|\d\d)")
_MONTH_DAY = re.compile(r"([A-Za-z]{3,9})\.? (\d\d?),? (\d{4})")
DATE = rf"\d{{1,4}}[./-]\d\d?[./-]\d{{1,4}}|{_DAY_MONTH.pattern}|{_MONTH_DAY.pattern}"
TIME = r"(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?(?: ?(?P<half>[APap])[Mm])?"

_ELAPSED = re.compile(r"(?:(\d{1,3}):)?(\d{1,2}):(\d\d(?:[.,]\d+)?)")
_DATED = re.compile(rf"(?:(?P<date>[\w./, -]{{6,24}}?),?[ T_]+)?{TIME}")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_ZONED = re.compile(r":\d\d(?:[.,]\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$")


def clock(cell: str, order: str = "day_first") -> float | None:
    """Seconds since 1970, or since midnight for a time with no date. A time with no zone is taken as UTC."""
    if found := _ELAPSED.fullmatch(cell):
        return int(found[1] or 0) * 3600 + int(found[2]) * 60 + float(found[3].replace(",", "."))
    if is_iso(cell):
        with suppress(ValueError):
            time = datetime.fromisoformat(cell)
            return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
    if not (found := _DATED.fullmatch(cell)):
        return None
    day_s = date(found["date"], order) if found["date"] else 0.0
    if day_s is None and (found["s"] is None or re.fullmatch(DATE, found["date"])):
        return None
    hour = int(found["h"]) % 12 + 12 * (found["half"] in "Pp") if found["half"] else int(found["h"])
    return (day_s or 0.0) + hour * 3600 + int(found["m"]) * 60 + float((found["s"] or "0").replace(",", "."))


def is_clock(cell: str) -> bool:
    return any(clock(cell, order) is not None for order in ORDERS)


def is_date(cell: str) -> bool:
    return any(date(cell, order) is not None for order in ORDERS)


def is_iso(cell: str) -> bool:
    return bool(_ISO.match(cell))


def has_zone(cell: str) -> bool:
    return bool(_ZONED.search(cell))


@lru_cache(maxsize=1024)
def date(text: str, order: str) -> float | None:
    """Seconds since 1970 at the start of a day."""
    with suppress(ValueError):
        if found := _YEAR_FIRST.fullmatch(text):
            year, month, day = found[1], int(found[3]), found[4]
        elif order == YEAR_FIRST and (found := _SHORT.fullmatch(text)):
            year, month, day = found[1], int(found[2]), found[3]
        elif found := _EITHER_WAY.fullmatch(text):
            day, other = (found[1], found[3]) if order == "day_first" else (found[3], found[1])
            year, month = found[4], int(other)
        elif found := _DAY_MONTH.fullmatch(text):
            year, month, day = found[3], _MONTHS.index(found[2][:3].lower()) + 1, found[1]
        elif found := _MONTH_DAY.fullmatch(text):
            year, month, day = found[3], _MONTHS.index(found[1][:3].lower()) + 1, found[2]
        else:
            return None
        century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
        return datetime(century + int(year), month, int(day), tzinfo=UTC).timestamp()
    return None


def reads_two_ways(text: str) -> bool:
    return bool(_EITHER_WAY.search(text))


def find_order(texts: Iterable[str], *, is_american: bool = False) -> tuple[str, bool]:
    """Whether the day or the month comes first in some texts' dates, and whether that is certain.

    Where both can be, the order that keeps the dates closer together wins, and then the local habit.
    """
    dates: set[str] = set()
    for text in texts:
        dates.update(found[0] for found in _EITHER_WAY.finditer(text))
        is_american |= " AM" in text or " PM" in text
    days = {order: [date(each, order) for each in dates] for order in (*ORDERS, YEAR_FIRST)}
    is_american |= any(re.match(r"[1-9]/|\d\d/[1-9]/", each) for each in dates)  # Others write 03/04.
    habit = "month_first" if is_american and not any("." in each for each in dates) else "day_first"

    def flaws(order: str) -> tuple[int, float, bool]:
        valid = [each for each in days[order] if each is not None]
        return len(dates) - len(valid), max(valid, default=0) - min(valid, default=0), order != habit

    best, other = sorted(ORDERS, key=flaws)
    if dates and all(map(_SHORT.fullmatch, dates)) and not flaws(YEAR_FIRST)[0]:
        if flaws(YEAR_FIRST)[:2] < flaws(best)[:2]:
            return YEAR_FIRST, False
        if flaws(YEAR_FIRST)[:2] == flaws(best)[:2] and days[YEAR_FIRST] != days[best]:
            return best, False
    return best, flaws(best)[0] < flaws(other)[0] or days[best] == days[other]


def unix_factor(value: float) -> float | None:
    """The seconds in a unit of a number that looks like a Unix time between 2001 and 2065."""
    return next((factor for factor in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 < value * factor < 3e9), None)

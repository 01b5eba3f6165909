"""What each column of a table is, going by its heading."""

import re
import unicodedata
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import pairwise

from implantlab.formats.errors import FormatError, listed, quoted
from implantlab.formats.table import dates
from implantlab.formats.table.layout import BLANK, CLOCK, NUMBER, TEXT, Layout, is_comment
from implantlab.formats.table.preamble import RATE
from implantlab.formats.table.write import NEEDS_GUARD
from implantlab.formats.units import COUNTS, UNSTATED, Unit, parse_unit, stated_unit


class Role(Enum):
    SIGNAL = auto()
    TIME = auto()
    COUNTER = auto()
    LABEL = auto()
    DURATION = auto()
    NOTE = auto()
    UNUSED = auto()


@dataclass(frozen=True, slots=True)
class Column:
    name: str
    role: Role
    unit: Unit = Unit(UNSTATED)  # noqa: RUF009
    is_clock: bool = False
    date_column: int | None = None
    """The column with the dates of these times of day."""
    is_trigger: bool = False
    """Whether it is a digital input, whose steps are events."""
    is_optional: bool = False
    """Whether it is left out if it is 0 throughout."""
    may_be_time: bool = False


_TIME = re.compile(
    r"(elapsed|relative|rel|total|test|corrected)?(t|times?|timestamps?|zeit|temps|tiempo|tempo|onset|elapsed|datetime)?"
)
_COUNTER = re.compile(r"(sample|scan|point|row|frame|record)?(s|index|idx|number|no|nr|num)?|pt|n|unnamed")
_LABEL = re.compile(
    r"(event|marker|annotation|comment|label)s?(id|channel|name|label|type|text|code|value)?\d*|trialtype"
)
_TRIGGER = re.compile(r"(trig(ger)?s?|ttl)\d*")
_DURATION = re.compile(r"(event)?duration")
_BARE_UNIT = re.compile(
    r"[pnuµμm][VA]|V|[uµμm]?s|(?i:(milli|micro|nano|pico)?(volts?|amp(ere)?s|sec(ond)?s?)|minutes)"
)
_BRACKETED = re.compile(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]")
# What R and MATLAB make of "I (nA)" as they read it, and then save: "I..nA." and "I_nA_".
_MANGLED = re.compile(r"(.*?[^._])[._]{1,2}([pnuµμm]?[VAs]|sec|min)[._]")
_CLOCK_WORD = re.compile(r"time|stamp|epoch|unix|posix|clock|utc|date")
_CURRENT = re.compile(r"(?i)curr|^<?i(we|ce|re|m|\d+|[_ ].*)?>?$")


def find_columns(layout: Layout) -> tuple[list[Column], list[list[str]]]:
    """The columns, and the rows that head them."""
    heading = [_with_brackets_closed(row, layout.separator) for row in _heading(layout)]
    width = max([len(layout.kinds), *(_filled(row) for row in heading[:1])])
    kinds = layout.kinds.ljust(width, BLANK)
    names, units = ([*row, *[""] * width][:width] for row in [*heading, [], []][:2])
    columns = [
        _column(name, unit_text, kind, at, layout)
        for at, (name, unit_text, kind) in enumerate(zip(names, units, kinds, strict=True))
    ]
    return _with_dates(columns, layout), heading


def unguarded(text: str) -> str:
    """Without the apostrophes that keep a spreadsheet from running the text."""
    return re.sub(rf"(^|;)'(?=\"*{NEEDS_GUARD.pattern})", r"\1", text)


def _filled(row: list[str]) -> int:
    return max((at + 1 for at, cell in enumerate(row) if cell), default=0)


def _heading(layout: Layout) -> list[list[str]]:
    """A row of names, and maybe one of units under it."""
    used = len(layout.kinds.rstrip(BLANK))
    rows = [row for row in layout.above if not all(re.fullmatch(r"[-=_ :]*", cell) for cell in row)]
    # Remarks may stand between the names and the first row; the names may be a remark themselves.
    plain = [row for row in rows if not is_comment(row) or row[0] in ("#", "%")]
    # Origin writes names, units and comments, the last with blanks.
    if (
        len(plain) > 2
        and len(plain[-3]) >= used
        and "" in plain[-1][:used]
        and _are_units(plain[-2], layout.kinds)
    ):
        return plain[-3:-1]
    for candidates in (plain, rows):
        fitting = [row for row in candidates[-2:] if _filled(row) >= max(1, used - 1) and len(row) >= used]
        if not fitting or fitting[-1] is not candidates[-1] or _is_setting(fitting[-1]):
            continue
        if len(fitting) == 2 and _are_units(fitting[1], layout.kinds) and not _is_setting(fitting[0]):
            return [_uncommented(fitting[0]), fitting[1]]
        is_alone = _filled(fitting[-1]) == 1 and _parse_heading(_uncommented(fitting[-1])[0])[2]
        if candidates is plain or used > 1 or is_alone:
            return [_uncommented(fitting[-1])]
    if len(plain) > 1 and len(plain[-2]) >= used and _are_units(plain[-1], layout.kinds):
        return plain[-2:]
    return []


def _with_brackets_closed(row: list[str], separator: str) -> list[str]:
    """An unquoted "EEG (uV, raw)" is one heading. Taken for two, it would shift all those after it."""
    cells: list[str] = []
    for cell in row:
        if cells and re.search(r"\([^()]*$", cells[-1]) and re.match(r"[^()]*\)", cell):
            cells[-1] += f"{separator} {cell}"
        else:
            cells.append(cell)
    return cells


def _uncommented(row: list[str]) -> list[str]:
    return [re.sub(r"^(#+|%+|//)\s*(?=\S)", "", row[0]), *row[1:]]


def _is_setting(row: list[str]) -> bool:
    """As "Gain = 100" or "Date:,2024-11-07", which are no names of columns."""
    return (
        bool(re.search(r"\w\s*=\s*[\d.+-]|:$|:\s+\d", row[0])) or RATE.search(" ".join(row)[:200]) is not None
    )


def _are_units(row: list[str], kinds: str) -> bool:
    cells = [
        cell.strip("()[]")
        for cell, kind in zip(row, kinds, strict=False)
        if cell.strip("-") and kind == NUMBER
    ]
    return bool(cells) and 2 * sum(parse_unit(cell) is not None for cell in cells) >= len(cells)


def _parse_heading(text: str) -> tuple[str, str, Unit | None]:
    """The name to show, the quantity alone, and the unit: "I (nA)", "I/nA", "I_nA", "I in nA" or "nA"."""
    text = re.sub(r"[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text[:400])
    text = re.sub(r"^'(.*)'$", r"\1", text)
    found = _BRACKETED.fullmatch(text) or _MANGLED.fullmatch(text)
    if found and (unit := parse_unit(found[2])):
        return found[1] or text, found[1], unit
    if (found := re.fullmatch(r"(.*?)\s*(/|,|_| in | )\s*([^/,_ ]+)", text)) and (
        unit := parse_unit(found[3])
    ):
        quantity, mark, spelled = found.groups()
        # "Channel A", "EEG C" and "ch_1" name no unit, and "mV/s" is no time.
        says_so = (
            re.search(r"(?i)curr|volt|potent|charge|time|duration|onset|^[iuvet]$", quantity)
            or mark == " in "
            or (spelled == "A" and _CURRENT.search(quantity))
        )
        is_ratio = mark == "/" and len(quantity) > 1 and parse_unit(quantity) is not None
        is_plain = (
            unit.symbol in ("V", "A", "s") and len(spelled) > 1 and spelled not in ("min", "MA", "MS", "PA")
        )
        if (
            spelled != "1"
            and not is_ratio
            and (says_so or mark == "/" or is_plain or spelled in ("V", "counts"))
        ):
            return text, quantity, unit
    # Not any unit will do: "Ns", "A" or "PA" alone is a name.
    if _BARE_UNIT.fullmatch(text):
        return text, "", parse_unit(text)
    return text, text, None


def _column(text: str, unit_text: str, kind: str, at: int, layout: Layout) -> Column:
    name, quantity, unit = _parse_heading(unguarded(text))
    # A column called "day" may as well say which day of a study the whole table is from.
    if re.fullmatch(r"(?i)days?|hours?", text) and all(a < b for a, b in pairwise(layout.numbers(at))):
        quantity, unit = "", parse_unit(text)
    if text == "A" and at and layout.above[-1][at - 1] == "s":
        unit = Unit("A")
    if (below := stated_unit(unit_text.strip("()[]"))).symbol:
        unit = below
    elif (
        unit is None
        and (found := _BRACKETED.fullmatch(name))
        and re.fullmatch(r"mmHg|g|bpm|ppm|pH|deg|N", found[2])
    ):
        name, unit = found[1], stated_unit(found[2])
    word = re.sub(r"[\W_]+", "", quantity).lower()
    if unit == Unit("C") and (word == "t" or "temp" in word):
        unit = Unit("degC")
    if unit == Unit("S") and word and _TIME.fullmatch(word):
        unit = Unit("s")
    if kind == TEXT and unit and unit.symbol in ("V", "A", "s"):
        # Its heading promises numbers, so what is wrong with them had better be told.
        kind = NUMBER
    column = Column(name or str(at), Role.UNUSED, unit or Unit(UNSTATED), kind == CLOCK)
    return _with_role(column, text, word, kind, at, layout)


def _with_role(column: Column, text: str, word: str, kind: str, at: int, layout: Layout) -> Column:
    unit = column.unit if column.unit.symbol else None
    in_seconds = column.unit.symbol == "s"
    if _LABEL.fullmatch(word) and not unit:
        return replace(column, role=Role.LABEL)
    if _DURATION.fullmatch(word) and (in_seconds or not unit):
        return replace(column, role=Role.DURATION, unit=unit or Unit("s"))
    if text == "note":
        return replace(column, role=Role.NOTE)
    if kind == CLOCK:
        return replace(column, role=Role.TIME, unit=Unit("s"))
    # An interval in milliseconds is a signal, unless it stands first.
    is_time = in_seconds and (_TIME.fullmatch(word) or "time" in word or NUMBER not in layout.kinds[:at])
    if kind == NUMBER and (is_time or (word and not unit and _TIME.fullmatch(word))):
        # BIDS fixes the unit of an event's onset.
        return replace(column, role=Role.TIME, unit=Unit("s") if text == "onset" else column.unit)
    if kind == NUMBER and word and not unit and _is_a_clock(word, layout.numbers(at)):
        return replace(column, role=Role.TIME)
    is_counted = column.unit.symbol in (UNSTATED, COUNTS) and bool(word or not at)
    if kind == NUMBER and is_counted and _COUNTER.fullmatch(word.rstrip("0")) and _counts_up(layout, at):
        return replace(column, role=Role.COUNTER)
    is_coded = kind == NUMBER and not unit and all(value.is_integer() for value in layout.numbers(at))
    if is_coded and _TRIGGER.fullmatch(word):
        return replace(column, role=Role.SIGNAL, is_trigger=True)
    # A named column that starts out empty may fill later.
    return replace(column, role=Role.SIGNAL) if kind == NUMBER or (kind == BLANK and text) else column


def _is_a_clock(word: str, values: list[float]) -> bool:
    """Whether numbers rise as times do, under a name such as "pc_time" or at the size of Unix times."""
    rises = len(values) > 2 and values[-1] > values[0]
    rises &= 10 * sum(after < before for before, after in pairwise(values)) < len(values)
    return rises and bool(_CLOCK_WORD.search(word) or word == "ts" or dates.unix_factor(values[0]))


def _counts_up(layout: Layout, at: int) -> bool:
    values = layout.numbers(at)[:50]
    steps = [after - before for before, after in pairwise(values)]
    is_whole = all(value.is_integer() for value in values)
    return len(layout.kinds) > 1 and is_whole and 2 * steps.count(1) > len(steps)


def _with_dates(columns: list[Column], layout: Layout) -> list[Column]:
    """Join a column of dates to the times of day beside it. Dates that all differ are times themselves."""
    texts = (at for at, kind in enumerate(layout.kinds) if kind == TEXT and columns[at].role is Role.UNUSED)
    dated = next((at for at in texts if all(map(dates.is_date, layout.cells(at)[:20]))), None)
    if dated is None:
        return columns
    for at, column in enumerate(columns):
        if column.is_clock and (dates.clock(layout.cells(at)[0]) or 0) <= dates.DAY_S:
            return [*columns[:at], replace(column, date_column=dated), *columns[at + 1 :]]
    if len(set(layout.cells(dated))) == len(layout.rows) > 1:
        columns[dated] = Column(columns[dated].name, Role.TIME, Unit("s"), True)
    return columns


def with_one_time(columns: list[Column], layout: Layout, wanted: str | None) -> list[Column]:
    """Of several times, prefer one with a unit, then one in plain numbers, then one called just time."""
    if wanted not in (None, "none", *(column.name for column in columns)):
        names = listed((column.name for column in columns), 32)
        raise FormatError(
            f"There is no column {quoted(wanted or '')} to take the times from. It has {names}."
        )

    def rank(at: int) -> tuple[bool, ...]:
        column = columns[at]
        word = re.sub(r"[\W_]+", "", _parse_heading(column.name)[1]).lower()
        is_unix = not column.is_clock and dates.unix_factor(layout.first_number(at)) is not None
        return column.unit.symbol != "s" and not is_unix, column.is_clock, is_unix, not _TIME.fullmatch(word)

    times = sorted((at for at, column in enumerate(columns) if column.role is Role.TIME), key=rank)
    named = next((at for at, column in enumerate(columns) if column.name == wanted), None)
    chosen = named if wanted else next(iter(times), None)
    return [
        replace(column, role=Role.TIME if at == chosen else Role.UNUSED, may_be_time=True)
        if at == chosen or at in times
        else column
        for at, column in enumerate(columns)
    ]

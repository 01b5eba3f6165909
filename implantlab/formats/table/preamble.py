"""What the lines above a table say of its rate, its unit and its start."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime

from implantlab.formats import limits
from implantlab.formats.errors import FormatError, listed, quoted
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.table import dates
from implantlab.formats.table.layout import Layout
from implantlab.formats.table.text import number
from implantlab.formats.tracks import Source
from implantlab.formats.units import parse_unit

_GROUPED = r"\d{1,3}(?:[ ,.'\u2019\xa0\u202f]\d{3})+(?:[.,]\d+)?"
_AMOUNT = rf"[\s:=,;\"]+({_GROUPED}|\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)(?!\d)[\s,;\"]*"
_HERTZ = r"([kM]?(?:Hz|S/s|Sa/s|sps)|samples?(?:/| per )s(?:ec(?:ond)?)?\b)"
_SECONDS = r"([muµμ]?s(?:ec(?:onds?)?)?\b)"
RATE = re.compile(
    rf"(?i)(?:sampl\w* ?_?(?:rate|freq\w*|at)|\bs?rate|\bfs|\bsfreq)"
    rf"[ _]*(?:[(\[]?{_HERTZ}[)\]]?)?{_AMOUNT}{_HERTZ}?"
)
_INTERVAL = re.compile(
    rf"(?i)(?:sampl\w* ?_?(?:interval|period)|\bdt)[ _]*(?:[(\[]?{_SECONDS}[)\]]?)?{_AMOUNT}{_SECONDS}?"
)
_NOT_SAMPLING = re.compile(r"(?i)stim\w*|pulse|burst|train|flicker|heart|resp\w*|breath\w*|firing|spike")
_UNIT = re.compile(
    r"(?i)\bunits?\b[\s:=,;\"]+(?:are |is )?(?:in )?([^\s,;\"]+?)\.?[\s,;\"]*$"
    r"|\b(?:data|values?|samples?|signals?|amplitudes?|channels?|eeg|emg|ecg)\b"
    r"[^=]*?(?:\bin |\()([^\s,;.()]+)"
)
_START = re.compile(rf"(?P<date>{dates.DATE})[ T,;\t]+(?P<time>{dates.TIME}(?:Z|[+-]\d\d:\d\d)?)")


def stated_rate_hz(layout: Layout, source: Source, recording: FileRecording) -> float | None:
    """A sampling rate or interval with its unit. Free text may be misread, so the user's rate wins."""
    stated = [
        found
        for pattern in (RATE, _INTERVAL)
        for line in _lines(layout)
        for found in pattern.finditer(line)
        if (found[1] or found[3]) and not (_is_vague(found) and _NOT_SAMPLING.fullmatch(_qualifier(found)))
    ]
    if not stated:
        return None
    found = min(stated, key=lambda each: (_is_vague(each), bool(_qualifier(each))))
    rate_hz, text = _rate_hz(found, layout), _spelled(found)
    if not (source.rate_hz or limits.MIN_RATE_HZ <= rate_hz <= limits.MAX_RATE_HZ):
        message = f"{quoted(text)} above the table is no possible rate. Give it in Hz."
        raise FormatError(message, missing=("rate_hz",))
    why = f"from {text!r} above the table"
    if others := [_spelled(each) for each in stated if abs(_rate_hz(each, layout) - rate_hz) > rate_hz / 100]:
        return recording.assume_rate(source, rate_hz, f"{why}, which also has {listed(others)}")
    is_doubtful = (_is_vague(found) and _qualifier(found)) or re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", found[2])
    return recording.assume_rate(source, rate_hz, why) if source.rate_hz or is_doubtful else rate_hz


def _is_vague(found: re.Match[str]) -> bool:
    """Whether it is just a rate, and does not say of what."""
    return found[0].lower().startswith("rate")


def _qualifier(found: re.Match[str]) -> str:
    """The word before it, as in "Frame rate"."""
    word = re.search(r"([^\W\d_]+)[ .-]{0,2}$", found.string[: found.start()])
    return word[1] if word else ""


def _spelled(found: re.Match[str]) -> str:
    return f"{_qualifier(found)} {found[0]}".strip()


def _rate_hz(found: re.Match[str], layout: Layout) -> float:
    unit = found[1] or found[3]
    if found.re is RATE:
        factor = 1e-3 if unit == "mHz" else {"k": 1e3, "m": 1e6}.get(unit[0].lower(), 1.0)
        return _amount(found[2], layout, is_plain=factor <= 1) * factor
    seconds = parse_unit(unit)
    amount = _amount(found[2], layout, is_plain=bool(seconds and seconds.factor < 1e-3))
    return float(f"{1 / (amount * seconds.factor):.12g}") if amount and seconds else 0.0


def _amount(text: str, layout: Layout, *, is_plain: bool) -> float:
    """In "1,000" the mark groups thousands, unless it is the decimal mark of the table below."""
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text):
        mark = text[-4]
        is_decimal = any(mark in cell for row in layout.rows for cell in row) and mark == layout.decimal
        is_decimal |= mark == "." == layout.decimal
        return float(text.replace(mark, "." if is_decimal or not is_plain else ""))
    return next((value for mark in ".," if (value := number(text, mark)) is not None), 0.0)


def stated_unit_text(layout: Layout, n_heading_rows: int) -> str | None:
    """The one unit of voltage or current that the lines give for all the values."""
    lines = _lines(layout)
    texts = [
        found[1] or found[2]
        for line in lines[: len(lines) - n_heading_rows]
        for found in _UNIT.finditer(line)
        # In "Stimulus amplitude (mA): 3" the unit is the setting's own.
        if not re.match(r"\)[\s:=,;\"]+[+-]?\.?\d[\d.,]*[\s,;\"]*$", line[found.end() :])
    ]
    units = {
        unit: text for text in texts if (unit := parse_unit(text)) and unit.symbol in "VA" and text != "a"
    }
    return next(iter(units.values())) if len(units) == 1 else None


def stated_start(lines: list[str], source: Source, recording: FileRecording) -> datetime | None:
    """The date and time that some lines give, on one line or under the keys `date` and `time`."""
    lines = [
        line[:300] for line in lines if not re.search(r"(?i)export|saved|print|modif|calib|\bend|stop", line)
    ]
    keyed = [
        next((found[1] for line in lines if (found := re.match(pattern, line))), "")
        for pattern in (
            rf"(?i)\W*(?:start )?date\W+(?:label\W+)?({dates.DATE})",
            r"(?i)\W*(?:start )?time\W+(?:label\W+)?(\d\d?:\d\d[\d:.]*(?: ?[AP]M)?)",
        )
    ]
    # Of several times, one that is called the start or the measurement's is the best.
    ranked = sorted(lines, key=lambda line: not re.search(r"(?i)start|measur|record", line))
    found = next(filter(None, map(_START.search, [*ranked, " ".join(keyed)])), None)
    if found is None:
        return None
    text, is_american = f"{found['date']} {found['time']}", lines[0].startswith("EC-Lab")
    seconds = dates.clock(text, date_order([text], source, recording, is_american=is_american))
    if seconds is None or seconds < dates.DAY_S:
        return None
    start = datetime.fromtimestamp(seconds, UTC)
    return start if dates.has_zone(text) else start.replace(tzinfo=None)


def date_order(
    texts: Iterable[str], source: Source, recording: FileRecording, *, is_american: bool = False
) -> str:
    if source.corrections.date_order:
        return source.corrections.date_order
    order, is_certain = dates.find_order(texts, is_american=is_american)
    if not is_certain:
        message = f"The dates can be read in two ways. They were read with the {order.replace('_', ' ')}."
        recording.assume("date_order", order if order in dates.ORDERS else "", message, dates.ORDERS)
    return order


def _lines(layout: Layout) -> list[str]:
    return [layout.separator.join(row)[:200] for row in layout.above]

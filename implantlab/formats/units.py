"""Units as files spell them, and as `Channel.unit` has them."""

import re
import unicodedata
from typing import NamedTuple

COUNTS = "counts"
# A channel whose file says nothing has this unit, until the user gives one or it becomes `COUNTS`.
UNSTATED = ""


class Unit(NamedTuple):
    """A value in the file times `factor` is in `symbol`."""

    symbol: str
    factor: float = 1.0


_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6}
_PREFIX_WORDS = {"femto": "f", "pico": "p", "nano": "n", "micro": "u", "milli": "m", "kilo": "k", "": ""}
_PREFIXED = ("V", "A", "W", "C", "F", "m", "s", "Hz", "Ohm", "M", "T", "S", "Pa")
_WORDS = {
    "V": "volt",
    "A": "amp ampere",
    "W": "watt",
    "C": "coulomb",
    "m": "meter metre",
    "s": "sec second",
    "Hz": "hertz hz",
    "Ohm": "ohm ω",
    "S": "siemen mho",
}
_SYMBOLS = {
    prefix + symbol: Unit(symbol, factor) for symbol in _PREFIXED for prefix, factor in _PREFIXES.items()
}
_ANY_CASE = {
    spelling + word + plural: Unit(symbol, _PREFIXES[prefix])
    for symbol, words in _WORDS.items()
    for word in words.split()
    for plural in ("", "s")
    for long, prefix in _PREFIX_WORDS.items()
    for spelling in ((long,) if prefix == "m" and symbol in ("Hz", "Ohm") else (long, prefix))
}
# Nobody records megavolts, so the case of these may be ignored.
_ANY_CASE |= {
    prefix + symbol.lower(): Unit(symbol, _PREFIXES[prefix])
    for symbol in "VAs"
    for prefix in ("p", "n", "u", "m")
}
_ANY_CASE |= {name: Unit("s", 60.0) for name in ("min", "mins", "minute", "minutes")}
_ANY_CASE |= {name: Unit("s", 3600.0) for name in ("h", "hr", "hrs", "hour", "hours")}
_ANY_CASE |= {name: Unit("s", 86400.0) for name in ("day", "days")}
_ANY_CASE |= {
    name: Unit(COUNTS) for name in ("counts", "count", "adc", "lsb", "bits", "boolean", "a.u.", "#")
}
_ANY_CASE |= {name: Unit("degC") for name in ("degc", "deg c", "°c", "celsius")}
_ANY_CASE |= {"1": Unit("1"), "%": Unit("1", 0.01), "v": Unit("V"), "ma.h": Unit("C", 3.6), "db": Unit("dB")}
_ANY_CASE |= {"mah": Unit("C", 3.6), "w.h": Unit("J", 3600.0), "dbm": Unit("dBm")}
_SYMBOLS |= {"MV": Unit("V", 1e-3), "MA": Unit("A", 1e-3), "MS": Unit("s", 1e-3), "J": Unit("J")}
_SYMBOLS |= {"d": Unit("s", 86400.0)}


def parse_unit(text: str) -> Unit | None:
    """None if the text is not a unit that is known here."""
    # A Shift-JIS or GBK mu that was read as Latin-1 or as Windows' Western code page.
    text = re.sub("[\x83\u0192]\xca|\xa6\xcc", "u", text[:64])
    # NFKC makes the micro sign a Greek mu. "Â" is what is left of UTF-8 that was once read as Latin-1.
    text = (
        unicodedata.normalize("NFKC", text[:64]).replace("Âμ", "u").replace("μ", "u").replace("\u039c", "u")
    )
    text = re.sub(r"^in |\s+vs\b.*", "", text.strip())
    text = re.sub(r"(?i)^([pnum]) ([VA])$", r"\1\2", text)  # As a tool that splits words leaves "uV".
    return _SYMBOLS.get(text) or _ANY_CASE.get(text.lower())


def stated_unit(text: str) -> Unit:
    """The unit in a field that is meant for one. An unknown one, such as "mmHg", is kept as written."""
    text = text.strip()
    if text.lower() in ("", "n/a", "na", "none", "unknown", "-", "?") and text != "nA":
        return Unit(UNSTATED)
    return parse_unit(text) or Unit(text[:32])


def written(unit: Unit) -> tuple[str, float]:
    """A unit's usual spelling, and the factor that the spelling does not cover."""
    return next(((text, 1.0) for text, each in _SYMBOLS.items() if each == unit), unit)


def prefixed(symbol: str, prefix: str) -> tuple[str, float]:
    """The unit's spelling with a prefix, and its size."""
    return prefix + symbol, _PREFIXES[prefix]


def customary(symbol: str) -> tuple[str, float]:
    """Microvolts and nanoamperes; anything else as it is."""
    return prefixed(symbol, {"V": "u", "A": "n"}.get(symbol, ""))

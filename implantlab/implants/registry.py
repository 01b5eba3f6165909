"""The implants that this installation has: the built-in ones, and those of other packages."""

import logging
import re
from collections.abc import Mapping
from functools import cache
from importlib.metadata import entry_points
from pkgutil import resolve_name

from implantlab.implants.implant import Implant
from implantlab.implants.telemetry import Telemetry

log = logging.getLogger(__name__)

BUILT_IN = {
    "multimodal": "implantlab.implants.multimodal:IMPLANT",
    "array16": "implantlab.implants.array16:IMPLANT",
    "winer7": "implantlab.implants.winer7:IMPLANT",
    "fm": "implantlab.implants.fm:IMPLANT",
}
IMPLANTS_GROUP = "implantlab.implants"
DRIVERS_GROUP = "implantlab.drivers"
_NAME = re.compile(r"[a-z0-9][a-z0-9_-]{0,31}")  # It is a rig's id, and begins the ids of private rigs.


@cache
def _registered() -> Mapping[str, str]:
    targets, installed = dict(BUILT_IN), entry_points()
    # An implant is loaded by its name as a driver is, and must not put a simulation in a real rig's place.
    drivers = installed.select(group=DRIVERS_GROUP).names
    for point in sorted(installed.select(group=IMPLANTS_GROUP), key=lambda point: point.name):
        if point.name in targets or point.name in drivers or not _NAME.fullmatch(point.name):
            log.warning(
                "The implant %r (%s) is left out. Give it a name that no other implant or driver has, "
                "of at most 32 lower-case letters, digits, - and _.",
                point.name,
                point.value,
            )
        else:
            targets[point.name] = point.value
    return targets


def implant_names() -> tuple[str, ...]:
    """Every implant's name, the built-in ones first. No implant is imported."""
    return tuple(_registered())


def find_implant(name: str) -> Implant:
    """The one place where a name becomes an implant. Raises `LookupError`."""
    if (target := BUILT_IN.get(name) or _registered().get(name)) is None:
        raise LookupError(f"There is no implant {name!r}. The implants are {', '.join(implant_names())}.")
    try:
        implant = resolve_name(target)
    except Exception as error:  # Importing someone else's package can fail in any way.
        raise LookupError(f"The implant {name!r} does not load: {error}. Reinstall its package.") from error
    if not isinstance(implant, Implant):
        raise LookupError(f"The implant {name!r} is registered as {target}, which is not an Implant.")
    return implant


@cache
def implants() -> Mapping[str, Implant]:
    """The implants that load, by name. One that does not load is logged, and leaves the others usable."""
    loaded = {}
    for name in implant_names():
        try:
            loaded[name] = find_implant(name)
        except LookupError as error:
            log.warning("%s", error)
    return loaded


def names_sending(*kinds: type[Telemetry]) -> tuple[str, ...]:
    """The implants that send any of these kinds of telemetry."""
    return tuple(name for name, implant in implants().items() if any(map(implant.sends, kinds)))


def names_with_bench_tests() -> tuple[str, ...]:
    return tuple(name for name, implant in implants().items() if implant.bench_tests is not None)

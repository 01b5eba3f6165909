"""Finding drivers, and the rigs that `lab.toml` declares."""

import tomllib
from collections.abc import Mapping
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from pydantic import Field

from implantlab.device import Driver
from implantlab.implants.described import is_chip_file
from implantlab.implants.registry import DRIVERS_GROUP, find_implant, implant_names
from implantlab.settings import Settings, validate
from server.alert_options import AlertOptions
from server.errors import Invalid
from server.sign_in_options import LtiOptions, OidcOptions

GROUP = DRIVERS_GROUP
MODELS = (*implant_names(), "pattern")
"""The simulated rigs of every lab, each named after its driver: the implants' twins and the test pattern."""
TWIN = "twin"
"""The driver of a chip that a file describes."""
COMBINED = "combined"
BUILT_IN = {
    TWIN: "sim_backend.chip.driver:TwinDriver",
    "intan": "hw_backend.intan:IntanDriver",
    "openephys": "hw_backend.openephys:OpenEphysDriver",
    "palmsens": "hw_backend.palmsens:PalmsensDriver",
    COMBINED: "hw_backend.combined:CombinedDriver",
}
"""The drivers that have no entry point."""
_WITH_CHIPS = ("serial", "nidaq")
RIG_ID = r"^[a-z0-9][a-z0-9_-]{0,47}$"


class DeclaredRig(Settings):
    id: str = Field(pattern=RIG_ID)
    driver: str
    name: str | None = Field(None, min_length=1, max_length=80)
    options: dict[str, Any] = Field(default_factory=dict)
    lsl_outlet: bool = False

    @property
    def names_code(self) -> bool:
        """Whether it, or a device of it, gives its driver as `module:Class`."""
        devices = self.options.get("devices") if self.driver == COMBINED else None
        drivers = (
            [each.get("driver") for each in devices if isinstance(each, dict)]
            if isinstance(devices, list)
            else []
        )
        return any(":" in str(driver) for driver in (self.driver, *drivers))


class LabFile(Settings):
    rigs: tuple[DeclaredRig, ...] = ()
    alerts: AlertOptions = AlertOptions()
    oidc: OidcOptions | None = None
    lti: tuple[LtiOptions, ...] = ()


def driver_names() -> list[str]:
    return sorted({*implant_names(), *BUILT_IN, *entry_points(group=GROUP).names})


def driver_class(name: str) -> type[Driver[Any]]:
    """`name` is an implant's, an entry point's, or `module:Class`. Raises `LookupError`."""
    name = BUILT_IN.get(name, name)
    implant = find_implant(name) if name in implant_names() else None
    if implant is None and ":" not in name and name not in (installed := entry_points(group=GROUP)).names:
        raise LookupError(
            f"No driver named {name!r} is installed. Install its package, "
            f"or use one of {', '.join(driver_names())}."
        )
    try:
        if implant is not None:
            return implant.load_twin()
        kind: type[Driver[Any]] = (EntryPoint(name, name, GROUP) if ":" in name else installed[name]).load()
    except Exception as error:  # Importing someone else's package can fail in any way.
        raise LookupError(f"The driver {name!r} does not load: {error}. Reinstall its package.") from error
    return kind


def load_driver(name: str, options: Mapping[str, Any]) -> Driver[Any]:
    """Raises `LookupError` as `driver_class` does, or `SettingError` for the options."""
    kind: Any = driver_class(name)
    checked = validate(kind.options_model, options)
    driver: Driver[Any] = kind(checked, load_driver) if name == COMBINED else kind(checked)
    return driver


def chip_text(driver: Driver[Any]) -> str | None:
    """The contents of the chip file of a twin or of a real rig, if it has one."""
    options = dict(driver.options)
    return options.get("text") if isinstance(driver, driver_class(TWIN)) else options.get("chip_text")


def _read_chip_files(driver: Any, options: Any, folder: Path) -> None:
    """Put the text of each chip file beside its name, so that no other process or host needs the file."""
    if not isinstance(options, dict):
        return
    if driver == COMBINED and isinstance(devices := options.get("devices"), list):
        for device in (each for each in devices if isinstance(each, dict)):
            _read_chip_files(device.get("driver"), device.get("options"), folder)
    key, text_key = ("file", "text") if driver == TWIN else ("chip", "chip_text")
    if isinstance(file := options.get(key), str) and (
        driver == TWIN or (driver in _WITH_CHIPS and is_chip_file(file))
    ):
        from sim_backend.chip.files import parse_chip, read_text

        if text_key not in options:
            options[text_key] = read_text(folder / Path(file).expanduser())
            parse_chip(options[text_key], file)


def read_lab_file(path: Path | None) -> LabFile:
    """Raises `Invalid`, naming the key at fault. A driver that is merely absent is no fault of the file."""
    if path is None:
        return LabFile()
    try:
        lab_file = validate(LabFile, tomllib.loads(path.read_text(encoding="utf-8-sig")))
        lab_file.alerts.check_urls()
    except OSError as error:
        raise Invalid(f"{path} cannot be read: {error.strerror}. Check the --config option.") from None
    except (ValueError, TypeError) as error:
        raise Invalid(f"{path}: {error}") from None

    # A built-in rig may be declared once, with its own driver, to give it a name or an outlet.
    taken = set(MODELS) - {rig.id for rig in lab_file.rigs if rig.id == rig.driver}
    for number, rig in enumerate(lab_file.rigs):
        if rig.id in taken:
            raise Invalid(f"{path}: rigs.{number}.id is {rig.id!r}, which another rig has. Choose another.")
        taken.add(rig.id)
        try:
            _read_chip_files(rig.driver, rig.options, path.parent)
            load_driver(rig.driver, rig.options)
        except ValueError as error:
            raise Invalid(f"{path}: in rigs.{number}.options (rig {rig.id!r}), {error}") from None
        except LookupError:
            continue
    return lab_file

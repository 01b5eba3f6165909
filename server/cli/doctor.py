"""`implantlab doctor`: the drivers and devices of this machine, with their lines for `lab.toml`."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer


def doctor(
    network: Annotated[
        bool, typer.Option("--network", help="Also look for devices on the network, such as LSL streams.")
    ] = False,
    ni_server: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT", help="List the cards of this NI gRPC device server, not the local ones."
        ),
    ] = None,
    config: Annotated[
        Path | None, typer.Option(envvar="IMPLANTLAB_CONFIG", help="Also check this lab.toml.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """List drivers and devices, and suggest their lab.toml lines. Exits with 1 if lab.toml is faulty."""
    from server.drivers import driver_names

    drivers = [_examine(name, network=network, ni_server=ni_server) for name in driver_names()]
    lab_file = None if config is None else _check_lab_file(config)
    if as_json:
        typer.echo(json.dumps({"drivers": drivers, "lab_file": lab_file}, indent=2))
    else:
        for line in _report(drivers, lab_file):
            # Names come from devices and from the network, and must not steer the terminal.
            typer.echo("".join(letter if letter.isprintable() else "?" for letter in line))
    if lab_file is not None and lab_file["problems"]:
        raise typer.Exit(1)


def _examine(name: str, *, network: bool, ni_server: str | None) -> dict[str, Any]:
    from implantlab.device import DeviceError
    from server.drivers import driver_class

    found: dict[str, Any] = {
        "name": name,
        "title": None,
        "simulated": False,
        "problem": None,
        "devices": [],
    }
    try:
        kind = driver_class(name)
    except LookupError as error:
        return found | {"problem": str(error)}
    try:
        found |= {"title": kind.title, "simulated": kind.simulated}
        asked = {"server": ni_server} if name == "nidaq" else {}
        for about, options in kind.discover(network=network, **asked) if hasattr(kind, "discover") else ():
            rig_id = f"{re.sub('[^a-z0-9]+', '-', name.lower())}-{len(found['devices']) + 1}"
            lines = _rig_lines(rig_id, name, options) if options else None
            found["devices"].append({"description": about, "lab_toml": lines})
    except DeviceError as error:
        found["problem"] = str(error)
    except Exception as error:  # Someone else's package can fail in any way, and the rest are still of use.
        found["problem"] = f"The driver fails: {error!r}. Reinstall its package."
    return found


def _check_lab_file(path: Path) -> dict[str, Any]:
    from implantlab.settings import SettingError
    from server.drivers import load_driver, read_lab_file
    from server.errors import Invalid

    try:
        rigs = read_lab_file(path).rigs
    except Invalid as error:
        return {"path": str(path), "rigs": [], "problems": [str(error)], "notes": []}
    problems, notes = [], []
    for rig in rigs:
        try:
            driver = load_driver(rig.driver, rig.options)
            driver.check(driver.settings_model(), lambda _: ())
        except LookupError as error:
            problems.append(f"Rig {rig.id}: {error}")
        except SettingError as error:
            notes.append(f"Rig {rig.id} will not start with its default settings: {error}")
    return {"path": str(path), "rigs": [rig.id for rig in rigs], "problems": problems, "notes": notes}


def _report(drivers: list[dict[str, Any]], lab_file: dict[str, Any] | None) -> Iterator[str]:
    yield f"Simulated: {', '.join(driver['name'] for driver in drivers if driver['simulated'])}"
    for driver in (driver for driver in drivers if not driver["simulated"]):
        yield ""
        yield driver["name"] + (f": {driver['title']}" if driver["title"] else "")
        for device in driver["devices"]:
            yield f"  {device['description']}"
            yield from (f"      {line}" for line in (device["lab_toml"] or "").splitlines())
        if driver["problem"] or not driver["devices"]:
            yield f"  {driver['problem'] or 'No device found.'}"
    if lab_file is not None:
        yield ""
        verdict = (
            "is faulty" if lab_file["problems"] else f"declares {', '.join(lab_file['rigs']) or 'no rigs'}"
        )
        yield f"{lab_file['path']} {verdict}."
        yield from (f"  {line}" for line in (*lab_file["problems"], *lab_file["notes"]))


def _rig_lines(rig_id: str, driver: str, options: Mapping[str, Any]) -> str:
    return f"[[rigs]]\nid = {_toml(rig_id)}\ndriver = {_toml(driver)}\noptions = {_toml(options)}\n"


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_toml(member)}" for key, member in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str):
        # JSON's surrogate pairs are not TOML.
        plain = (c if c.isprintable() and c not in '"\\' else _escaped(c) for c in value)
        return f'"{"".join(plain)}"'
    return json.dumps(value)


def _escaped(letter: str) -> str:
    return "\\" + letter if letter in '"\\' else f"\\U{ord(letter):08X}"

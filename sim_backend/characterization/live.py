"""The bench tests on a lab's rig, real or simulated, as runs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from implantlab.client import Client
from implantlab.implants.registry import implants
from implantlab.settings import SettingError, validate
from sim_backend.characterization import any_chip, run_suite
from sim_backend.characterization.any_chip import Readings, SetUp
from sim_backend.characterization.probe import Probe, load_twin
from sim_backend.characterization.results import Report, Suite


def characterize_rig(
    lab: Client,
    rig_id: str,
    *,
    ask: Callable[[str], None],
    twin: str | None = None,
    current_ua: float | None = None,
    seed: int = 0,
) -> Report:
    """`ask` shows an instruction, and returns once it is carried out. `twin` is an implant or a chip file."""
    rig = lab.rig(rig_id)
    info, streams = rig.info(), rig.streams
    if not streams:
        raise ValueError(f"The rig {rig_id!r} tells its streams only when it runs. Start it, and try again.")
    plan = any_chip.set_ups(next(iter(streams.values())))
    twin = twin or _implant_of(info)
    probe = _twin_probe(twin, info["settings"], seed) if twin else None

    has_generator = info["simulated"] and "source" in info["settings"]
    readings: list[Mapping[str, Any]] = []
    for part in [plan] if has_generator else [[set_up] for set_up in plan]:
        if not has_generator:
            ask(part[0].instruction)
        steps = [step for set_up in part for step in set_up.steps(set_source=has_generator)]
        protocol = {"name": "Bench tests", "steps": steps} | (
            {"pace": "fast", "seed": seed} if has_generator else {}
        )
        readings += _complete(part, lab.run(protocol, rig=rig_id).results)

    columns: dict[str, Readings] = {"This rig": readings}
    if probe:
        columns["Its twin"] = any_chip.read_twin(probe, plan)
    about = "A simulated rig" if info["simulated"] else "A real rig"
    about += f", beside the twin {twin} and the four papers" if twin else ", beside the four papers"
    tests = {"The whole channel": lambda _: any_chip.comparison(plan, columns, current_ua)}
    return run_suite(rig_id, Suite(info["name"], about, tests, given=()), seed=seed)


def _implant_of(info: Mapping[str, Any]) -> str | None:
    """A real rig does not name its chip, but has that chip's settings."""
    if info["model"] in implants():
        return str(info["model"])
    for name, implant in implants().items():
        try:
            if validate(implant.settings, info["settings"]).model_dump(mode="json") == info["settings"]:
                return name
        except SettingError:
            continue
    return None


def _twin_probe(twin: str, settings: Mapping[str, Any], seed: int) -> Probe | None:
    """With the rig's settings, where the twin has them."""
    driver = load_twin(twin)
    defaults = driver.settings_model().model_dump()
    if "source" not in defaults:
        return None
    groups = [group for group in ("potential", "chemical", "link") if group in settings and group in defaults]
    shared: dict[str, Any] = {
        group: {k: v for k, v in settings[group].items() if k in defaults[group]} for group in groups
    }
    try:
        return Probe(driver, seed, **shared)
    except SettingError as error:
        raise ValueError(f"The twin {twin} cannot be set as the rig is: {error}") from None


def _complete(plan: Sequence[SetUp], rows: Readings) -> Readings:
    for set_up, row in zip(plan, rows, strict=True):
        if any(row[name] is None for name in set_up.values):
            raise ValueError(f'The step "{set_up.instruction}" could not be measured. {row["note"]}')
    return rows

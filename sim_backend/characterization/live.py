"""The bench tests on a lab's rig, real or simulated, as runs."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from implantlab.analysis import AnalysisError
from implantlab.client import Client, Run
from implantlab.device import Driver, Figure
from implantlab.implants.registry import implants
from implantlab.settings import SettingError, validate
from sim_backend.characterization import any_chip, run_suite
from sim_backend.characterization.any_chip import Readings, SetUp, Tone
from sim_backend.characterization.probe import Probe, load_twin
from sim_backend.characterization.results import Report, Suite
from sim_backend.chip.driver import TwinDriver, TwinOptions


def characterize_rig(
    lab: Client,
    rig_id: str,
    *,
    ask: Callable[[str], None],
    say: Callable[[str], None] = lambda _: None,
    twin: str | None = None,
    tone: Tone = Tone(),  # noqa: B008
    current_ua: float | None = None,
    seed: int = 0,
) -> Report:
    """`ask` shows an instruction, and returns once it is carried out. `say` shows progress.

    `twin` is an implant or a chip file. By default it is the rig's own.
    """
    rig = lab.rig(rig_id)
    info, streams = rig.info(), rig.streams
    if not streams:
        raise ValueError(f"The rig {rig_id!r} tells its streams only when it runs. Start it, and try again.")
    plan = any_chip.set_ups(next(iter(streams.values())), [Figure(**f) for f in info["figures"]], tone)
    driver: Driver[Any] | None
    if twin is None and (text := rig.chip_file()) is not None:
        driver = TwinDriver(TwinOptions(file="The rig's chip file", text=text))
        twin = driver.title
    else:
        twin = twin or _implant_of(info)
        driver = load_twin(twin) if twin else None
    probe = driver and _twin_probe(driver, info["settings"], seed)

    def start(part: Sequence[SetUp], **more: Any) -> Run:
        steps = [step for set_up in part for step in set_up.steps(set_source=has_generator)]
        return lab.run({"name": "Bench tests", "steps": steps, **more}, rig=rig_id, wait=False)

    def show(who: str, set_up: SetUp) -> None:
        say(f"{who} {plan.index(set_up) + 1}/{len(plan)}: {set_up.instruction}")

    has_generator = info["simulated"] and "source" in info["settings"]
    # A simulated rig runs in the lab while its twin runs here.
    run = start(plan, pace="fast", seed=seed) if has_generator else None
    readings: list[Mapping[str, Any]] = []
    for number, set_up in enumerate([] if run else plan, 1):
        ask(set_up.instruction)
        say(f"This rig {number}/{len(plan)}: measuring for {set_up.settle_s + set_up.duration_s:.0f} s")
        readings += _complete([set_up], start([set_up]).wait().results)
    columns: dict[str, Readings] = {"This rig": readings}
    if probe:
        try:
            columns["Its twin"] = any_chip.read_twin(probe, plan, partial(show, "Its twin"))
        except AnalysisError as error:
            say(f"The twin could not be measured, and is left out. {error}")
    if run:
        say(f"This rig: waiting for the run {run.id}")
        readings += _complete(plan, run.wait().results)

    about = "A simulated rig" if info["simulated"] else "A real rig"
    about += (
        f", beside the twin {twin} and the four papers"
        if "Its twin" in columns
        else ", beside the four papers"
    )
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


def _twin_probe(driver: Driver[Any], settings: Mapping[str, Any], seed: int) -> Probe | None:
    """With the rig's settings, where the twin has them."""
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
        raise ValueError(f"The twin {driver.title} cannot be set as the rig is: {error}") from None


def _complete(plan: Sequence[SetUp], rows: Readings) -> Readings:
    for set_up, row in zip(plan, rows, strict=True):
        if any(row[name] is None for name in set_up.values):
            raise ValueError(f'The step "{set_up.instruction}" could not be measured. {row["note"]}')
    return rows

"""From a `Start` order to a running rig, with its rules or its run."""

from collections.abc import Callable
from typing import Any

from implantlab.analysis.conditioning import filters, load_filters
from implantlab.device import Driver, Files
from implantlab.protocol.parsing import parse
from implantlab.protocol.planning import plan
from implantlab.settings import validate
from server.worker import messages as m
from server.worker.acquisition import Acquisition
from server.worker.runner import Runner


def open_rig(
    order: m.Start,
    driver: Driver[Any],
    *,
    files: Files,
    clock: Callable[[], float],
    send: Callable[[bytes, bool], None],
    report: Callable[[m.Report], None],
) -> tuple[Acquisition, Runner | None]:
    """All that is slow is done before the device opens, and so costs it no sample."""
    if order.run is not None:
        parsed = parse(order.run.protocol)
        planned = plan(parsed, driver, validate(driver.settings_model, order.settings), lambda _: None)
        order = order.model_copy(update={"settings": planned.settings.model_dump(mode="json")})
    if any(map(filters, order.rules)) or (order.run is not None and planned.needs_scipy):
        load_filters()
    acquisition = Acquisition(order, driver, files=files, clock=clock, send=send, report=report)
    try:
        if order.rules:
            acquisition.set_rules(order.rules)
        if order.record is not None:
            acquisition.record(order.record)
    except Exception:
        acquisition.close()
        raise
    if order.run is None:
        return acquisition, None
    options: dict[str, Any] = {"simulated": driver.simulated, "clock": clock, "report": report}
    return acquisition, Runner(order.run.id, parsed, planned, acquisition, **options)

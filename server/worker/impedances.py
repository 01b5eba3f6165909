"""From a device's event to the report that the lab stores."""

from pydantic import ValidationError

from implantlab.implants.impedance import IMPEDANCE, NOT_MEASURED
from implantlab.signals import Event
from server.worker.messages import Measured


def measured(event: Event, *, simulated: bool) -> Measured | None:
    if event.kind != "device" or event.label not in (IMPEDANCE, NOT_MEASURED):
        return None
    if event.label == NOT_MEASURED:
        return Measured(problem=str(event.data.get("reason"))[:1000])
    try:
        return Measured.model_validate({"simulated": simulated} | event.data)
    except ValidationError:
        return Measured(problem="The device gave values that are no numbers.")

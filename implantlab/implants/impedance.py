"""The `measure_impedance` action, which twins and real rigs take alike, and its result."""

from collections.abc import Iterable

from pydantic import ConfigDict

from implantlab.settings import Settings, setting
from implantlab.signals import Event

IMPEDANCE = "impedance"
NOT_MEASURED = "impedance could not be measured"
"""The label of the event that has the `reason`."""


class MeasureImpedance(Settings):
    """Measure each electrode's impedance. A real rig stops sampling meanwhile."""

    model_config = ConfigDict(title="Measure impedance")

    frequency_hz: float = setting(
        1000, title="Frequency", description="Of the test current.", unit="Hz", ge=10, le=7500
    )


def impedance_event(time_s: float, frequency_hz: float, values: Iterable[tuple[str, float, float]]) -> Event:
    """`values` are each channel's name, magnitude in ohms and phase in degrees."""
    channels = [{"channel": name, "impedance_ohm": ohm, "phase_deg": phase} for name, ohm, phase in values]
    return Event(time_s, IMPEDANCE, "device", data={"frequency_hz": frequency_hz, "channels": channels})

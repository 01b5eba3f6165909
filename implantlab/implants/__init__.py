"""The implants as their users see them: settings, derived figures and receivers.

Nothing here simulates. A receiver turns telemetry into a `Timeline`'s samples and gaps, and does not
know whether the telemetry came from a twin or from a real chip.
"""

from implantlab.implants.implant import ChipSettings, Implant
from implantlab.implants.telemetry import AnalogTelemetry, BareTelemetry, FramedTelemetry, PulseTelemetry

__all__ = ["AnalogTelemetry", "BareTelemetry", "ChipSettings", "FramedTelemetry", "Implant", "PulseTelemetry"]

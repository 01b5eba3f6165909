"""What sets one specimen of a twin apart from the published one, where that is for its user to measure.

Traits are no settings. They reach a twin through its driver's options, which the lab never shows or records,
so nothing that is derived from settings can give them away.
"""

from dataclasses import replace
from typing import Any

from implantlab.device import Figure
from implantlab.settings import Settings, setting
from implantlab.signals import Event

_DELTA_SIGMA = ("multimodal", "array16")
_WITH_A_BRAIN = ("multimodal", "array16", "winer7", "fm")


def _trait(title: str, description: str, unit: str, low: float, high: float) -> Any:
    return setting(None, title=title, description=description, unit=unit, ge=low, le=high)


class Traits(Settings):
    """A trait that is null has its published value."""

    thermal_noise: float | None = _trait(
        "Thermal noise", "The amplifier's white noise, over the published chip's.", "×", 0.1, 100
    )
    flicker_noise: float | None = _trait(
        "Flicker noise", "The amplifier's 1/f noise, over the published chip's.", "×", 0.1, 100
    )
    gain_error_percent: float | None = _trait(
        "Gain error", "How far the amplifier's gain is above the one that the receiver assumes.", "%", -50, 50
    )
    reader_current: float | None = _trait(
        "Reader's current", "In the reader's coil, over the published link's.", "×", 0.3, 5
    )
    sensitivity_pa_per_um: float | None = _trait(
        "Fibre's sensitivity", "On the plateau, whatever the analyte.", "pA/µM", 1, 10_000
    )
    sample_um: float | None = _trait(
        "Unknown sample", "What the action add_sample adds to the beaker.", "µM", 0.01, 1000
    )
    alpha_hz: float | None = _trait("Alpha's frequency", "The subject's own.", "Hz", 6, 15)
    alpha_uv: float | None = _trait(
        "Alpha's size", "Its rms at the first input, with the eyes closed.", "µV", 1, 300
    )
    focus: int | None = _trait("Seizures' focus", "The input at which they are largest.", "", 0, 7)
    threshold_ua: float | None = _trait(
        "Threshold", "Pulses of 100 µs at the focus end a seizure from this current on.", "µA", 10, 2000
    )

    @property
    def given(self) -> set[str]:
        return {name for name, value in self if value is not None}

    def still_holds(self, figure: Figure) -> bool:
        """Figures follow from the settings and the published values, so a trait makes some of them false."""
        return not any((figure.stage, figure.name) in _SPOILED.get(name, ()) for name in self.given)


PUBLISHED = Traits()

MODELS_OF = {
    "thermal_noise": _DELTA_SIGMA,
    "flicker_noise": _DELTA_SIGMA,
    "gain_error_percent": _DELTA_SIGMA,
    "reader_current": _DELTA_SIGMA,
    "sensitivity_pa_per_um": ("multimodal",),
    "sample_um": ("multimodal",),
    "alpha_hz": _WITH_A_BRAIN,
    "alpha_uv": _WITH_A_BRAIN,
    "focus": ("winer7",),
    "threshold_ua": ("winer7",),
}
"""The twins that have each trait."""

_SPOILED = {
    "thermal_noise": [("Amplifier", "Noise")],
    "flicker_noise": [("Amplifier", "Noise")],
    "gain_error_percent": [("Amplifier", "Gain")],
    "reader_current": [("Power", "Supply"), ("Power", "Clamp heat"), ("Power", "Lost in the coil")],
    "sensitivity_pa_per_um": [("Potentiostat", "Current for 1 µM")],
}


def without_ground_truth(events: list[Event]) -> list[Event]:
    """What a real bench would know: its instruments' events, and when its own stimulator ran."""
    kept = []
    for event in events:
        if event.kind != "truth" or event.label == "stimulus stopped":
            kept.append(event)
        elif event.label == "stimulus":
            data = {key: value for key, value in event.data.items() if key != "chance_of_ending_seizure"}
            kept.append(replace(event, data=data))
    return kept

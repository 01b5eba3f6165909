"""What can be done to a simulated bench. Each model's title labels its button."""

from pydantic import ConfigDict

from implantlab.implants.impedance import MeasureImpedance
from implantlab.settings import Settings, setting


class CloseEyes(Settings):
    """The subject closes their eyes, and alpha rises."""

    model_config = ConfigDict(title="Close eyes")


class OpenEyes(Settings):
    """The subject opens their eyes, and alpha falls."""

    model_config = ConfigDict(title="Open eyes")


class InduceSeizure(Settings):
    """Start a seizure now."""

    model_config = ConfigDict(title="Induce a seizure")

    duration_s: float = setting(
        30, title="Duration", description="Unless stimulation ends it sooner.", unit="s", ge=1, le=600
    )


class CardiacArrest(Settings):
    """Stop the heart. The EEG falls silent, and transmitters then build up in the tissue."""

    model_config = ConfigDict(title="Cardiac arrest")


class Resuscitate(Settings):
    """Restart the heart. Uptake resumes, and the EEG returns in bursts."""

    model_config = ConfigDict(title="Resuscitate")


class AddBolus(Settings):
    """Add analyte to the beaker."""

    model_config = ConfigDict(title="Add a bolus")

    concentration_um: float = setting(
        1, title="Concentration", description="The rise once it has mixed.", unit="µM", gt=0, le=1000
    )


class AddSample(Settings):
    """Add a dose of the sample whose concentration is unknown."""

    model_config = ConfigDict(title="Add the unknown sample")


class FlushBeaker(Settings):
    """Replace the beaker's contents with fresh saline."""

    model_config = ConfigDict(title="Flush the beaker")


class EvokeRelease(Settings):
    """Stimulate the pathway that leads to the fibre. Each pulse releases analyte and evokes a potential."""

    model_config = ConfigDict(title="Evoke release")

    pulses: int = setting(24, title="Pulses", description="In the train.", ge=1, le=600)
    frequency_hz: float = setting(
        60, title="Frequency", description="Of the pulses.", unit="Hz", ge=1, le=200
    )


BRAIN_ACTIONS: dict[str, type[Settings]] = {
    "close_eyes": CloseEyes,
    "open_eyes": OpenEyes,
    "induce_seizure": InduceSeizure,
    "cardiac_arrest": CardiacArrest,
    "resuscitate": Resuscitate,
    "measure_impedance": MeasureImpedance,
}
CHEMISTRY_ACTIONS: dict[str, type[Settings]] = {
    "add_bolus": AddBolus,
    "flush_beaker": FlushBeaker,
    "evoke_release": EvokeRelease,
}

"""The `stimulate` action, which a twin and a real rig take alike, and the charge that it passes."""

import math

from pydantic import ConfigDict

from implantlab.device import ActionError, Figure
from implantlab.implants.electrodes import Electrode
from implantlab.settings import Settings, setting


class Stimulate(Settings):
    """Pass biphasic current pulses beside the recording electrodes."""

    model_config = ConfigDict(title="Stimulate")

    current_ua: float = setting(840, title="Current", description="Of each phase.", unit="µA", gt=0, le=2000)
    phase_us: float = setting(100, title="Phase", description="Each one's length.", unit="µs", ge=50, le=500)
    pulses: int = setting(1, title="Pulses", description="In the train.", ge=1, le=1000)
    frequency_hz: float = setting(
        130, title="Frequency", description="Of the pulses.", unit="Hz", ge=1, le=500
    )
    electrode: int = setting(
        0, title="Electrode", description="The one that passes the current.", ge=0, le=1023
    )


def dose(train: Stimulate, electrode: Electrode | None) -> dict[str, float]:
    """The charge of each phase. With an electrode, also its density, Shannon's k and the peak voltage."""
    found = {"charge_nc": train.current_ua * train.phase_us / 1e3}
    if electrode is not None:
        charge_uc = found["charge_nc"] / 1e3
        density = charge_uc / (electrode.area_um2 * 1e-8)
        resistive_v = train.current_ua * 1e-6 * electrode.resistance_ohm
        found["charge_density_uc_per_cm2"] = density
        found["shannon_k"] = 2 * math.log10(max(charge_uc, 1e-100)) - math.log10(electrode.area_um2 * 1e-8)
        found["electrode_v"] = resistive_v + charge_uc * 1e-6 / electrode.capacitance_f
    return found


def stimulating_figures(electrode: Electrode) -> list[Figure]:
    reversible = Figure("Electrodes", "Reversible charge", electrode.reversible_uc_per_cm2, "µC/cm²")
    return [*electrode.figures(), reversible]


class ChargeLimits(Settings):
    """What `lab.toml` lets each phase pass."""

    max_charge_nc: float | None = setting(None, title="Charge", description="Of each phase.", unit="nC", gt=0)
    max_charge_density_uc_per_cm2: float | None = setting(
        None, title="Charge density", description="Of each phase.", unit="µC/cm²", gt=0
    )
    max_shannon_k: float | None = setting(
        None, title="Shannon's k", description="The logarithm of charge in µC times density in µC/cm²."
    )

    def check_dose(self, train: Stimulate, electrode: Electrode | None) -> None:
        for name, value in dose(train, electrode).items():
            check_limit(name, value, getattr(self, f"max_{name}", None))


def check_limit(name: str, value: float, limit: float | None) -> None:
    if limit is not None and value > limit and not math.isclose(value, limit, rel_tol=1e-12):
        raise ActionError(
            f"{name} is {value:g}, but this rig allows at most {limit:g}. Ask for less, or have "
            f"stimulator.max_{name} raised in lab.toml."
        )


def check_electrode(train: Stimulate, electrodes: int) -> None:
    if train.electrode >= electrodes:
        wired = f"electrodes 0 to {electrodes - 1}" if electrodes > 1 else "only electrode 0"
        raise ActionError(
            f"electrode is {train.electrode}, but the stimulator is wired to {wired}. Choose from those."
        )

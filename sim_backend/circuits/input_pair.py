"""The ΔΣ chips' input transistors, whose transconductance sets the amplifier's bandwidth."""

import math

from implantlab.physics import ROOM_K, thermal_voltage_v

# From Mollazadeh et al. 2008, section II.
INPUT_F = 20e-12
_FEEDBACK_F = 200e-15
_COMPENSATION_F = 15e-12
_WIDTH_OVER_LENGTH = 216 / 1.8
# Calibrated to 140 Hz at the lowest bias, where the pair is in weak inversion.
_GATE_COUPLING = 0.685
# Assumed: the mobility times the oxide's capacitance, as is usual for PMOS in a 0.5 µm process.
_PROCESS_A_PER_V2 = 37e-6


def lowpass_hz(bias_a: float) -> float:
    """The unity-gain frequency over the closed-loop gain. The pair leaves weak inversion at a high bias."""
    thermal_v, drain_a = thermal_voltage_v(ROOM_K), bias_a / 2
    specific_a = 2 * _PROCESS_A_PER_V2 * _WIDTH_OVER_LENGTH * thermal_v**2 / _GATE_COUPLING
    weak_s = _GATE_COUPLING * drain_a / thermal_v
    transconductance_s = weak_s * 2 / (1 + math.sqrt(1 + 4 * drain_a / specific_a))
    return transconductance_s / (2 * math.pi * _COMPENSATION_F * INPUT_F / _FEEDBACK_F)

"""Constants of nature, exact in the SI, for code that must not wait for SciPy."""

BOLTZMANN_J_PER_K = 1.380649e-23
_ELEMENTARY_CHARGE_C = 1.602176634e-19
ROOM_K = 300.0


def thermal_voltage_v(temperature_k: float) -> float:
    return BOLTZMANN_J_PER_K * temperature_k / _ELEMENTARY_CHARGE_C

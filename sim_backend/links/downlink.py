"""WINeR-7's ASK downlink: the cage keys its field, and the headstage reads its settings from the envelope.

The paper names the demodulator and the 32-bit register, and gives no figure for either.
"""

import numpy as np

REGISTER_BITS = 32

# Assumed: the step in the coil's envelope that trips the demodulator's comparator, and the noise on a step.
_HYSTERESIS_V = 0.1
_NOISE_V = 5e-3


def margin(field_v: float, depth_percent: float) -> float:
    """The envelope's step over the least that the demodulator sees. `field_v` is the coil's open voltage."""
    return field_v * depth_percent / 100 / _HYSTERESIS_V


def arrives(margin: float, rng: np.random.Generator) -> bool:
    """Each bit is a step up or down, so one that is missed leaves a short word, which is not loaded."""
    steps = margin + _NOISE_V / _HYSTERESIS_V * rng.standard_normal(REGISTER_BITS)
    return bool(steps.min() > 1)

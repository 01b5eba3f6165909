"""The twin of `array16`: sixteen amplifiers and converters that are not quite alike."""

import numpy as np

from implantlab.implants.array16 import INPUTS, ArrayPotential
from sim_backend.circuits.amplifier import AmplifierDesign
from sim_backend.circuits.channels import PotentialPath, amplifier_design, converter_design
from sim_backend.circuits.converter import OffsetPump
from sim_backend.circuits.input_pair import INPUT_F
from sim_backend.links.inductive import ARRAY16_READER, Reach
from sim_backend.readout import ReadoutTwin, Register
from sim_backend.seeds import die
from sim_backend.settings import Array16Settings

# Calibrated to a THD of 0.5% at 1 mV, a mismatch under 5% and crosstalk under -55 dB.
_LINEAR_RANGE = 3.62
_GAIN_SPREAD = 0.044
_MISMATCH = tuple(
    (1 + _GAIN_SPREAD * die("array16 gains").permutation(np.linspace(-0.5, 0.5, INPUTS))).tolist()
)
_CROSSTALK = 10 ** (-56.5 / 20)

# Assumed, and referred to the electrode.
_OFFSET_RMS_V = 15e-6
_OFFSETS_V = die("array16 offsets").normal(0, _OFFSET_RMS_V, INPUTS)
_PUMP_STEP_V = 0.25e-6
_PUMP_INTERVAL_S = 0.125


def array_amplifier(settings: ArrayPotential) -> AmplifierDesign:
    return amplifier_design(
        settings, highpass_hz=settings.highpass_hz, mismatch=_MISMATCH, crosstalk=_CROSSTALK
    )


class Array16Twin(ReadoutTwin[Array16Settings]):
    inputs = INPUTS
    reach = Reach(40, 0)
    _reader = ARRAY16_READER

    def _build(self) -> None:
        self._path = PotentialPath(self._electrodes, self._seed)
        super()._build()

    def _plug_sources(self) -> None:
        settings = self.settings
        self._electrodes.plug(
            settings.source, settings.electrodes, input_f=INPUT_F, read_out=settings.potential.channels
        )

    def _begin(self, name: str, start_s: float) -> Register:
        potential = self.settings.potential
        stream = potential.stream([0])
        lsb_v = stream.channels[0].scale
        self._pump = OffsetPump(
            _OFFSETS_V / lsb_v,
            step=_PUMP_STEP_V / lsb_v,
            interval=max(round(_PUMP_INTERVAL_S * stream.rate_hz), 1),
            enabled=potential.offset_cancellation,
        )
        self._path.begin(converter_design(potential, linear_range=_LINEAR_RANGE), start_s, pump=self._pump)
        return Register(self._path, INPUTS, potential.channels)

    def _tune(self) -> None:
        self._path.tune(self._in_place(array_amplifier(self.settings.potential)))
        self._pump.enable(self.settings.potential.offset_cancellation)

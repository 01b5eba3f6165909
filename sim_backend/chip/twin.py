"""The twin of a chip from a file."""

import math
from typing import Any

import numpy as np

from sim_backend.chip.description import Chip
from sim_backend.chip.settings import FileChipSettings
from sim_backend.circuits.amplifier import AmplifierDesign
from sim_backend.circuits.channels import ConverterDesign, PotentialPath
from sim_backend.readout import ReadoutTwin, Register
from sim_backend.seeds import die

_LINEAR = 1000  # a limit this many full scales away bends nothing


def chip_amplifier(chip: Chip) -> AmplifierDesign:
    table = chip.amplifier
    spread = np.linspace(-0.5, 0.5, chip.channels) * (chip.channels > 1) * table.mismatch_percent / 100
    return AmplifierDesign(
        gains=tuple((table.gain * (1 + die("file chip gains").permutation(spread))).tolist()),
        highpass_hz=table.highpass_hz,
        lowpass_hz=table.lowpass_hz,
        white_v2_per_hz=table.white_v2_per_hz,
        flicker_v2=table.white_v2_per_hz * table.flicker_corner_hz,
        swing_v=table.swing_v or _LINEAR * chip.converter.range_v,
        cmrr_db=table.cmrr_db,
        psrr_db=table.psrr_db,
        crosstalk=0.0 if table.crosstalk_db is None else 10 ** (table.crosstalk_db / 20),
    )


class FileChipTwin(ReadoutTwin[FileChipSettings]):
    _widening = "Raise converter.range_v in the chip's file, or lower its gain"

    def __init__(self, settings: FileChipSettings, **options: Any) -> None:
        self.inputs = settings.inputs
        super().__init__(settings, **options)

    def _build(self) -> None:
        self._path = PotentialPath(self._electrodes, self._seed)
        super()._build()

    def configure(self, settings: FileChipSettings) -> None:
        self._reader = settings.link.reader
        super().configure(settings)

    def _plug_sources(self) -> None:
        settings, input_f = self.settings, self.settings.chip.amplifier.input_pf * 1e-12
        self._electrodes.plug(
            settings.source, settings.electrodes, input_f=input_f, read_out=settings.potential.channels
        )

    def _begin(self, name: str, start_s: float) -> Register:
        table = self.settings.chip.converter
        # The clock only paces the simulation. Near 1 MHz it is as fine as that of the other twins.
        clocks = 1 << max(8, math.ceil(math.log2(1e6 / table.rate_hz)))
        design = ConverterDesign(
            bits=table.bits,
            clocks=clocks,
            clock_hz=clocks * table.rate_hz,
            range_v=table.range_v,
            linear_v=_LINEAR * table.range_v,
            noise_lsb=table.noise_lsb,
        )
        self._path.begin(design, start_s)
        return Register(self._path, self.inputs, self.settings.potential.channels)

    def _tune(self) -> None:
        self._path.tune(self._in_place(chip_amplifier(self.settings.chip)))

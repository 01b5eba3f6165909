"""What a chip file may say: all that a real rig needs, and the coils."""

from implantlab.implants.described import DataLink, DescribedChip
from implantlab.settings import setting
from sim_backend.links.coils import Loop
from sim_backend.links.inductive import MULTIMODAL_READER, Coils, Reader


class ChipLink(DataLink, Coils):
    """How power reaches the chip and samples leave it, with both coils."""

    carrier_mhz: float = setting(
        MULTIMODAL_READER.carrier_hz / 1e6,
        title="Carrier",
        description="Of the power.",
        unit="MHz",
        ge=0.1,
        le=50,
    )
    reader_diameter_mm: float = setting(
        2e3 * MULTIMODAL_READER.loop.radius_m,
        title="Reader's diameter",
        description="Of its coil.",
        unit="mm",
        ge=2,
        le=500,
    )
    reader_turns: int = setting(
        MULTIMODAL_READER.loop.turns, title="Reader's turns", description="Of its coil.", ge=1, le=100
    )
    reader_current_ma: float = setting(
        1e3 * MULTIMODAL_READER.current_a,
        title="Reader's current",
        description="Peak, in its coil.",
        unit="mA",
        ge=0.1,
        le=10_000,
    )

    @property
    def reader(self) -> Reader:
        return Reader(
            loop=Loop(self.reader_diameter_mm * 1e-3 / 2, self.reader_turns),
            carrier_hz=self.carrier_mhz * 1e6,
            current_a=self.reader_current_ma * 1e-3,
            noise_v_per_root_hz=MULTIMODAL_READER.noise_v_per_root_hz,
        )


class Chip(DescribedChip):
    link: ChipLink = ChipLink()

"""An Intan rig's `options` in `lab.toml`. docs/hardware/intan.md explains each key."""

from typing import Annotated

from pydantic import AfterValidator, Field

from hw_backend.stimulus import StimulusLimits
from hw_backend.ttl import NumberedTtl
from hw_backend.vendor import Host, PortNumber
from implantlab.device import ActionError
from implantlab.implants.stimulation import Stimulate
from implantlab.settings import Settings

ChannelName = Annotated[str, Field(pattern=r"^[A-Ha-h]-\d{3}$"), AfterValidator(str.upper)]


_MAX_PULSES = 256


class Stimulator(StimulusLimits):
    """`electrode` in a stimulus is a position in `channels`."""

    channels: tuple[ChannelName, ...] = Field(min_length=1, max_length=128)

    @property
    def electrodes(self) -> int:
        return len(self.channels)

    def check(self, train: Stimulate) -> None:
        super().check(train)
        if train.pulses > _MAX_PULSES:
            raise ActionError(
                f"pulses is {train.pulses}, but an RHS train has at most {_MAX_PULSES}. Ask for fewer."
            )


class IntanOptions(Settings):
    host: Host = "127.0.0.1"
    command_port: PortNumber = 5000
    waveform_port: PortNumber = 5001
    channels: tuple[ChannelName, ...] | None = Field(None, min_length=1, max_length=1024)
    ttl: tuple[NumberedTtl, ...] | None = Field(None, max_length=32)
    stimulator: Stimulator | None = None
    impedance_dir: str | None = Field(None, pattern=r"^[^;\r\n]{1,200}$")
    reconnect_s: float = Field(10, ge=2)

    @property
    def measures_impedance(self) -> bool:
        """RHX gives the values only as a file on its own computer."""
        return self.impedance_dir is not None or self.host in ("127.0.0.1", "localhost", "::1")

"""Each simulated rig's settings: the chip's own, with a source before it and a link after it."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Self

from pydantic import ConfigDict, model_validator

from implantlab.implants import array16, winer7
from implantlab.implants.array16 import Array16, ArrayLink
from implantlab.implants.fm import FULL_RATE_HZ, FmPotential
from implantlab.implants.multimodal import Multimodal
from implantlab.settings import Replay, SettingError, Settings, setting
from implantlab.signals import Stream
from sim_backend.links.inductive import Coils
from sim_backend.links.radios import FmLink, WinerLink
from sim_backend.sources.settings import (
    HIPPOCAMPUS_PEAK_V,
    Beaker,
    Brain,
    ConstantCurrent,
    Contacts,
    Grounded,
    RatBrain,
    Sine,
    SineCurrent,
    StimulatingContacts,
    Tissue,
)


def _source(default: Brain) -> Any:
    return setting(default, title="Source", description="What the electrodes touch.", discriminator="kind")


def _electrodes(default: Contacts) -> Any:
    return setting(default, title="Electrodes", description="They add noise and hum to a brain source.")


def _link(default: Settings) -> Any:
    return setting(default, title="Link", description="Power and telemetry.")


class Sourced(Settings):
    """A base that comes last among a model's bases, so that the source is the first group of its form."""

    inputs: ClassVar[int] = 1
    source: Brain | Grounded | Sine | Replay = _source(Brain())
    electrodes: Contacts = _electrodes(Contacts())

    @property
    def _inputs_in_use(self) -> int:
        return self.inputs

    def range_lacking_v(self, stream: Stream) -> float | None:
        """The range that the source needs, if the stream's is less."""
        source, limits = self.source, stream.limits or (-math.inf, math.inf)
        theta = isinstance(source, Brain) and source.site == "hippocampus" and not source.asleep
        range_v = -limits[0] * stream.channels[0].scale
        return HIPPOCAMPUS_PEAK_V if theta and range_v < 0.999 * HIPPOCAMPUS_PEAK_V else None

    @model_validator(mode="after")
    def _drives_real_inputs(self) -> Self:
        inputs = self._inputs_in_use
        driven = list(self.source.channels or ()) if isinstance(self.source, Sine) else []
        if any(index >= inputs for index in driven) or len(set(driven)) < len(driven):
            numbers = f"inputs 0 to {inputs - 1}" if inputs > 1 else "only input 0"
            raise SettingError(
                f"source.channels is {driven}, but this implant has {numbers}. Name each at most once.",
                field="source.channels",
                value=driven,
                limit=inputs - 1,
            )
        return self


class _RatSourced(Sourced):
    source: RatBrain | Grounded | Sine | Replay = _source(RatBrain())


class _TwiceSourced(Sourced):
    chemistry: Beaker | Tissue | ConstantCurrent | SineCurrent | Replay = setting(
        Beaker(), title="Chemistry", description="What the working electrode touches.", discriminator="kind"
    )


class MultimodalSettings(Multimodal, _TwiceSourced):
    """The simulated multimodal rig."""

    link: Coils = _link(Coils())


class ArrayCoils(ArrayLink, Coils):
    """How power reaches the chip and samples leave it, and where the two coils are."""


class Array16Settings(Array16, Sourced):
    """The simulated array16 rig."""

    inputs: ClassVar[int] = array16.INPUTS
    link: ArrayCoils = _link(ArrayCoils())


class Winer7Settings(_RatSourced):
    """The simulated winer7 rig."""

    inputs: ClassVar[int] = winer7.INPUTS
    electrodes: StimulatingContacts = _electrodes(StimulatingContacts())
    potential: winer7.WinerPotential = setting(
        winer7.WinerPotential(), title="Potential", description="Amplifiers and charge samplers."
    )
    link: WinerLink = _link(WinerLink())


class _Multiplexed(FmPotential):
    """The transmitters that run, and the receiver's filter."""

    model_config = ConfigDict(from_attributes=True)  # so that a plain `FmPotential` is taken too

    channels: int = setting(
        1,
        title="Channels",
        description="Of the chip's four. Each has its own carrier, and draws the published power.",
        ge=1,
        le=4,
    )

    def stream(self, rate_hz: float = FULL_RATE_HZ) -> Stream:
        one = super().stream(rate_hz)
        return replace(
            one, channels=tuple(replace(one.channels[0], name=f"ch{n}") for n in range(self.channels))
        )


class FmSettings(_RatSourced):
    """The simulated fm rig."""

    potential: _Multiplexed = setting(_Multiplexed(), title="Potential", description="Channels and filter.")
    link: FmLink = _link(FmLink())

    @property
    def _inputs_in_use(self) -> int:
        return self.potential.channels

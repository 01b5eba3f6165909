"""The four simulated implants as kinds of rig. The physics, and SciPy with it, loads only in `open`."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

from implantlab.device import Device, DeviceContext, Driver, Figure, Files
from implantlab.implants import winer7
from implantlab.implants.stimulation import ChargeLimits, Stimulate, check_electrode, stimulating_figures
from implantlab.settings import Replay, SettingError, Settings, SettingsT, setting
from implantlab.signals import Stream
from sim_backend.actions import BRAIN_ACTIONS, CHEMISTRY_ACTIONS, AddSample
from sim_backend.links import inductive, radios
from sim_backend.settings import Array16Settings, FmSettings, MultimodalSettings, Sourced, Winer7Settings
from sim_backend.sources.files import replayed_signals
from sim_backend.sources.settings import Brain, Fibre
from sim_backend.traits import PUBLISHED, Traits


def check_source(source: Settings, files: Files, inputs: int) -> None:
    if isinstance(source, Replay):
        replayed_signals(source, files, group="source", unit="V", inputs=inputs)


def electrode_figures(settings: Sourced) -> list[Figure]:
    return settings.electrodes.figures() if isinstance(settings.source, Brain) else []


def with_needed_range(settings: Sourced, stream: Stream, figures: Sequence[Figure]) -> list[Figure]:
    """Beside the converter's range, the one that the source needs, if that is more."""
    place = [(figure.stage, figure.name) for figure in figures].index(("Converter", "Range (±)")) + 1
    needed_v = settings.range_lacking_v(stream)
    warning = [Figure("Converter", "Theta clips unless (±)", needed_v, "V")] if needed_v else []
    return [*figures[:place], *warning, *figures[place:]]


def twin_options(context: DeviceContext) -> dict[str, Any]:
    return {"seed": context.seed, "files": context.files, "start_s": context.start_s}


class TwinOptions(Settings):
    traits: Traits = setting(PUBLISHED, title="Traits", description="Those that an exercise hides.")


class _SpecimenDriver(Driver[SettingsT]):
    """A twin that can have traits of its own."""

    options_model: ClassVar[type[Settings]] = TwinOptions
    options: TwinOptions

    def _holding(self, figures: Sequence[Figure]) -> list[Figure]:
        traits = self.options.traits
        return list(filter(traits.still_holds, figures) if traits.given else figures)

    def _twin_options(self, context: DeviceContext) -> dict[str, Any]:
        return twin_options(context) | {"traits": self.options.traits}


class MultimodalDriver(_SpecimenDriver[MultimodalSettings]):
    title = "Multimodal implant"
    description = "EEG and neurochemical current, powered and read over one inductive link (Mollazadeh 2009)."
    simulated = True
    settings_model = MultimodalSettings
    actions = CHEMISTRY_ACTIONS | BRAIN_ACTIONS

    def __init__(self, options: Any = None) -> None:
        super().__init__(options)
        if self.options.traits.sample_um is not None:
            self.actions = {"add_sample": AddSample} | self.actions

    def streams(self, settings: MultimodalSettings) -> tuple[Stream, ...]:
        return (*settings.streams(), inductive.HOUSEKEEPING)

    def figures(self, settings: MultimodalSettings) -> Sequence[Figure]:
        coils = inductive.coil_figures(settings.link, inductive.MULTIMODAL_READER, settings.power_w)
        figures = [*electrode_figures(settings), *settings.figures(), *coils]
        if isinstance(settings.chemistry, Fibre):
            sensitivity = settings.chemistry.sensitivity_a_per_um(settings.chemical.holding_mv)
            place = [figure.stage for figure in figures].index("Potentiostat")
            figures.insert(place, Figure("Potentiostat", "Current for 1 µM", sensitivity, "A"))
        return with_needed_range(settings, settings.streams()[0], self._holding(figures))

    def check(self, settings: MultimodalSettings, files: Files) -> None:
        check_source(settings.source, files, 1)
        if isinstance(settings.chemistry, Replay):
            replayed_signals(settings.chemistry, files, group="chemistry", unit="A", inputs=1)
        chosen = settings.chemistry.sensitivity_pa_per_um if isinstance(settings.chemistry, Fibre) else None
        if chosen is not None and self.options.traits.sensitivity_pa_per_um is not None:
            raise SettingError(
                "This rig's fibre has a sensitivity of its own, which is yours to measure. Leave "
                "chemistry.sensitivity_pa_per_um empty.",
                field="chemistry.sensitivity_pa_per_um",
                value=chosen,
            )

    def open(self, settings: MultimodalSettings, context: DeviceContext) -> Device[MultimodalSettings]:
        from sim_backend.multimodal import MultimodalTwin
        from sim_backend.readout import ReadoutDevice

        return ReadoutDevice(MultimodalTwin(settings, **self._twin_options(context)), context)


class Array16Driver(_SpecimenDriver[Array16Settings]):
    title = "16-channel array"
    description = "Sixteen tunable channels on one shift register, wired or inductive (Mollazadeh 2008)."
    simulated = True
    settings_model = Array16Settings
    actions = BRAIN_ACTIONS

    def streams(self, settings: Array16Settings) -> tuple[Stream, ...]:
        return (*settings.streams(), inductive.HOUSEKEEPING)

    def figures(self, settings: Array16Settings) -> Sequence[Figure]:
        coils = inductive.coil_figures(settings.link, inductive.ARRAY16_READER, settings.power_w)
        figures = [*electrode_figures(settings), *settings.figures(), *coils]
        return with_needed_range(settings, settings.streams()[0], self._holding(figures))

    def check(self, settings: Array16Settings, files: Files) -> None:
        check_source(settings.source, files, len(settings.potential.channels))

    def open(self, settings: Array16Settings, context: DeviceContext) -> Device[Array16Settings]:
        from sim_backend.array16 import Array16Twin
        from sim_backend.readout import ReadoutDevice

        return ReadoutDevice(Array16Twin(settings, **self._twin_options(context)), context)


class Winer7Options(TwinOptions):
    stimulator: ChargeLimits = setting(ChargeLimits(), title="Stimulator", description="Its limits.")


class Winer7Driver(_SpecimenDriver[Winer7Settings]):
    title = "WINeR-7"
    description = "Eight channels sent as pulse widths from a rat in a powered home cage (Lee 2016)."
    simulated = True
    options_model = Winer7Options
    options: Winer7Options
    settings_model = Winer7Settings
    actions = {"stimulate": Stimulate} | BRAIN_ACTIONS

    def streams(self, settings: Winer7Settings) -> tuple[Stream, ...]:
        return settings.potential.stream(), radios.WINER_HOUSEKEEPING

    def figures(self, settings: Winer7Settings) -> Sequence[Figure]:
        link, potential = settings.link, settings.potential
        figures = potential.figures()
        # A pulse has two edges, and the jitter of each counts as noise at the electrode.
        volts_per_s = math.sqrt(2) * potential.stream().channels[0].scale / winer7.TICK_S
        place = [figure.stage for figure in figures].index("Receiver")
        figures.insert(
            place, Figure("Charge sampler", "Noise", volts_per_s * radios.COMPARATOR_JITTER_S, "V")
        )
        if link.mode == "wireless":
            ratio = radios.winer_signal(link.distance_cm) / (1 + radios.winer_interference(link))
            figures.append(Figure("Link", "Signal to noise", 10 * math.log10(ratio), "dB"))
            figures.append(Figure("Link", "Noise", volts_per_s * radios.winer_jitter_s(ratio), "V"))
        return [
            *stimulating_figures(settings.electrodes),
            *figures,
            Figure("Power", "Drawn", potential.power_w, "W"),
            Figure("Power", "Each channel", potential.channel_power_w, "W"),
        ]

    def check(self, settings: Winer7Settings, files: Files) -> None:
        check_source(settings.source, files, settings.inputs)

    def check_action(self, name: str, parameters: Settings) -> None:
        if isinstance(parameters, Stimulate):
            check_electrode(parameters, winer7.INPUTS)
            # The electrodes are a setting, so only the device can check the density.
            self.options.stimulator.check_dose(parameters, None)

    def open(self, settings: Winer7Settings, context: DeviceContext) -> Device[Winer7Settings]:
        from sim_backend.winer7 import Winer7Device, Winer7Twin

        return Winer7Device(
            Winer7Twin(settings, **self._twin_options(context)), context, self.options.stimulator
        )


class FmDriver(_SpecimenDriver[FmSettings]):
    title = "FM transceiver"
    description = "One analog channel, frequency-modulated on 3.2 GHz (Irazoqui-Pastor, Mody and Judy)."
    simulated = True
    settings_model = FmSettings
    actions = BRAIN_ACTIONS

    def streams(self, settings: FmSettings) -> tuple[Stream, ...]:
        return settings.potential.stream(), radios.FM_HOUSEKEEPING

    def figures(self, settings: FmSettings) -> Sequence[Figure]:
        link, figures = settings.link, settings.potential.figures()
        if link.powered:
            figures.append(Figure("Link", "Carrier to noise", 10 * math.log10(link.carrier_to_noise), "dB"))
        return [
            *electrode_figures(settings),
            *figures,
            Figure("Power", "Supply", link.supply_v, "V"),
            Figure("Power", "Drawn", settings.potential.channels * link.drawn_w, "W"),
            Figure("Power", "Sent as radio", 100 * link.efficiency, "%"),
        ]

    def check(self, settings: FmSettings, files: Files) -> None:
        check_source(settings.source, files, settings.potential.channels)

    def open(self, settings: FmSettings, context: DeviceContext) -> Device[FmSettings]:
        from sim_backend.fm import FmDevice, FmTwin

        return FmDevice(FmTwin(settings, **self._twin_options(context)), context)

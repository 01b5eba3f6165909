"""What the two ΔΣ twins share after their converters: shift registers, frames and the inductive link."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from implantlab.device import DeviceContext
from implantlab.implants.bare import BareLayout, BareReceiver, encode_bare
from implantlab.implants.framed import DAMAGED, FramedReceiver, FrameLayout, encode_frames
from implantlab.implants.words import BitArray, bits_of
from implantlab.settings import Settings
from implantlab.signals import Event, Stream
from sim_backend.circuits.amplifier import AmplifierDesign
from sim_backend.circuits.channels import Path
from sim_backend.links import inductive
from sim_backend.links.load_shift import BitErrors
from sim_backend.seeds import generator
from sim_backend.settings import Array16Settings, MultimodalSettings
from sim_backend.twin import Transmission, Twin, TwinDevice

if TYPE_CHECKING:
    from sim_backend.chip.settings import FileChipSettings

BROWN_OUT = "brown-out: the coils are too far apart"
RESTARTING = "implant restarting after a brown-out"

# A slow converter's analog side is kept within this of the clock, so that no step has much to do.
_LONGEST_LAG_S = 0.25

ChipT = TypeVar("ChipT", MultimodalSettings, Array16Settings, "FileChipSettings")


class Lines(NamedTuple):
    """One converter's wired output, a value a clock."""

    stream: str
    data: BitArray
    sync: BitArray


class Register:
    """A path's finished conversions, waiting to be sent. `sent` counts from the converter's set-up."""

    errors: BitErrors
    layout: FrameLayout

    def __init__(self, path: Path, inputs: int, keep: Sequence[int]) -> None:
        self.path, self.sent = path, 0
        self.bare = BareLayout(words=inputs, keep=tuple(keep))
        self._waiting = np.zeros((0, inputs), dtype=np.int16)
        self.run_until_s = -math.inf

    def run(self, until_s: float) -> None:
        for counts in self.path.run(until_s):
            self._waiting = np.concatenate((self._waiting, counts)) if len(self._waiting) else counts
        self.run_until_s = until_s

    def take(self, samples: int) -> NDArray[np.int16]:
        taken, self._waiting = self._waiting[:samples], self._waiting[samples:]
        self.sent += samples
        return taken


class ReadoutTwin(Twin[ChipT]):
    """Wired, its telemetry is `Lines`. Wireless, it is framed bits with the streams interleaved."""

    _reader: inductive.Reader
    _widening = "Raise potential.full_scale_mv to {span_mv:g} times potential.gain"

    def _build(self) -> None:
        self.registers: dict[str, Register] = {}
        self._forms: dict[str, Stream] = {}
        self._errors_rng = {
            s.name: generator(self._seed, f"{s.name} errors") for s in self.settings.streams()
        }
        self._alive_from_s = -math.inf
        self._warned_for: Stream | None = None
        self.configure(self.settings)

    @abstractmethod
    def _plug_sources(self) -> None: ...

    @abstractmethod
    def _begin(self, name: str, start_s: float) -> Register:
        """Set a stream's converters up afresh, with their first sample at `start_s`."""

    @abstractmethod
    def _tune(self) -> None:
        """Apply the settings that leave the streams' forms alone."""

    def _in_place(self, design: AmplifierDesign) -> AmplifierDesign:
        """An amplifier on this link's supply, and on these electrodes."""
        if (traits := self._subject.traits).given:
            design = replace(
                design,
                gains=tuple(gain * (1 + (traits.gain_error_percent or 0) / 100) for gain in design.gains),
                white_v2_per_hz=design.white_v2_per_hz * (traits.thermal_noise or 1) ** 2,
                flicker_v2=design.flicker_v2 * (traits.flicker_noise or 1) ** 2,
            )
        electrode, supply = self._electrodes.noise_v2_per_hz, self.link.supply_v2_per_hz
        return replace(design, electrode_v2_per_hz=electrode, supply_v2_per_hz=supply)

    def streams(self) -> tuple[Stream, ...]:
        return (*self.settings.streams(), inductive.HOUSEKEEPING)

    def configure(self, settings: ChipT) -> None:
        self.settings = settings
        self._plug_sources()
        reader = self._reader.driven(self._subject.traits.reader_current or 1)
        self.link = inductive.link_state(settings.link, reader, settings.power_w)
        streams = settings.streams()
        for stream, layout in zip(streams, settings.link.layouts(streams), strict=True):
            if stream != self._forms.get(stream.name):
                self.registers[stream.name] = self._begin(stream.name, self._next_start_s(stream.name))
                self._forms[stream.name] = stream
            register = self.registers[stream.name]
            register.layout = layout
            register.errors = BitErrors(self._errors_rng[stream.name], self.link.bit_error_rate)
        self._tune()
        self._follow_supply()
        self._warn_of_clipping(streams[0])

    def _warn_of_clipping(self, stream: Stream) -> None:
        needed_v = self.settings.range_lacking_v(stream)
        if needed_v and stream != self._warned_for:
            notice = (
                f"Hippocampal theta reaches ±{1e3 * needed_v:g} mV, beyond the converter's range, so it will "
                f"clip. {self._widening.format(span_mv=2e3 * needed_v)}."
            )
            self._events.append(Event(self.now_s, "theta will clip", "device", data={"notice": notice}))
        self._warned_for = stream if needed_v else None

    def _next_start_s(self, name: str) -> float:
        """Now, abandoning the conversion under way; but never before that one's sample would have fallen."""
        old = self.registers.get(name)
        return self.now_s if old is None else max(self.now_s, old.path.time_of(old.sent))

    def _follow_supply(self) -> None:
        supply_v, was_down = self.link.supply_v, self._alive_from_s == math.inf
        if not was_down and supply_v < inductive.BROWN_OUT_V:
            self._alive_from_s = math.inf
            self._events.append(Event(self.now_s, "brown-out", "device", data={"supply_v": supply_v}))
        elif was_down and supply_v >= inductive.RESTART_V:
            self._alive_from_s = self.now_s + inductive.RESTART_S
            self._events.append(Event(self.now_s, "power restored", "device", data={"supply_v": supply_v}))
            for register in self.registers.values():
                register.path.restart()

    def housekeeping(self, samples: int) -> NDArray[np.float32]:
        link, coils, down = self.link, self.settings.link, self._alive_from_s == math.inf
        row = (
            link.supply_v,
            0.0 if down else link.received_w,
            0.5 if down else link.bit_error_rate,
            coils.separation_mm * 1e-3,
            coils.offset_mm * 1e-3,
            0.0 if down else link.drawn_w,
            link.coil_v,
            link.clamp_heat_w,
        )
        return np.array([row] * samples, dtype=np.float32)

    def _catch_up(self) -> None:
        """Run the analog side to the present, before something is done to it."""
        for register in self.registers.values():
            register.run(self.now_s)

    def act(self, parameters: Settings) -> None:
        self._catch_up()
        super().act(parameters)

    def flush(self) -> list[Transmission]:
        self._catch_up()
        return self._run(whole_frames=False)

    def _run(self, *, whole_frames: bool = True) -> list[Transmission]:
        sent: list[Transmission] = []
        frames: list[tuple[float, bytes]] = []
        framed: dict[str, int] = {}
        for number, (name, register) in enumerate(self.registers.items()):
            due = register.path.conversions_at(self.now_s) - register.sent
            if whole_frames and due > 0:
                due -= due % register.layout.samples
            if due > 0 or self.now_s - register.run_until_s > _LONGEST_LAG_S:
                register.run(self.now_s)
            if lost := self._unpowered(register, due):
                register.take(lost)
                silence = BROWN_OUT if self._alive_from_s == math.inf else RESTARTING
                sent.append(Transmission(None, {name: lost}, silence))
            if due <= lost:
                continue
            if self.settings.link.mode == "wired":
                lines = encode_bare(register.take(due - lost), register.bare, bits=register.layout.bits)
                sent.append(Transmission(Lines(name, *lines), {name: due - lost}))
            else:
                frames += self._frames(register, number, due - lost)
                framed[name] = due - lost
        if frames:
            frames.sort(key=itemgetter(0))
            sent.append(Transmission(bits_of(b"".join([frame for _, frame in frames])), framed))
        return sent

    def _unpowered(self, register: Register, due: int) -> int:
        """How many of the samples due belong to frames that began before the implant was up."""
        lost = 0
        while lost < due and register.path.begins_s(register.sent + lost) < self._alive_from_s:
            lost += register.layout.samples
        return max(min(lost, due), 0)

    def _frames(self, register: Register, number: int, samples: int) -> list[tuple[float, bytes]]:
        """Frames as they arrive, each with the time that it was complete."""
        counter, size = register.sent, register.layout.samples
        counts = register.take(samples).take(register.bare.keep or (), axis=1)
        frames = encode_frames(counts, register.layout, number=number, counter=counter)
        return [
            (register.path.begins_s(counter + (index + 1) * size), register.errors.apply(frame))
            for index, frame in enumerate(frames)
        ]


class ReadoutDevice(TwinDevice[Any]):
    def __init__(self, twin: ReadoutTwin[Any], context: DeviceContext) -> None:
        self._registers = twin.registers
        super().__init__(twin, context)

    def _segment_start_s(self, name: str) -> float:
        return self._registers[name].path.time_of(0)

    def _listen(self) -> None:
        registers = self._registers
        self._bare = {name: BareReceiver(self._timeline, name, r.bare) for name, r in registers.items()}
        self._framed = FramedReceiver(
            self._timeline,
            [register.layout for register in registers.values()],
            counters={name: register.sent for name, register in registers.items()},
        )

    def _receive(self, transmission: Transmission) -> None:
        before = {name: self._timeline.next_index(name) for name in transmission.samples}
        if isinstance(telemetry := transmission.telemetry, Lines):
            self._bare[telemetry.stream].feed(telemetry.data, telemetry.sync)
        elif telemetry is not None:
            self._framed.feed(telemetry)
        self._declare_lost(before, transmission, DAMAGED)

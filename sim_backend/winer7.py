"""The twin of WINeR-7. Its telemetry is `(rises, falls)`: pulse edges in ticks from the twin's start."""

import itertools
import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from implantlab.device import DeviceContext
from implantlab.implants.pulses import NO_SIGNAL, PulseReceiver, Ticks
from implantlab.implants.stimulation import ChargeLimits, Stimulate, check_electrode, dose
from implantlab.implants.winer7 import INPUTS, RATE_HZ, TICK_S
from implantlab.settings import Settings
from implantlab.signals import Event, Floats, Stream
from sim_backend.circuits.amplifier import Amplifier
from sim_backend.circuits.charge_sampling import (
    INPUT_F,
    ROW_PULSES,
    ChargeSampler,
    first_preamble,
    lna_design,
    multiplex,
)
from sim_backend.circuits.stimulator import Stimulator, within_compliance
from sim_backend.links import cage, downlink
from sim_backend.links.radios import COMPARATOR_JITTER_S, WINER_HOUSEKEEPING, winer_jitter_s
from sim_backend.seeds import generator
from sim_backend.settings import Winer7Settings
from sim_backend.sources.settings import Brain
from sim_backend.twin import Transmission, Twin, TwinDevice

BROWN_OUT = "brown-out: the coupling is too weak"
UNSET = "the settings have not reached the implant"

_MAX_OVERSAMPLING = 8
_TICKS_AT_ONCE = 4  # keeps the arrays in the processor's cache


class Winer7Twin(Twin[Winer7Settings]):
    inputs = INPUTS

    def _build(self) -> None:
        self._start_s = self.now_s
        self._frame = 0
        self._amplifier = Amplifier(
            lna_design(self.settings.potential), RATE_HZ, generator(self._seed, "lna")
        )
        self._sampler, self._stimulator = ChargeSampler(), Stimulator(INPUTS)
        self._jitter_rng, self._dropout_rng = (
            generator(self._seed, "jitter"),
            generator(self._seed, "dropouts"),
        )
        self._cage = cage.Cage(self._seed)
        self._ticks = 0
        self._powered = True
        self._downlink_rng = generator(self._seed, "downlink")
        # What the chip holds. A brown-out clears it.
        self._register: int | None = self.settings.potential.register()
        self._waiting = False
        self._unreported: deque[cage.CageState] = deque(maxlen=1024)
        # From the burst that holds `_frame` on: each one's edge jitter in ticks, and any cause of loss.
        self._bursts: deque[tuple[float, str]] = deque()
        self.configure(self.settings)

    def streams(self) -> tuple[Stream, ...]:
        return self.settings.potential.stream(), WINER_HOUSEKEEPING

    def configure(self, settings: Winer7Settings) -> None:
        self.settings = settings
        self._wanted_register = settings.potential.register()
        asleep = isinstance(settings.source, Brain) and settings.source.asleep
        self._link = settings.link.model_copy(update={"rat_moves": False}) if asleep else settings.link
        self._electrodes.plug(settings.source, settings.electrodes, input_f=INPUT_F)
        self._oversampling = min(max(math.ceil(self._electrodes.grid_hz / RATE_HZ), 1), _MAX_OVERSAMPLING)
        grid_hz = self._oversampling * RATE_HZ
        noise = self._electrodes.noise_v2_per_hz
        self._amplifier.tune(
            lna_design(settings.potential, sampled_at_hz=grid_hz, electrode_v2_per_hz=noise), grid_hz
        )
        self._sampler.tune(settings.potential, oversampling=self._oversampling, mode=settings.link.mode)
        if not self._ticks:
            self._register = self._wanted_register
        elif self._powered and not self._write_register(self.now_s):
            self._bursts = deque((jitter, lost or UNSET) for jitter, lost in self._bursts)

    def _write_register(self, time_s: float) -> bool:
        """Send the settings if the chip lacks them, and say whether it now has them.

        Until it has, its pulses would be read with the wrong gain, so they count as lost.
        """
        link, wanted = self._link, self._wanted_register
        margin = downlink.margin(self._cage.field_v, link.ask_depth_percent)
        if self._register != wanted and (
            link.power == "battery" or downlink.arrives(margin, self._downlink_rng)
        ):
            self._register = wanted
        if self._waiting != (waiting := self._register != wanted):
            label = "settings delayed" if waiting else "settings received"
            self._events.append(Event(time_s, label, "device", data={"downlink_margin": margin}))
            self._waiting = waiting
        return not waiting

    def act(self, parameters: Settings) -> None:
        if not isinstance(parameters, Stimulate):
            super().act(parameters)
            return
        check_electrode(parameters, INPUTS)
        electrodes = self.settings.electrodes
        train = within_compliance(parameters, electrodes, electrodes.compliance_v)
        starts_s = self._stimulator.start(train, electrodes, self.now_s)
        if train != parameters:
            data = {"asked_ua": parameters.current_ua, "delivered_ua": train.current_ua}
            self._events.append(Event(self.now_s, "stimulator at its compliance", "device", data=data))
        chance = self._subject.stimulate(train, starts_s)
        self._subject.log(
            "stimulus",
            after_s=starts_s[0] - self.now_s,
            duration_s=starts_s[-1] - starts_s[0] + 2e-6 * train.phase_us,
            **dict(train),
            **dose(train, electrodes),
            chance_of_ending_seizure=chance,
        )

    def make_safe(self) -> None:
        if cancelled := self._stimulator.stop(self.now_s):
            self._subject.cancel_stimulation()
            self._subject.log("stimulus stopped", pulses_cancelled=cancelled)

    def housekeeping(self, samples: int) -> NDArray[np.float32]:
        return np.array([self._unreported.popleft()[:-1] for _ in range(samples)], dtype=np.float32)

    def _run(self) -> list[Transmission]:
        elapsed_s = self.now_s - self._start_s
        while self._ticks <= elapsed_s / cage.TICK_S:
            self._tick()
        due = math.floor(elapsed_s * RATE_HZ)
        sent = []
        while self._frame < due:
            frames = min(due - self._frame, max(_TICKS_AT_ONCE // self._oversampling, 1) * cage.TICK_FRAMES)
            sent += self._send(self._widths(frames))
        return sent

    def _tick(self) -> None:
        link, time_s = self._link, self._start_s + self._ticks * cage.TICK_S
        self._ticks += 1
        state = self._cage.step(time_s, link, self.settings.potential)
        self._unreported.append(state)
        if state.powered != self._powered:
            label = "power restored" if state.powered else "brown-out"
            self._events.append(Event(time_s, label, "device", data={"supply_v": state.supply}))
            self._powered = state.powered
        if not state.powered:
            self._register = None
        unset = UNSET if state.powered and not self._write_register(time_s) else ""
        by_radio = state.powered and link.mode == "wireless"
        radio_s = winer_jitter_s(state.signal_to_noise) if by_radio else 0.0
        jitter = math.hypot(COMPARATOR_JITTER_S, radio_s) / TICK_S
        for chance in self._dropout_rng.random(cage.TICK_FRAMES // cage.BURST_FRAMES).tolist():
            lost = unset if chance >= state.dropout_rate else NO_SIGNAL if state.powered else BROWN_OUT
            self._bursts.append((jitter, lost))

    def _widths(self, frames: int) -> NDArray[np.int32]:
        step, potential = self._oversampling, self.settings.potential
        points = np.arange(self._frame * step + 1, (self._frame + frames) * step + 1) - step
        times_s = self._start_s + points / (step * RATE_HZ)
        drive = self._electrodes.at(times_s)
        self._stimulator.disturb(
            drive.differential,
            times_s,
            1 / (step * RATE_HZ),
            rejection=potential.artifact_rejection,
            balancing=potential.charge_balancing,
        )
        return self._sampler.widths(self._amplifier.process(drive))

    def send_bypassing_amplifiers(self, volts: Floats) -> list[Transmission]:
        """The paper's linearity set-up: `(inputs, frames)` volts forced onto the amplifiers' outputs."""
        sent = []
        self._sampler.tune(self.settings.potential, oversampling=1, mode=self.settings.link.mode)
        for first in range(0, volts.shape[1], cage.TICK_FRAMES):
            self._tick()
            sent += self._send(self._sampler.widths(volts[:, first : first + cage.TICK_FRAMES]))
        return sent

    def _send(self, widths: NDArray[np.int32]) -> list[Transmission]:
        """Put frames on the air, in one transmission for each run that gets through or does not."""
        frames, begun = widths.shape[1], self._frame % cage.BURST_FRAMES
        bursts = list(itertools.islice(self._bursts, -(-(begun + frames) // cage.BURST_FRAMES)))
        for _ in range((begun + frames) // cage.BURST_FRAMES):
            self._bursts.popleft()
        jitter = self._jitter_rng.standard_normal((frames, 2, ROW_PULSES), dtype=np.float32)
        sizes = np.array([size for size, _ in bursts], dtype=np.float32).repeat(
            cage.BURST_FRAMES * jitter[0].size
        )
        jitter *= sizes.reshape(-1, 2, ROW_PULSES)[begun : begun + frames]

        sent, first, stop = [], 0, -begun
        for silence, run in itertools.groupby(lost for _, lost in bursts):
            stop = min(stop + cage.BURST_FRAMES * len(list(run)), frames)
            edges = None if silence else self._edges(widths[:, first:stop], jitter[first:stop])
            sent.append(Transmission(edges, {"potential": stop - first}, silence))
            self._frame += stop - first
            first = stop
        return sent

    def _edges(self, widths: NDArray[np.int32], jitter: NDArray[np.float32]) -> tuple[Ticks, Ticks]:
        rises, falls = multiplex(widths, self._frame, jitter)
        if self._frame:
            return rises, falls
        lead_rises, lead_falls = first_preamble()
        return np.concatenate((lead_rises, rises)), np.concatenate((lead_falls, falls))


class Winer7Device(TwinDevice[Winer7Settings]):
    _receiver: PulseReceiver | None = None

    def __init__(self, twin: Winer7Twin, context: DeviceContext, limits: ChargeLimits) -> None:
        self._limits = limits
        super().__init__(twin, context)

    def act(self, name: str, parameters: Settings) -> None:
        if isinstance(parameters, Stimulate):
            self._limits.check_dose(parameters, self._twin.settings.electrodes)
        super().act(name, parameters)

    def _listen(self) -> None:
        self._receiver = self._receiver or PulseReceiver(self._timeline, origin=0)

    def _receive(self, transmission: Transmission) -> None:
        assert self._receiver is not None
        before = {"potential": self._timeline.next_index("potential")}
        if transmission.telemetry is not None:
            self._receiver.feed(*transmission.telemetry)
        self._declare_lost(before, transmission, NO_SIGNAL)

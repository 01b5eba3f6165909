"""The twin of the FM implant. Its telemetry is complex baseband, in units of the receiver's noise.

That is `(points,)` for one channel, and `(channels, points)` for several, each about its own carrier.
"""

import math

import numpy as np
from numpy.typing import NDArray

from implantlab.device import DeviceContext
from implantlab.implants.fm import FULL_RATE_HZ
from implantlab.implants.fm_receiver import BASEBAND_RATE_HZ, OVERSAMPLING, AnalogReceiver, Demodulator
from implantlab.signals import Event, Stream
from sim_backend.circuits.transmitter import INPUT_F, FmAmplifier, Oscillator
from sim_backend.links.radios import FM_HOUSEKEEPING
from sim_backend.seeds import generator
from sim_backend.settings import FmSettings
from sim_backend.sources.electrodes import Electrodes
from sim_backend.sources.source import Drive
from sim_backend.twin import Transmission, Twin, TwinDevice

_SAMPLES_AT_ONCE = 4000  # at the full rate; keeps the arrays in the processor's cache


class _Channel:
    """One transmitter, and the receiver's noise about its carrier."""

    def __init__(self, seed: int, number: int) -> None:
        keys = (number,) if number else ()
        self.amplifier = FmAmplifier(BASEBAND_RATE_HZ, generator(seed, "amplifier", *keys))
        self._oscillator = Oscillator(generator(seed, "phase noise", *keys))
        self._noise_rng = generator(seed, "receiver noise", *keys)

    def baseband(self, drive: Drive, carrier_to_noise: float) -> NDArray[np.complex128]:
        baseband = self._oscillator.process(self.amplifier.process(drive)[0])
        parts = baseband.view(np.float64)  # Complex arithmetic would take several times as long.
        parts *= math.sqrt(carrier_to_noise)
        noise = self._noise_rng.standard_normal(len(parts))
        noise *= math.sqrt(0.5)
        parts += noise
        return baseband


class FmTwin(Twin[FmSettings]):
    """A transmission's `samples` are counted at the demodulator's full rate."""

    inputs = 1

    def _build(self) -> None:
        self._start_s = self.now_s
        self._sent, self._powered = 0, True
        self._channels: list[_Channel] = []
        self.configure(self.settings)

    def streams(self) -> tuple[Stream, ...]:
        return self.settings.potential.stream(), FM_HOUSEKEEPING

    def configure(self, settings: FmSettings) -> None:
        self.settings = settings
        if (count := settings.potential.channels) != self._electrodes.inputs:
            self._electrodes = Electrodes(count, self._subject, self._files)
            self._sockets = [self._electrodes]
        self._channels += [_Channel(self._seed, number) for number in range(len(self._channels), count)]
        self._electrodes.plug(settings.source, settings.electrodes, input_f=INPUT_F)
        for channel in self._channels:
            channel.amplifier.connect(self._electrodes.noise_v2_per_hz)
        if settings.link.powered != self._powered:
            self._powered = settings.link.powered
            label = "power restored" if self._powered else "brown-out"
            self._events.append(Event(self.now_s, label, "device", data={"supply_v": settings.link.supply_v}))

    def housekeeping(self, samples: int) -> NDArray[np.float32]:
        link, count = self.settings.link, self.settings.potential.channels
        power = (link.supply_v, count * link.harvested_w, count * link.drawn_w)
        row = (*power, link.received_w, link.carrier_to_noise, link.distance_cm / 100)
        return np.array([row] * samples, dtype=np.float32)

    def _run(self) -> list[Transmission]:
        due = math.floor((self.now_s - self._start_s) * FULL_RATE_HZ)
        sent = []
        while (samples := min(due - self._sent, _SAMPLES_AT_ONCE)) > 0:
            times_s = np.arange(self._sent * OVERSAMPLING + 0.5, (self._sent + samples) * OVERSAMPLING)
            times_s /= BASEBAND_RATE_HZ
            times_s += self._start_s
            drive = self._electrodes.at(times_s)
            ratio = self.settings.link.carrier_to_noise
            rows = [
                self._channels[n].baseband(drive.of_input(n), ratio) for n in range(self._electrodes.inputs)
            ]
            sent.append(Transmission(rows[0] if len(rows) == 1 else np.array(rows), {"potential": samples}))
            self._sent += samples
        return sent


class FmDevice(TwinDevice[FmSettings]):
    def __init__(self, twin: FmTwin, context: DeviceContext) -> None:
        self._demodulators = [Demodulator()]
        self._tuned = twin.settings.potential
        self._receiver = AnalogReceiver(context.timeline, self._tuned)
        super().__init__(twin, context)

    def _listen(self) -> None:
        count, first = self._twin.settings.potential.channels, self._demodulators[0]
        kept = self._demodulators[:count]
        self._demodulators = kept + [first.alongside() for _ in range(count - len(kept))]
        if self._twin.settings.potential != self._tuned:
            self._tuned = self._twin.settings.potential
            self._receiver.tune(self._tuned)

    def _receive(self, transmission: Transmission) -> None:
        # Whole squelch windows come out, which end on a sample at every rate that the filter can ask for.
        pairs = zip(self._demodulators, np.atleast_2d(transmission.telemetry), strict=True)
        self._receiver.feed(np.column_stack([demodulator.process(row) for demodulator, row in pairs]))

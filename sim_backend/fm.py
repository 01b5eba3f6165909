"""The twin of the FM implant. Its telemetry is complex baseband, in units of the receiver's noise."""

import math

import numpy as np
from numpy.typing import NDArray

from implantlab.device import DeviceContext
from implantlab.implants.fm import FULL_RATE_HZ
from implantlab.implants.fm_receiver import BASEBAND_RATE_HZ, OVERSAMPLING, AnalogReceiver, Demodulator
from implantlab.signals import Event, Stream
from sim_backend.circuits.transmitter import FmAmplifier, Oscillator
from sim_backend.links.radios import FM_HOUSEKEEPING
from sim_backend.seeds import generator
from sim_backend.settings import FmSettings
from sim_backend.twin import Transmission, Twin, TwinDevice

_SAMPLES_AT_ONCE = 4000  # at the full rate; keeps the arrays in the processor's cache


class FmTwin(Twin[FmSettings]):
    """A transmission's `samples` are counted at the demodulator's full rate."""

    inputs = 1

    def _build(self) -> None:
        self._start_s = self.now_s
        self._sent, self._powered = 0, True
        self._amplifier = FmAmplifier(BASEBAND_RATE_HZ, generator(self._seed, "amplifier"))
        self._oscillator = Oscillator(generator(self._seed, "phase noise"))
        self._noise_rng = generator(self._seed, "receiver noise")
        self.configure(self.settings)

    def streams(self) -> tuple[Stream, ...]:
        return self.settings.potential.stream(), FM_HOUSEKEEPING

    def configure(self, settings: FmSettings) -> None:
        self.settings = settings
        self._electrodes.plug(settings.source)
        if settings.link.powered != self._powered:
            self._powered = settings.link.powered
            label = "power restored" if self._powered else "brown-out"
            self._events.append(Event(self.now_s, label, "device", data={"supply_v": settings.link.supply_v}))

    def housekeeping(self, samples: int) -> NDArray[np.float32]:
        link = self.settings.link
        power = (link.supply_v, link.harvested_w, link.drawn_w)
        row = (*power, link.received_w, link.carrier_to_noise, link.distance_cm / 100)
        return np.array([row] * samples, dtype=np.float32)

    def _run(self) -> list[Transmission]:
        due = math.floor((self.now_s - self._start_s) * FULL_RATE_HZ)
        sent = []
        while (samples := min(due - self._sent, _SAMPLES_AT_ONCE)) > 0:
            points = np.arange(self._sent * OVERSAMPLING, (self._sent + samples) * OVERSAMPLING)
            drive = self._electrodes.at(self._start_s + (points + 0.5) / BASEBAND_RATE_HZ)
            baseband = self._oscillator.process(self._amplifier.process(drive)[0])
            baseband *= math.sqrt(self.settings.link.carrier_to_noise)
            baseband += math.sqrt(0.5) * self._noise_rng.standard_normal(2 * len(points)).view(np.complex128)
            sent.append(Transmission(baseband, {"potential": samples}))
            self._sent += samples
        return sent


class FmDevice(TwinDevice[FmSettings]):
    def __init__(self, twin: FmTwin, context: DeviceContext) -> None:
        self._demodulator = Demodulator()
        self._tuned = twin.settings.potential
        self._receiver = AnalogReceiver(context.timeline, self._tuned)
        super().__init__(twin, context)

    def _listen(self) -> None:
        if self._twin.settings.potential != self._tuned:
            self._tuned = self._twin.settings.potential
            self._receiver.tune(self._tuned)

    def _receive(self, transmission: Transmission) -> None:
        # Whole squelch windows come out, which end on a sample at every rate that the filter can ask for.
        self._receiver.feed(self._demodulator.process(transmission.telemetry))

"""An imaginary implanted thermometer, with its settings, its telemetry, its twin and its bench test."""

import numpy as np

from implantlab.device import Device, DeviceContext, Driver, Figure
from implantlab.implants import ChipSettings, FramedTelemetry, Implant
from implantlab.implants.framed import encode_frames
from implantlab.implants.words import bits_of
from implantlab.settings import Settings, setting
from implantlab.signals import Channel, Stream
from sim_backend.characterization.results import Findings, Result, Suite, near

STEP_K = 0.01
MID_SCALE_K = 310.0
NOISE_K = 0.05
LIMITS = (-2048, 2047)  # a 12-bit converter


class Converter(Settings):
    rate_hz: float = setting(200, title="Rate", description="Samples a second.", unit="S/s", ge=10, le=1000)


class Thermometer(ChipSettings):
    """What a real chip has to set."""

    temperature: Converter = setting(Converter(), title="Temperature", description="The converter.")

    def streams(self) -> tuple[Stream, ...]:
        channel = Channel("core", "K", STEP_K, MID_SCALE_K)
        return (Stream("temperature", self.temperature.rate_hz, (channel,), limits=LIMITS),)

    def figures(self) -> list[Figure]:
        return [Figure("Sensor", "Noise", NOISE_K, "K"), Figure("Converter", "Step", STEP_K, "K")]


class Frames(FramedTelemetry):
    """The chip sends the lab's own frames, so it needs no receiver of its own."""

    def clock_hz(self, settings: Thermometer) -> float:
        return 8000

    def frame_s(self, settings: Thermometer) -> float:
        return 0.05


FRAMES = Frames()


class Body(Settings):
    core_k: float = setting(310.15, title="Core", description="Its temperature.", unit="K", ge=295, le=320)


class TwinSettings(Thermometer):
    """The chip's settings, and what it measures."""

    body: Body = setting(Body(), title="Body", description="What the sensor touches.")


class TwinDevice(Device[TwinSettings]):
    """Makes the frames that the chip would send, and gives them to the receiver that a real rig uses."""

    def __init__(self, settings: TwinSettings, context: DeviceContext) -> None:
        self._settings, self._timeline = settings, context.timeline
        self._noise = np.random.default_rng(context.seed)
        self._begin(context.start_s, context.cause)

    def _begin(self, start_s: float, cause: str) -> None:
        self._segment = self._timeline.open(self._settings.streams()[0], start_s=start_s, cause=cause)
        self._receiver = FRAMES.receiver(self._timeline, self._settings)

    def advance(self, until_s: float) -> None:
        first = self._timeline.next_index("temperature")
        due = max(0, self._segment.index_at(until_s) - first)
        kelvin = self._noise.normal(self._settings.body.core_k, NOISE_K, (due, 1))
        counts = np.clip(np.rint((kelvin - MID_SCALE_K) / STEP_K), *LIMITS).astype(np.int16)
        frames = encode_frames(counts, FRAMES.layouts(self._settings)[0], number=0, counter=first)
        self._receiver.feed(bits_of(b"".join(frames)))

    def configure(self, settings: TwinSettings) -> None:
        self._settings = settings
        if settings.streams()[0] != self._segment.stream:
            self._begin(self._timeline.next_time_s("temperature"), "settings")


class TwinDriver(Driver[TwinSettings]):
    title = "Thermometer"
    description = "Core temperature, sent in frames."
    simulated = True
    settings_model = TwinSettings

    def streams(self, settings: TwinSettings) -> tuple[Stream, ...]:
        return settings.streams()

    def figures(self, settings: TwinSettings) -> list[Figure]:
        return settings.figures()

    def open(self, settings: TwinSettings, context: DeviceContext) -> TwinDevice:
        return TwinDevice(settings, context)


def noise(seed: int) -> Findings:
    # The server imports this module, so what only a bench test needs is imported here.
    from sim_backend.characterization.probe import Probe

    trace = Probe("thermometer", seed).record(10, "temperature")
    yield Result("Noise", near(50), 1e3 * float(trace.first.std()), "mK", "calibrated")


IMPLANT = Implant(
    settings=Thermometer,
    telemetry=(FRAMES,),
    twin=TwinDriver,
    bench_tests=Suite("Thermometer", "An imaginary data sheet", {"Noise": noise}, given=("the 10 mK step",)),
)

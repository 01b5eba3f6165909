"""One analog channel on a frequency-modulated 3.2 GHz carrier (Irazoqui-Pastor, Mody, Judy)."""

from implantlab.device import Figure
from implantlab.implants.implant import ChipSettings, Implant
from implantlab.implants.telemetry import AnalogTelemetry, VoltsReceiver
from implantlab.settings import SettingError, Settings, setting
from implantlab.signals import Channel, Floats, Stream
from implantlab.timeline import Timeline

GAIN = 44.0
BANDWIDTH_HZ = 10e3
NOISE_V = 8e-6
INPUT_RANGE_V = 15e-3
CARRIER_HZ = 3.2e9
MODULATION_RANGE_HZ = 300e6
POWER_W = 5.8e-3

FULL_RATE_HZ = 40_000
_DECIMATIONS = (40, 20, 8, 4, 2, 1)
_RATE_OVER_CORNER = 20  # a second-order filter falls slowly
_STEP_V = 0.5e-6


class FmPotential(Settings):
    """The receiver's side. The implant itself has nothing to set."""

    filter_hz: float | None = setting(
        100,
        title="Low-pass",
        description="A second-order Chebyshev filter, which also sets the rate. Null for the full band.",
        unit="Hz",
        ge=10,
        le=BANDWIDTH_HZ,
    )

    def decimation(self, rate_hz: float = FULL_RATE_HZ) -> int:
        """How many samples at `rate_hz` make one of the stream's."""
        needed_hz = rate_hz if self.filter_hz is None else _RATE_OVER_CORNER * self.filter_hz
        return next((factor for factor in _DECIMATIONS if rate_hz / factor >= needed_hz), 1)

    def stream(self, rate_hz: float = FULL_RATE_HZ) -> Stream:
        """The stream of a demodulator whose output is sampled at `rate_hz`."""
        limit = round(INPUT_RANGE_V / _STEP_V)
        channels = (Channel("ch0", "V", _STEP_V),)
        return Stream("potential", rate_hz / self.decimation(rate_hz), channels, limits=(-limit, limit))

    def figures(self) -> list[Figure]:
        return [
            Figure("Amplifier", "Gain", GAIN, "V/V"),
            Figure("Amplifier", "Low-pass", BANDWIDTH_HZ, "Hz"),
            Figure("Amplifier", "Noise", NOISE_V, "V"),
            Figure("Oscillator", "Carrier", CARRIER_HZ, "Hz"),
            Figure("Oscillator", "Modulation range", MODULATION_RANGE_HZ, "Hz"),
            Figure("Receiver", "Low-pass", self.filter_hz or BANDWIDTH_HZ, "Hz"),
            Figure("Receiver", "Sample rate", self.stream().rate_hz, "S/s"),
            Figure("Receiver", "Step", _STEP_V, "V"),
        ]


class Fm(ChipSettings):
    """The receiver's settings."""

    potential: FmPotential = setting(FmPotential(), title="Potential", description="The receiver's filter.")

    def streams(self) -> tuple[Stream, ...]:
        return (self.potential.stream(),)

    def figures(self) -> list[Figure]:
        return self.potential.figures()


class _Filter:
    def __init__(self, timeline: Timeline, settings: Fm, rate_hz: float) -> None:
        from implantlab.implants.fm_receiver import AnalogReceiver  # It loads SciPy.

        self._receiver = AnalogReceiver(timeline, settings.potential, rate_hz=rate_hz)

    def feed(self, volts: Floats) -> None:
        self._receiver.feed(volts)

    def tune(self, settings: Fm) -> None:
        self._receiver.tune(settings.potential)


class _Demodulated(AnalogTelemetry):
    def stream(self, settings: Fm, rate_hz: float) -> Stream:
        return settings.potential.stream(rate_hz)

    def receiver(self, timeline: Timeline, settings: Fm, rate_hz: float) -> VoltsReceiver:
        return _Filter(timeline, settings, rate_hz)

    def check(self, settings: Fm, rate_hz: float) -> None:
        if (filter_hz := settings.potential.filter_hz) is not None and filter_hz >= rate_hz / 2:
            raise SettingError(
                f"potential.filter_hz is {filter_hz:g}, but the card takes {rate_hz:g} S/s, so it must be "
                f"under {rate_hz / 2:g}. Lower it, or have input.rate_hz raised in lab.toml.",
                field="potential.filter_hz",
                value=filter_hz,
                limit=rate_hz / 2,
            )


IMPLANT = Implant(
    settings=Fm,
    telemetry=(_Demodulated(),),
    twin="sim_backend.drivers:FmDriver",
    bench_tests="sim_backend.characterization.fm:SUITE",
)

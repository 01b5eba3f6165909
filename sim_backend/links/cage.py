"""WINeR-7's home cage: a rat, the power that reaches its headstage, and the radio path to two antennas.

The paper names these parts and few of their values. docs/implants/winer7.md says which are assumed.
"""

import math
from typing import NamedTuple

from implantlab.implants.winer7 import POWER_W, RATE_HZ, WinerPotential
from sim_backend.links import downlink, radios
from sim_backend.links.radios import WinerLink
from sim_backend.seeds import generator
from sim_backend.sources.behaviour import walk_near

TICK_FRAMES = round(RATE_HZ / radios.WINER_HOUSEKEEPING.rate_hz)
TICK_S = TICK_FRAMES / RATE_HZ
BURST_FRAMES = TICK_FRAMES // 6  # a receiver that slips stays out of lock for about this long

CAGE_M = (0.30, 0.28, 0.18)
RECTIFIER_V = 4.5
_SUPERCAPACITORS_F = 0.2 / 2  # one on each rail, so in series across the supply
_LOAD_A = POWER_W / RECTIFIER_V  # a drive of 1 holds the rectifier at this load

_WIDEST = WinerPotential()

_HEAD_M = 0.06
_REARED_M = 0.15
_WALL_M = 0.03
_SPEED_M_PER_S = 0.1
_REARS_PER_S = 0.08
_REAR_S = (1.0, 3.0)
_BETWEEN_REARS_S = 7.0
_REARED_TILT = math.radians(65)
_COIL_RADIUS_M = 0.15
_SOURCE_OHM = 60.0
_MAX_DRIVE = 1.8
_CLAMP_V = 5.5
_CHARGER_A = 5e-3
_CHARGER_OHM = 10.0
_DIODE_V = 0.2
_BROWN_OUT_V = 3.6
_RESTART_V = 4.0
_PUSHING_HZ_PER_V = 0.5e6
_SHIFT_NOISE_HZ = 5e3
_LOOP_GAIN = 0.15  # drive, per volt of error, per tick
_TUNING_STEP = 0.1  # in half-bandwidths of the tank, per tick
_ANTENNA_DEPTH = 0.6


class CageState(NamedTuple):
    """One tick. The fields before `powered` are the `link` stream's channels."""

    supply: float
    received_power: float
    power_drawn: float
    supercapacitors: float
    drive: float
    tuning: float
    frequency_shift: float
    radio_power: float
    signal_to_noise: float
    dropout_rate: float
    antenna: float
    x: float
    y: float
    height: float
    clamp_heat: float
    channel_power: float
    downlink_margin: float
    powered: bool


class Rat:
    """Walks from place to place, rears now and then, and rests. The origin is the cage floor's centre."""

    def __init__(self, seed: int) -> None:
        self._seed, self._rng = seed, generator(seed, "rat")
        self.x = self.y = self.heading = self.reared = 0.0
        self._goal = (0.0, 0.0)
        self._rears_until_s = -math.inf

    @property
    def height(self) -> float:
        return _HEAD_M + (_REARED_M - _HEAD_M) * self.reared

    def step(self, time_s: float, *, moves: bool) -> None:
        """Move on by a tick."""
        start_s, end_s = walk_near(self._seed, time_s)
        rearing = moves and time_s < self._rears_until_s
        self.reared += (rearing - self.reared) * TICK_S / 0.25
        if not moves:
            self._goal = (0.0, 0.0)
            self.x = self.y = 0.0
        elif start_s <= time_s < end_s and not rearing:
            rested = time_s > self._rears_until_s + _BETWEEN_REARS_S
            if rested and self._rng.random() < _REARS_PER_S * TICK_S:
                self._rears_until_s = time_s + self._rng.uniform(*_REAR_S)
            else:
                self._walk()

    def _walk(self) -> None:
        stride = _SPEED_M_PER_S * TICK_S
        if math.dist((self.x, self.y), self._goal) < stride:
            x, y = (self._rng.uniform(-1, 1) * (side / 2 - _WALL_M) for side in CAGE_M[:2])
            self._goal = (x, y)
            self.heading = math.atan2(y - self.y, x - self.x)
        else:
            self.x += stride * math.cos(self.heading)
            self.y += stride * math.sin(self.heading)


class Cage:
    def __init__(self, seed: int) -> None:
        self._rat = Rat(seed)
        self._rng = generator(seed, "cage")
        self._drive, self._trim = 1.0, 0.0
        self._stored_v = RECTIFIER_V
        self._powered = True
        self.field_v = 0.0
        """The open voltage of the headstage's coil in the latest tick, if the cage is on."""

    def step(self, time_s: float, link: WinerLink, chip: WinerPotential = _WIDEST) -> CageState:
        """The state for the tick that begins at `time_s`."""
        rat = self._rat
        rat.step(time_s, moves=link.rat_moves)
        load_a = chip.power_w / RECTIFIER_V
        tuning = self._tune(link) if link.power == "inductive" else 1.0
        self.field_v = (RECTIFIER_V + _SOURCE_OHM * _LOAD_A) * self._drive * self._coupling() * tuning
        if link.power == "battery":
            supply_v, received_w, clamp_w, tuning, self._powered = RECTIFIER_V, 0.0, 0.0, 0.0, True
        else:
            supply_v, received_w, clamp_w = self._rectify(link, load_a)

        signal, antenna = self._stronger_antenna(link)
        snr = signal / (1 + radios.winer_interference(link))
        wired = link.mode == "wired"
        # Below threshold the discriminator slips a cycle, at Rice's rate.
        slips = radios.WINER_BANDWIDTH_HZ / math.sqrt(12) * math.erfc(math.sqrt(snr)) * BURST_FRAMES / RATE_HZ
        dropout = 1.0 if not self._powered else 0.0 if wired else -math.expm1(-slips)

        shift_hz = (
            _PUSHING_HZ_PER_V * (supply_v - RECTIFIER_V) + _SHIFT_NOISE_HZ * self._rng.standard_normal()
        )
        self._control(link, shift_hz if dropout < 0.99 else None)
        on, inductive = self._powered, link.power == "inductive"
        return CageState(
            supply=supply_v,
            received_power=received_w,
            power_drawn=supply_v * load_a * on,
            supercapacitors=self._stored_v * (inductive and link.supercapacitors),
            drive=self._drive * inductive,
            tuning=tuning,
            frequency_shift=shift_hz * on,
            radio_power=radios.winer_received_w(signal) * on,
            signal_to_noise=snr * on,
            dropout_rate=dropout,
            antenna=antenna,
            x=rat.x,
            y=rat.y,
            height=rat.height,
            clamp_heat=clamp_w,
            channel_power=chip.channel_power_w * on,
            downlink_margin=downlink.margin(self.field_v, link.ask_depth_percent) * inductive,
            powered=on,
        )

    def _coupling(self) -> float:
        """Against that of a rat standing in the middle: a loop's axial field, tilted, weaker off centre."""
        rat = self._rat
        axial = math.pow((_COIL_RADIUS_M**2 + _HEAD_M**2) / (_COIL_RADIUS_M**2 + rat.height**2), 1.5)
        off_centre = 1 - 0.2 * (rat.x**2 + rat.y**2) / _COIL_RADIUS_M**2
        return axial * off_centre * math.cos(_REARED_TILT * rat.reared)

    def _tune(self, link: WinerLink) -> float:
        """The tank's response, 1 at resonance. Walls and posture pull it off; the tuner steps back."""
        rat = self._rat
        detuning = 0.8 * (rat.x**2 + rat.y**2) / _COIL_RADIUS_M**2 + 0.6 * rat.reared
        if not link.resonance_tuning:
            self._trim = 0.0
        elif self._powered and abs(detuning - self._trim) > _TUNING_STEP / 2:
            self._trim += math.copysign(_TUNING_STEP, detuning - self._trim)
        return 1 / math.hypot(1, detuning - self._trim)

    def _rectify(self, link: WinerLink, chip_a: float) -> tuple[float, float, float]:
        """The supply, the power that the field gives, and the part of it that the clamp burns."""
        open_v = self.field_v
        field_v = max(open_v - _SOURCE_OHM * chip_a, 0.0)
        backup_v = self._stored_v - _DIODE_V if link.supercapacitors else 0.0
        self._powered = max(field_v, backup_v) >= _BROWN_OUT_V if self._powered else field_v >= _RESTART_V

        load_a = chip_a * self._powered
        supply_v, stored_a = open_v - _SOURCE_OHM * load_a, 0.0
        if supply_v < backup_v:
            supply_v, stored_a = backup_v, max(open_v - backup_v, 0.0) / _SOURCE_OHM - load_a
        elif link.supercapacitors:
            # Charging loads the source, which must still stand above the capacitors.
            downhill_a = (supply_v - self._stored_v) / (_SOURCE_OHM + _CHARGER_OHM)
            stored_a = max(min(_CHARGER_A, (RECTIFIER_V - self._stored_v) / _CHARGER_OHM, downhill_a), 0.0)
            supply_v -= _SOURCE_OHM * stored_a
        self._stored_v += stored_a * TICK_S / _SUPERCAPACITORS_F
        clamp_a, supply_v = max(supply_v - _CLAMP_V, 0.0) / _SOURCE_OHM, min(supply_v, _CLAMP_V)
        return supply_v, supply_v * (load_a + stored_a + clamp_a), supply_v * clamp_a

    def _control(self, link: WinerLink, shift_hz: float | None) -> None:
        """The cage knows the rectifier only by the transmit frequency. Hearing nothing, it turns up."""
        if not link.power_control or link.power == "battery":
            self._drive = 1.0
            return
        error_v = 0.5 if shift_hz is None else -shift_hz / _PUSHING_HZ_PER_V
        self._drive = min(max(self._drive * (1 + _LOOP_GAIN * error_v), 0.2), _MAX_DRIVE)

    def _stronger_antenna(self, link: WinerLink) -> tuple[float, int]:
        if not link.rat_moves:
            return radios.winer_signal(link.distance_cm), 1
        rat = self._rat
        distance_cm = math.hypot(link.distance_cm - 100 * rat.x, 100 * rat.y)
        # The rat's body shades one antenna or the other. The better one averages to unit gain.
        facing = _ANTENNA_DEPTH * math.sin(rat.heading)
        gain = (1 + abs(facing)) / (1 + 2 / math.pi * _ANTENNA_DEPTH) * (1 - 0.3 * rat.reared)
        return radios.winer_signal(distance_cm, gain), 1 if facing >= 0 else 2

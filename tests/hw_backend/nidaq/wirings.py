"""Options for the ways in which the tests wire a card."""

from tests.hw_backend.rigs import Rig

FRAMED = {"kind": "framed", "data": "Dev1/port0/line2", "clock": "/Dev1/PFI0"}
ANALOG = {"kind": "analog", "rate_hz": 1000, "channels": [{"channel": "Dev1/ai0"}]}
GATED = {
    "kind": "bare",
    "clock": "/Dev1/PFI0",
    "potential": {"data": "Dev1/port0/line0", "sync": "Dev1/port0/line1", "idle_bits": 0},
}
FREE_RUNNING = {
    "kind": "bare",
    "clock": "/Dev1/PFI0",
    "potential": {"data": "Dev1/port0/line0", "sync": "Dev1/port0/line1"},
    "chemical": {"data": "Dev1/port0/line4", "sync": "Dev1/port0/line5"},
}
LINES = {"potential": (0, 1), "chemical": (4, 5)}
HOLDING = {
    "channel": "Dev1/ao0",
    "setting": "chemical.holding_mv",
    "points": [[-1000, -1], [1000, 1]],
    "min_v": -0.2,
    "max_v": 0.8,
    "safe_v": 0,
}
LIMITS = {"max_current_ua": 500, "max_phase_us": 200, "max_pulses": 100, "max_frequency_hz": 200}
STIMULATOR = LIMITS | {"counter": "Dev1/ctr1", "current_channel": "Dev1/ao1", "ua_per_volt": 100}


def ni_rig(card, clock, settings=None, **options):
    return Rig("nidaq", {"server": card.address, "timeout_s": 2} | options, settings, clock=clock)

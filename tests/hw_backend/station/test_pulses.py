import struct
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hw_backend.station.packets import Packets, read_pulses
from implantlab.device import ActionError
from implantlab.implants.winer7 import FRAME_TICKS, RATE_HZ, WinerPotential
from implantlab.settings import merge
from tests.hw_backend.base_station import packet, telemetry
from tests.hw_backend.nidaq.wirings import LIMITS
from tests.hw_backend.rigs import Rig, simulate
from tests.hw_backend.telemetry import twin_of

WIRED = {"link": {"mode": "wired", "power": "battery"}}
TENTH = RATE_HZ // 10


@pytest.fixture
def twin():
    return twin_of("winer7", WIRED)


@pytest.fixture
def rig(station):
    with Rig("serial", {"port": station.port, "chip": "winer7", "stimulator": LIMITS}) as rig:
        yield rig


def deliver(rig, station, parts, reached):
    rig.clock.now_s = max(rig.clock.now_s, reached / RATE_HZ)
    station.send(parts)
    rig.until(lambda: rig.reached >= reached - 1)


@pytest.mark.parametrize(
    "settings",
    [
        WIRED | {"source": {"kind": "sine", "amplitude_uv": 5000, "frequency_hz": 217}},
        {"link": {"distance_cm": 650, "power": "battery"}},
    ],
    ids=["merged and vanished pulses", "radio dropouts"],
)
def test_pulse_timings_give_the_simulated_rigs_samples(station, rig, settings):
    simulated = simulate("winer7", settings, 0.2)
    first, stop = simulated.indices()[[0, -1]]
    deliver(rig, station, telemetry(twin_of("winer7", settings), 0.2), stop + 2 - first)
    np.testing.assert_array_equal(rig.items.counts(), simulated.counts())
    np.testing.assert_array_equal(rig.items.indices() + first, simulated.indices())
    assert simulated.gaps() or np.ptp(simulated.counts().astype(int)) == 65535


def test_a_damaged_packet_is_a_gap_and_the_rest_keep_their_places(station, rig, twin):
    parts = telemetry(twin, 0.1)
    parts[3] = parts[3][:50] + bytes([parts[3][50] ^ 1]) + parts[3][51:]
    deliver(rig, station, parts, TENTH)
    ((_, length, _),) = rig.items.gaps()
    assert length == pytest.approx(len(parts[3]) / 50, abs=2)
    np.testing.assert_array_equal(
        rig.items.counts(), simulate("winer7", WIRED, 0.1).counts()[rig.items.indices()]
    )


def test_bytes_that_overflow_the_buffer_are_a_gap_of_their_length(station, twin):
    with Rig("serial", {"port": station.port, "chip": "winer7", "buffer_mb": 0.2}) as rig:
        deliver(rig, station, telemetry(twin, 0.1), TENTH)
        deliver(rig, station, telemetry(twin, 0.6), 6 * TENTH)
    assert [cause for _, _, cause in rig.items.gaps()] == ["buffer overflow"]
    np.testing.assert_array_equal(
        rig.items.counts(), simulate("winer7", WIRED, 0.6).counts()[rig.items.indices()]
    )


def test_a_change_of_gain_takes_effect_at_the_sample_where_the_station_applied_it(station, rig, twin):
    change = {"gm_us": 50}
    rig.configure(potential=change)
    rig.until(lambda: station.heard(b"R"))
    assert WinerPotential.from_register(int.from_bytes(station.heard(b"R")[-1])) == WinerPotential(**change)
    parts = telemetry(twin, 0.1)
    twin.configure(merge(twin.settings, {"potential": change}))
    deliver(rig, station, parts + telemetry(twin, 0.2), 2 * TENTH)
    segment = rig.timeline.segment("potential")
    assert (segment.start, segment.cause, segment.stream) == (TENTH, "settings", twin.streams()[0])
    assert not rig.items.gaps()


def test_a_station_that_keeps_another_register_gives_no_samples_and_goes_offline(station, twin):
    with Rig("serial", {"port": station.port, "chip": "winer7"}, {"potential": {"gm_us": 50}}) as rig:

        def refused():
            if rig.state != "offline":
                station.send(telemetry(twin, twin.now_s + 0.001))
                rig.clock.now_s += 0.3
            return rig.state == "offline"

        rig.until(refused)
    assert "does not take" in rig.connection.problem
    assert not rig.items.blocks()


def test_ticks_that_start_again_open_a_segment(station, rig, twin):
    deliver(rig, station, telemetry(twin, 0.1), TENTH)
    deliver(rig, station, telemetry(twin_of("winer7", WIRED), 0.1, first_tick=12345), 2 * TENTH)
    assert (rig.items.causes(), rig.items.gaps()) == (["start", "counter reset"], [])


def test_a_train_goes_out_within_limits_and_is_logged_at_the_stations_tick(station, rig, twin):
    with pytest.raises(ActionError, match="max_current_ua"):
        rig.act("stimulate", current_ua=501)
    rig.act("stimulate", current_ua=250.5, phase_us=80, pulses=3, frequency_hz=130)
    rig.until(lambda: station.heard(b"T"))
    assert [struct.unpack(">IIIH", train) for train in station.heard(b"T")] == [
        (250_500, 80_000, 7_692_308, 3)
    ]
    begun = packet(b"t", struct.pack(">Q", (1 << 40) + 2000 * FRAME_TICKS))
    deliver(rig, station, [*telemetry(twin, 0.1), begun], TENTH)
    rig.until(lambda: rig.items.events("stimulus"))
    assert rig.items.events("stimulus")[0].time_s * RATE_HZ == pytest.approx(2000, abs=1)


def test_a_train_that_the_station_never_confirms_is_logged_so(rig):
    rig.act("stimulate", current_ua=100)
    rig.run(3, step_s=0.5)
    assert [event.label for event in rig.items.events()] == ["stimulus not confirmed"]


@pytest.mark.parametrize("ending", ["make_safe", "close"])
def test_every_ending_tells_the_station_to_stop_stimulating(station, rig, ending):
    rig.act("stimulate", current_ua=100, pulses=100)
    getattr(rig, ending)()
    limit = time.monotonic() + 10
    while not station.heard(b"X") and time.monotonic() < limit:
        time.sleep(0.005)
    rig.step()
    assert [kind for kind, _ in station.commands[:2]] == [b"T", b"X"]
    assert rig.items.events("stimulus stopped")


@given(st.lists(st.tuples(st.binary(max_size=20), st.binary(max_size=40)), max_size=6), st.integers(1, 50))
def test_packets_are_found_amid_noise_however_the_bytes_are_cut(parts, cut):
    data = b"".join(noise + b"\xa5\x5a" + packet(b"p", payload) for noise, payload in parts)
    packets = Packets()
    found = [item for start in range(0, len(data), cut) for item in packets.feed(data[start : start + cut])]
    found += packets.feed(bytes(20_000))  # a false header is given up on within one longest packet
    assert found == [(ord("p"), payload) for _, payload in parts]


@pytest.mark.parametrize("payload", [b"", bytes(12), bytes(18), b"\xff" * 17])
def test_a_malformed_payload_is_dropped(payload):
    assert read_pulses(payload) is None

"""Two devices with clocks of their own. Each sample holds the true time at which it was taken."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from hw_backend.counted import CountedStreams, Run
from hw_backend.outputs import DriveOutputs
from implantlab.device import ActionError, Device, DeviceError, Driver
from implantlab.implants.stimulation import Stimulate
from implantlab.protocol.models import Rule
from implantlab.settings import SettingError, Settings, validate
from implantlab.signals import Channel, Event, Stream
from implantlab.testing import check_contract
from server.drivers import DeclaredRig, load_driver
from server.worker.firings import Firings
from server.worker.rules import Rules
from tests.hw_backend.rigs import Clock, Rig

BENCHES = {}


@dataclass
class Bench:
    clock: Clock
    rate_hz: float
    ppm: float = 0
    delay_s: float = 0.002
    wander_ppm: float = 0
    pulse_s: float = 1
    plugged: bool = True
    restart: bool = False
    live: bool = False
    glitches_s: list = field(default_factory=list)
    trains: list = field(default_factory=list)


class Options(Settings):
    bench: str


class Crystal(Device):
    def __init__(self, bench, context):
        self.bench, self.timeline, self.starting = bench, context.timeline, True
        self.random = np.random.default_rng(1)
        stream = Stream("potential", bench.rate_hz, (Channel("time", "counts", 1e-5),), "int32")
        self.streams = CountedStreams(
            context.timeline, [stream], start_s=context.start_s, cause=context.cause
        )
        self.counter, self.next_s = 0, bench.clock()

    def advance(self, until_s):
        bench = self.bench
        if not bench.plugged:
            raise DeviceError("It is unplugged.")
        bench.live |= self.starting
        self.starting = False
        if bench.restart:
            bench.restart, self.counter, self.next_s = False, 0, bench.clock() + 0.31
        ppm = bench.ppm + bench.wander_ppm * np.sin(self.next_s / 300)
        period_s = 1 / bench.rate_hz / (1 + ppm * 1e-6)
        count = int((bench.clock() - bench.delay_s - self.random.exponential(0.003) - self.next_s) / period_s)
        if count <= 0:
            return
        times_s = self.next_s + period_s * np.arange(count)
        first_s = self.streams.write(
            Run(self.counter, np.round(times_s * 1e5).astype(np.int32)[:, None]), until_s
        )
        numbers = range(int(times_s[0] / bench.pulse_s) - 1, int(times_s[-1] / bench.pulse_s) + 1)
        for pulse_s in [*((n + 0.4321) * bench.pulse_s for n in numbers), *bench.glitches_s]:
            if times_s[0] - period_s < pulse_s <= times_s[-1]:
                time_s = first_s + np.searchsorted(times_s, pulse_s) / bench.rate_hz
                self.timeline.mark(Event(time_s, "sync", "device", data={"edge": "rising"}))
        self.counter, self.next_s = self.counter + count, self.next_s + count * period_s

    def configure(self, settings):
        self.bench.live = True

    def act(self, name, parameters):
        self.bench.trains.append(parameters)

    def make_safe(self):
        self.starting = self.bench.live = False


class CrystalDriver(Driver):
    title = description = "Crystal"
    options_model, settings_model = Options, Settings
    actions = {"stimulate": Stimulate, "drive_outputs": DriveOutputs}  # noqa: RUF012

    def streams(self, settings):
        return ()

    def open(self, settings, context):
        if not BENCHES[self.options.bench].plugged:
            raise DeviceError("It is unplugged.")
        return Crystal(BENCHES[self.options.bench], context)


def pair(clock, *, sync="sync", first=None, **second):
    BENCHES["a"] = Bench(clock, **{"rate_hz": 2000} | (first or {}))
    BENCHES["b"] = Bench(clock, **{"rate_hz": 2500, "ppm": 100, "delay_s": 0.03} | second)
    devices = [
        {"id": name, "driver": f"{__name__}:CrystalDriver", "options": {"bench": name}, "sync": sync}
        for name in BENCHES
    ]
    return Rig("combined", {"devices": devices}, clock=clock)


def errors_s(rig):
    """How far apart the two devices' samples of one true moment are on the rig's clock."""
    spans = [
        np.array(
            [(*b.counts[[0, -1], 0] * 1e-5, b.segment.time_of(b.start)) for b in rig.items.blocks(name)]
        ).T
        for name in ("potential", "b_potential")
    ]
    (first_s, last_s, rig_s), (true_s, _, other_s) = spans
    block = np.searchsorted(first_s, true_s, side="right") - 1
    both = (block >= 0) & (true_s <= last_s[block])
    assert both.mean() > 0.5
    return np.abs(other_s - (rig_s[block] + true_s - first_s[block]))[both]


def alignments(rig):
    return [event.data for event in rig.items.events("clock alignment") if event.data["device"] == "b"]


@pytest.mark.parametrize(("ppm", "wander_ppm", "seconds"), [(100, 2, 3600), (-100, 0, 200)])
def test_with_pulses_two_clocks_stay_within_a_millisecond_and_every_sample_is_kept(
    clock, ppm, wander_ppm, seconds
):
    with pair(clock, ppm=ppm, wander_ppm=wander_ppm, glitches_s=[50.5, 77.9]) as rig:
        rig.run(3, step_s=0.01)
        rig.run(seconds, step_s=1)
    assert errors_s(rig).max() < min(1e-3, max(each["uncertainty_s"] for each in alignments(rig)))
    assert (rig.items.gaps("b_potential"), rig.items.causes()) == ([], ["start"])
    assert {*np.diff(rig.items.counts("b_potential")[:, 0])} <= {39, 40, 41}
    assert len(rig.items.causes("b_potential")) < 15
    assert {each["method"] for each in alignments(rig)} == {"sync pulses"}
    assert rig.items.blocks("b_potential")[-1].stream.rate_hz == pytest.approx(
        2500 * (1 + ppm * 1e-6), rel=1e-5
    )


@pytest.mark.parametrize("wiring", [{"sync": None}, {"pulse_s": 0.1, "first": {"pulse_s": 0.1}}])
def test_with_no_pulses_or_ambiguous_ones_arrival_times_follow_the_drift(clock, wiring):
    with pair(clock, delay_s=0.004, ppm=200, **wiring) as rig:
        rig.run(150, step_s=0.04)
    assert {each["method"] for each in alignments(rig)} == {"arrival times"}
    assert errors_s(rig).max() < min(0.01, alignments(rig)[-1]["uncertainty_s"])


def test_when_the_pulses_stop_the_method_changes_and_the_known_delay_is_kept(clock):
    with pair(clock) as rig:
        rig.run(20)
        BENCHES["b"].pulse_s = 1e9
        rig.run(60)
    assert [alignments(rig)[at]["method"] for at in (0, -1)] == ["sync pulses", "arrival times"]
    assert errors_s(rig).max() < 0.006


@pytest.mark.parametrize("failing", ["a", "b"])
def test_a_device_that_fails_is_a_gap_in_its_own_streams_and_comes_back_aligned(clock, failing):
    own, other = ("potential", "b_potential")[:: 1 if failing == "a" else -1]
    with pair(clock) as rig:
        rig.run(20)
        BENCHES[failing].plugged = False
        rig.until(lambda: rig.run(0.05) or clock() > 25)
        assert (rig.state, rig.connection.problem) == ("acquiring", f"{failing} is offline. It is unplugged.")
        assert rig.connection.unsafe
        with pytest.raises(ActionError, match="offline"):
            rig.act("stimulate" if failing == "a" else "b_stimulate")
        rig.make_safe()
        BENCHES[failing].plugged = True
        rig.until(lambda: rig.run(0.05) or rig.items.events("device back"))
        rig.run(10)
        assert (rig.connection.problem, rig.connection.unsafe, BENCHES[failing].live) == (None, False, False)
    assert [cause for *_, cause in rig.items.gaps(own)] == ["device offline"]
    assert rig.items.gaps(other) == []
    assert errors_s(rig).max() < 1e-3


@pytest.mark.parametrize("restarting", ["a", "b"])
def test_a_device_that_restarts_its_counter_is_aligned_from_its_first_sample(clock, restarting):
    with pair(clock) as rig:
        rig.run(10.6)
        BENCHES[restarting].restart = True
        rig.run(10)
    assert "counter reset" in rig.items.causes("potential" if restarting == "a" else "b_potential")
    assert errors_s(rig).max() < 1e-3


def test_a_device_that_fails_after_an_action_on_a_safe_rig_may_be_live(clock):
    with pair(clock) as rig:
        rig.make_safe()
        rig.act("b_stimulate")
        BENCHES["a"].plugged = False
        rig.step()
        assert not rig.connection.unsafe
        BENCHES["b"].plugged = False
        rig.make_safe()
        rig.step()
        assert not rig.connection.unsafe
    with pair(clock) as rig:
        rig.make_safe()
        rig.act("b_stimulate")
        BENCHES["b"].plugged = False
        rig.step()
        assert rig.connection.unsafe


def test_a_rig_does_not_start_without_all_its_devices(clock):
    with pytest.raises(DeviceError, match="b: It is unplugged"):
        pair(clock, plugged=False)


def test_twins_keep_their_names_unless_an_earlier_one_has_them_and_keep_the_contract():
    driver = load_driver(
        "combined", {"devices": [{"id": "a", "driver": "multimodal"}, {"id": "b", "driver": "pattern"}]}
    )
    assert [stream.name for stream in driver.streams(driver.settings_model())][-1] == "b_potential"
    check_contract(
        driver, change={"b_potential": {"rate_hz": 500}, "chemical": {"holding_mv": 300}}, run_s=0.1
    )


@pytest.mark.parametrize(
    ("second", "key"),
    [
        ({"id": "a", "driver": "intan"}, "devices.1.id"),
        ({"id": "b", "driver": "combined"}, "devices.1.driver"),
        ({"id": "b", "driver": "pattern", "sync": "x"}, "devices.1.sync"),
        ({"id": "b", "driver": "palmsens"}, "devices.1.options.port"),
        ({"id": "b", "driver": "intan"}, "devices.0.driver"),
    ],
)
def test_a_mistake_in_the_options_names_its_key(second, key):
    with pytest.raises(SettingError) as mistake:
        load_driver("combined", {"devices": [{"id": "a", "driver": "pattern"}, second]})
    assert mistake.value.field == key


def test_code_that_an_agent_names_within_a_combined_rig_is_seen():
    assert DeclaredRig(id="x", driver="combined", options={"devices": [{"driver": "a:B"}]}).names_code


def test_a_rule_on_one_device_acts_on_the_other_once_and_on_time_through_changes_of_rate(clock):
    rule = {
        "name": "r",
        "stream": "b_potential",
        "when": {"kind": "level", "above": 30},
        "action": "stimulate",
    }
    logged = []
    with pair(clock, ppm=400) as rig:
        rules = Rules(
            Firings({}, 0),
            now_s=lambda: rig.connection.present_s,
            act=lambda name, values: rig.act(name, **values),
            log=logged.append,
            excerpt=None,
            report=lambda _: None,
        )
        rules.replace([validate(Rule, rule | {"mark": "m"})], [s.stream for s in rig.timeline.segments])
        for _ in range(600):
            seen = len(rig.items)
            BENCHES["b"].ppm = 400 if clock() < 35 else 300
            rig.run(0.1, step_s=0.1)
            rules.feed(rig.items[seen:])
    assert rig.items.blocks("b_potential")[-1].segment.start_s > 35
    assert (len(BENCHES["a"].trains), BENCHES["b"].trains) == (1, [])
    assert [event.time_s for event in logged if event.label == "m"] == [pytest.approx(30, abs=1e-3)]

"""One contract for every device. LSL's turn comes in lsl/cases.py, inside its namespace."""

import subprocess
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

from implantlab.signals import Channel, Stream
from implantlab.testing import check_contract
from server.drivers import MODELS, load_driver
from sim_backend.pattern import PatternDevice, PatternDriver
from tests.hw_backend.ni_card import StandInCard
from tests.hw_backend.nidaq.wirings import ANALOG, FRAMED, GATED, HOLDING, LIMITS, LINES, STIMULATOR
from tests.hw_backend.telemetry import bare_port, framed_port, twin_of

CHANGES = {
    "multimodal": {"potential": {"bits": 11}},
    "array16": {"potential": {"channels": [3, 1]}},
    "winer7": {"potential": {"gm_us": 50}},
    "fm": {"potential": {"filter_hz": 300}},
    "pattern": {"potential": {"rate_hz": 500}},
}
TRAIN = {"stimulate": {"current_ua": 100, "pulses": 100, "frequency_hz": 10}}


@pytest.mark.parametrize("model", MODELS)
def test_a_simulated_rig_keeps_the_contract(model):
    check_contract(load_driver(model, {}), change=CHANGES[model], actions=TRAIN if model == "winer7" else {})


@pytest.mark.parametrize("chip", [None, "fm", "array16", "multimodal"])
def test_an_ni_card_keeps_the_contract(chip):
    with StandInCard() as card:
        options = {"server": card.address, "timeout_s": 2, "chip": chip, "stimulator": STIMULATOR}
        change = CHANGES[chip] if chip in ("fm", "array16") else {"chemical": {"holding_mv": 300}}
        if chip == "multimodal":
            card.port = np.tile(framed_port(twin_of(chip), 3, line=2), 2)
            options |= {"input": FRAMED, "outputs": [HOLDING]}
        elif chip == "array16":
            card.port, card.bit_clock_hz = np.tile(bare_port(twin_of(chip), 0.2, lines=LINES), 50), 156_250
            options |= {"input": GATED}
        else:
            options |= {"input": ANALOG, "outputs": [] if chip else [HOLDING]}
        check_contract(
            load_driver("nidaq", options),
            change=change,
            actions=TRAIN,
            outputs_are_safe=lambda: set(card.levels.values()) == {0},
            run_s=0.05,
        )


@pytest.mark.parametrize("chip", ["multimodal", "winer7"])
def test_a_serial_station_keeps_the_contract(station, chip):
    winer = chip == "winer7"
    station.play(twin_of(chip))
    driver = load_driver(
        "serial", {"port": station.port, "chip": chip} | ({"stimulator": LIMITS} if winer else {})
    )
    change = CHANGES[chip] if winer else {"potential": {"bias_ua": 1}}
    check_contract(driver, change=change, actions=TRAIN if winer else {}, run_s=0.05)


def test_a_brainflow_board_keeps_the_contract():
    check_contract(load_driver("brainflow", {"board": "synthetic"}), run_s=0.05)


@pytest.mark.parametrize("chip", ["multimodal", "array16", "winer7", "fm"])
def test_a_real_chip_takes_its_twins_settings_and_stimulus(chip):
    wiring = {"fm": ANALOG, "multimodal": FRAMED, "array16": GATED}
    if chip == "winer7":
        real = load_driver("serial", {"port": "COM3", "chip": chip, "stimulator": LIMITS})
        assert real.actions["stimulate"] is load_driver(chip, {}).actions["stimulate"]
    else:
        real = load_driver("nidaq", {"chip": chip, "input": wiring[chip]})
    own, twins = (driver.settings_model().model_dump() for driver in (real, load_driver(chip, {})))
    assert twins.keys() - own.keys() <= {"source", "chemistry", "electrodes", "link"}
    assert own.pop("link", {}).items() <= twins["link"].items()
    if chip == "fm":
        assert twins["potential"].pop("channels") == 1  # No real receiver takes its multiplex apart.
    assert own.items() <= twins.items()


def test_loading_the_drivers_loads_no_vendors_library():
    program = (
        "import sys, hw_backend.nidaq, hw_backend.station, hw_backend.lsl, hw_backend.boards;"
        "print({'nidaqmx', 'grpc', 'serial', 'pylsl', 'brainflow', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"


class Ahead(PatternDevice):
    def advance(self, until_s):
        super().advance(1000 * until_s)


class Mute(PatternDevice):
    def advance(self, until_s):
        pass


class Deaf(PatternDevice):
    def configure(self, settings):
        pass


class Restless(PatternDevice):
    def configure(self, settings):
        self._begin(self._segment.stream, 0, "settings")


class Forgetful(PatternDevice):
    def __init__(self, settings, context):
        super().__init__(settings, replace(context, start_s=0))


class Threaded(PatternDevice):
    def advance(self, until_s):
        thread = threading.Thread(target=super().advance, args=(until_s,))
        thread.start()
        thread.join()


class Thrifty(PatternDevice):
    buffer = np.zeros((1000, 8), dtype=np.int16)

    def advance(self, until_s):
        self.buffer += 1
        due = self._segment.index_at(until_s) - self._timeline.next_index("potential")
        self._timeline.write("potential", self.buffer[:due])


class Unrepeatable(PatternDevice):
    def advance(self, until_s):
        due = self._segment.index_at(until_s) - self._timeline.next_index("potential")
        self._timeline.write("potential", np.full((due, 8), due, dtype=np.int16))


def driver_of(device, **attributes):
    return type("Faulty", (PatternDriver,), {"open": lambda _, *given: device(*given)} | attributes)()


@pytest.mark.parametrize(
    ("device", "breach"),
    [
        (Ahead, "ahead of the clock"),
        (Mute, "only 0 s of samples"),
        (Deaf, "differ from what Driver.streams gives"),
        (Restless, "nothing had changed"),
        (Forgetful, "context.start_s"),
        (Threaded, "Another thread"),
        (Thrifty, "changed after it was written"),
        (Unrepeatable, "must not depend on the steps"),
    ],
)
def test_the_check_catches_a_faulty_device(device, breach):
    with pytest.raises(AssertionError, match=breach):
        check_contract(driver_of(device), change=CHANGES["pattern"], patience_s=0.5)


def test_the_check_catches_a_live_output():
    with pytest.raises(AssertionError, match="make_safe left an output live"):
        check_contract(PatternDriver(), outputs_are_safe=lambda: False)


def test_the_check_catches_a_prefixed_unit(monkeypatch):
    stream = Stream("potential", 1000, (Channel("ch0", "uV", 1),))
    monkeypatch.setattr("sim_backend.pattern._stream", lambda _: stream)
    with pytest.raises(AssertionError, match="has a prefix"):
        check_contract(PatternDriver())


def test_the_check_catches_a_real_device_that_waits(monkeypatch):
    class Waiting(PatternDevice):
        def advance(self, until_s):
            time.sleep(0.02)
            super().advance(until_s)

    monkeypatch.setattr("implantlab.testing._SLOW_STEP_S", 0.015)
    with pytest.raises(AssertionError, match="advance waits"):
        check_contract(driver_of(Waiting, simulated=False), run_s=0.01)

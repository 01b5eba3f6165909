"""A chip file as the `chip` of a hardware driver: what its twin sends gives its twin's samples."""

import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

from implantlab.settings import SettingError, merge
from server.drivers import chip_text, load_driver, read_lab_file
from server.errors import Invalid
from sim_backend.characterization.probe import Probe, Trace, load_twin
from sim_backend.chip.twin import FileChipTwin
from tests.hw_backend.base_station import telemetry
from tests.hw_backend.nidaq.wirings import GATED, LINES, ni_rig
from tests.hw_backend.rigs import Rig
from tests.hw_backend.telemetry import bare_port

EXAMPLE = Path(__file__).parents[2] / "examples" / "chip" / "chip.toml"
CHIP = {"chip": "chip.toml", "chip_text": EXAMPLE.read_text(encoding="utf-8")}


def twin_and_its_counts(**settings):
    trace = Trace.of(Probe(str(EXAMPLE), 0, **settings).run(0.5), "potential")
    twin = FileChipTwin(merge(load_twin(str(EXAMPLE)).settings_model(), settings))
    return twin, trace.stream, (trace.values / trace.step).round()


def test_a_base_station_reads_its_frames(station):
    twin, stream, counts = twin_and_its_counts()
    with Rig("serial", {"port": station.port, **CHIP}) as rig:
        rig.clock.now_s = 0.5
        station.send(telemetry(twin, 0.5))
        rig.until(lambda: rig.reached == len(counts))
    assert rig.items.blocks()[0].stream == stream
    assert_array_equal(rig.items.counts(), counts)


def test_a_card_reads_the_chosen_words_of_its_register(card, clock):
    chosen = {"potential": {"channels": [3, 1]}, "link": {"mode": "wired"}}
    twin, stream, counts = twin_and_its_counts(**chosen)
    card.port, card.bit_clock_hz = bare_port(twin, 0.5, lines=LINES), 48_000
    with ni_rig(card, clock, chosen, input=GATED, **CHIP) as rig:
        rig.run(0.5)
    assert rig.items.blocks()[0].stream == stream
    assert_array_equal(rig.items.counts()[:450], counts[:450])


def test_lab_toml_reads_the_file_for_a_driver_and_for_a_part_of_a_combined_rig(tmp_path):
    shutil.copy(EXAMPLE, tmp_path)
    (tmp_path / "lab.toml").write_text(
        '[[rigs]]\nid = "bench"\ndriver = "serial"\noptions = { chip = "chip.toml", port = "COM3" }\n'
        '[[rigs]]\nid = "both"\ndriver = "combined"\noptions.devices = [{ id = "a", driver = "pattern" }, '
        '{ id = "b", driver = "twin", options = { file = "chip.toml" } }]\n'
    )
    bench, both = (load_driver(rig.driver, rig.options) for rig in read_lab_file(tmp_path / "lab.toml").rigs)
    assert chip_text(bench) == CHIP["chip_text"]
    assert bench.settings_model().link.bit_rate_kbps == 64
    assert len(Probe(both, 0).record(0.1, "b_potential").stream.channels) == 4
    (tmp_path / "chip.toml").write_text(CHIP["chip_text"].replace("coil_turns = 14", "coil_turns = 0"))
    with pytest.raises(Invalid, match=r"rig 'bench'.*chip\.toml, line \d+: link\.coil_turns is 0"):
        read_lab_file(tmp_path / "lab.toml")


def test_no_file_is_opened_for_options_that_come_from_elsewhere():
    with pytest.raises(SettingError, match=r"only lab\.toml can name a file"):
        load_driver("serial", {"chip": str(EXAMPLE), "port": "COM3"})

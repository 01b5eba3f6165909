import re
from pathlib import Path

import pytest

from hw_backend.boards import BrainflowOptions
from hw_backend.lsl.options import LslOptions
from hw_backend.nidaq.options import NidaqOptions
from hw_backend.station.options import SerialOptions
from implantlab.implants.winer7 import WinerPotential
from server.drivers import driver_class, load_driver, read_lab_file
from tests.hw_backend.base_station import packet

DOCS = Path(__file__).parents[2] / "docs"


def page(name):
    return (DOCS / f"{name}.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("nidaq", NidaqOptions),
        ("serial", SerialOptions),
        ("lsl", LslOptions),
        ("brainflow", BrainflowOptions),
        *(
            (name, driver_class(name).options_model)
            for name in ("intan", "openephys", "palmsens", "combined")
        ),
    ],
)
def test_a_drivers_page_names_every_option_and_its_examples_load(tmp_path, name, options):
    overview, text, schema = page("hardware"), page(f"hardware/{name}"), options.model_json_schema()
    keys = {key for model in (schema, *schema.get("$defs", {}).values()) for key in model["properties"]}
    assert {key for key in keys if not re.search(rf"\b{key}\b", text + overview)} == set()

    (tmp_path / "lab.toml").write_text("".join(re.findall(r"```toml\n(.*?)```", overview + text, re.DOTALL)))
    rigs = read_lab_file(tmp_path / "lab.toml").rigs
    assert name in {rig.driver for rig in rigs}
    for rig in rigs:
        driver = load_driver(rig.driver, rig.options)
        driver.check(driver.settings_model(), None)


def test_the_example_packets_are_right():
    for example in (packet(b"X", b""), packet(b"R", WinerPotential().register().to_bytes(4))):
        assert f"`{example.hex(' ').upper()}`" in page("hardware/serial-protocol")

import operator
import subprocess
import sys

import pytest

from implantlab.implants.registry import BUILT_IN, find_implant
from tests.implants.reference import PAGE, reference
from tests.labs import environment


def test_the_reference_is_current():
    assert PAGE.read_text(encoding="utf-8") == reference(), "Run: python -m tests.implants.reference"


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_twin_has_its_chips_streams_and_every_analog_setting_is_a_number(name):
    implant = find_implant(name)
    chip, twin = implant.settings(), implant.load_twin()()
    assert twin.streams(twin.settings_model())[: len(chip.streams())] == chip.streams()
    assert all(isinstance(operator.attrgetter(path)(chip), int | float) for path in implant.analog_settings)


def test_a_real_rig_loads_neither_the_simulator_nor_scipy():
    script = (
        "import sys; from server.drivers import load_driver; import hw_backend.nidaq;"
        "load_driver('serial', {'port': 'COM3', 'chip': 'winer7'});"
        "print(*{'sim_backend', 'scipy'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment())
    assert (done.returncode, done.stdout.strip()) == (0, ""), done.stderr

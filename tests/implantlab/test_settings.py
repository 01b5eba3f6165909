from datetime import date
from typing import Literal

import pytest
from pydantic import Field

from implantlab.settings import SettingError, Settings, changes, merge, setting, validate


class Sine(Settings):
    kind: Literal["sine"] = "sine"
    frequency_hz: float = setting(10.0, title="Frequency", description="", unit="Hz", gt=0, le=500)
    channels: tuple[int, ...] = ()


class Grounded(Settings):
    kind: Literal["grounded"] = "grounded"


class Chip(Settings):
    source: Sine | Grounded = setting(Sine(), title="Source", description="", discriminator="kind")
    gain: int = 1
    notes: dict[str, str] | str = ""


def test_a_patch_keeps_the_rest_and_another_kind_starts_afresh():
    chip = merge(Chip(), {"gain": 2.0, "source": {"frequency_hz": 20}})
    assert merge(chip, {"source": {"channels": [1]}}) == Chip(
        gain=2, source=Sine(frequency_hz=20, channels=(1,))
    )
    grounded = merge(chip, {"source": {"kind": "grounded"}})
    assert changes(chip.model_dump(), grounded.model_dump()) == {"source.kind": "grounded"}
    assert merge(grounded, {"source": {"kind": "sine"}}).source.frequency_hz == 10


@pytest.mark.parametrize(
    ("patch", "field", "value", "words"),
    [
        ({"source": {"frequency_hz": 501}}, "source.frequency_hz", 501, "is 501, but must be at most 500."),
        ({"source": {"kind": "saw"}}, "source.kind", "saw", "one of 'sine', 'grounded'"),
        ({"source": {"channels": [0, "x"]}}, "source.channels.1", "x", "integer"),
        ({"source": {"frequency": 1}}, "source.frequency", 1, "not a known field"),
        ({"gain": True}, "gain", True, "integer"),
        ({"notes": None}, "notes", None, "notes is null"),
    ],
)
def test_a_refusal_names_the_field_as_the_user_wrote_it(patch, field, value, words):
    with pytest.raises(SettingError) as refused:
        merge(Chip(), patch)
    assert (refused.value.field, refused.value.value) == (field, value)
    assert words in str(refused.value)


def test_a_date_out_of_range_is_told_its_bound():
    class Animal(Settings):
        born: date = Field(ge=date(1900, 1, 1))

    with pytest.raises(SettingError, match="must be at least 1900-01-01"):
        validate(Animal, {"born": "1800-01-01"})

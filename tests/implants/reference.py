"""The reference of the built-in implants. `python -m tests.implants.reference` writes it to the docs."""

import json
from pathlib import Path

from implantlab.implants import AnalogTelemetry, BareTelemetry, FramedTelemetry, PulseTelemetry
from implantlab.implants.registry import BUILT_IN, find_implant

PAGE = Path(__file__).parents[2] / "docs" / "implants" / "reference.md"
_HEAD = """# Reference of the implants

`python -m tests.implants.reference` writes this page from the implants' declarations.
[Sources](../sources.md) covers the settings under `source` and `chemistry`, and the actions.
"""
_HARDWARE = {
    FramedTelemetry: "`serial`; `nidaq` with a `framed` input",
    BareTelemetry: "`nidaq` with a `bare` input",
    AnalogTelemetry: "`nidaq` with an `analog` input",
    PulseTelemetry: "`serial`",
}


def _value(value):
    if isinstance(value, str):
        return f"`{value}`"
    if isinstance(value, list) and len(value) > 2 and value == list(range(value[0], value[-1] + 1)):
        return f"{value[0]} to {value[-1]}"
    return f"{value:g}" if isinstance(value, float) else json.dumps(value)


def _values(field):
    if "anyOf" in field:
        return ", or ".join(map(_values, field["anyOf"]))
    if "enum" in field:
        return ", ".join(map(_value, field["enum"]))
    if "minimum" in field and "maximum" in field:
        return f"{_value(field['minimum'])} to {_value(field['maximum'])}"
    return {"boolean": "true, false", "array": "a list"}.get(field["type"], field["type"])


def _settings(schema, definitions, values, real, path=""):
    """The table's rows. A group with a choice of kinds is a source, which has a page of its own."""
    for name, field in schema["properties"].items():
        definition = definitions.get(field.get("$ref", "").rpartition("/")[2], {})
        if "properties" in definition:
            yield from _settings(definition, definitions, values[name], real.get(name, {}), f"{path}{name}.")
        elif "discriminator" not in field:
            cells = _value(values[name]), _values(definition | field), "yes" if name in real else "no"
            yield f"| `{path}{name}` | {' | '.join(cells)} | {field.get('description', '')} |"


def _names(names):
    return ", ".join(f"`{name}`" for name in names) or "none"


def _section(name):
    implant = find_implant(name)
    twin = implant.load_twin()()
    defaults, schema = twin.settings_model(), twin.settings_model.model_json_schema()
    streams = (
        f"`{each.name}`, {len(each.channels)} × {each.rate_hz:.5g} S/s" for each in twin.streams(defaults)
    )
    hardware = "; ".join(words for kind, words in _HARDWARE.items() if implant.sends(kind))
    yield f"\n## {name}\n\n{twin.description}\n\n| | |\n|---|---|"
    yield f"| Streams, by default | {'; '.join(streams)} |"
    yield f"| Actions | {_names(twin.actions)} |"
    yield f"| Drivers for a real chip | {hardware or 'none'} |"
    yield f"| Settings that a DAC can drive | {_names(implant.analog_settings)} |"
    yield "\n| Setting | Default | Values | On a real rig | Meaning |\n|---|---|---|---|---|"
    real = implant.settings().model_dump()
    yield from _settings(schema, schema.get("$defs", {}), defaults.model_dump(mode="json"), real)


def reference():
    return _HEAD + "".join(f"{line}\n" for name in BUILT_IN for line in _section(name))


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")

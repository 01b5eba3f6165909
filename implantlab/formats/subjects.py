"""What an export knows of its subject and of each channel, for the writers to put in their own terms."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from typing import Any

_ELECTRODE = {
    "name": "{}",
    "region": "in {}",
    "ap_mm": "AP {:g} mm",
    "ml_mm": "ML {:g} mm",
    "dv_mm": "DV {:g} mm",
    "material": "{}",
    "area_um2": "{:g} um2",
    "impedance_ohm": "{:g} ohm",
}
_SUBJECT = {
    "strain": "strain {}",
    "group": "group {}",
    "weight_g": "{:g} g",
    "implant_date": "implanted {}",
}


@dataclass(frozen=True, slots=True)
class ChannelFacts:
    """`electrode` has those fields of the subject's electrode on this channel that are known."""

    recorded_as: str
    bad: bool = False
    reason: str | None = None
    electrode: Mapping[str, Any] = field(default_factory=dict)

    def in_words(self, name: str) -> str:
        """All that there is to say beyond the channel's name, which may be nothing."""
        parts = [f"recorded as {self.recorded_as}"] * (self.recorded_as != name)
        parts += [f"bad ({self.reason})" if self.reason else "bad"] * self.bad
        parts += [f"electrode {_in_words(self.electrode, _ELECTRODE)}"] * bool(self.electrode)
        return "; ".join(parts)


def usable(subject: Mapping[str, Any]) -> dict[str, Any]:
    """Without those of the lab's facts that a script has written in some form of its own."""

    def fits(key: str, value: Any) -> bool:
        if key in ("strain", "group", "name", "channel", "region", "material"):
            return isinstance(value, str)
        if key.endswith("_date"):
            with suppress(TypeError, ValueError):
                return bool(date.fromisoformat(value).isoformat() == value)
            return False
        return not key.endswith(("_g", "_mm", "_um2", "_ohm")) or isinstance(value, int | float)

    def kept(facts: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in facts.items() if fits(key, value)}

    if not isinstance(given := subject.get("electrodes"), list):
        return {key: value for key, value in kept(subject).items() if key != "electrodes"}
    electrodes = (kept(each) for each in given if isinstance(each, dict))
    return kept(subject) | {"electrodes": [each for each in electrodes if "name" in each]}


def electrodes_by_channel(subject: Mapping[str, Any] | None) -> dict[str, dict[str, Any]]:
    return {
        each.get("channel") or each["name"]: {
            key: value for key, value in each.items() if value not in (None, "")
        }
        for each in (subject or {}).get("electrodes", ())
    }


def subject_in_words(subject: Mapping[str, Any], *keys: str) -> str:
    """These facts about a subject, or by default those that most formats have no field for."""
    return _in_words(subject, {key: _SUBJECT[key] for key in keys or _SUBJECT})


def _in_words(facts: Mapping[str, Any], forms: Mapping[str, str]) -> str:
    return ", ".join(form.format(facts[key]) for key, form in forms.items() if facts.get(key) is not None)

"""The devices of a combined rig, and the names that their settings and actions have on it."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from implantlab.device import Driver
from implantlab.settings import SettingError, Settings, validate


def free_name(device: str, name: str, taken: Iterable[str]) -> str:
    """A name stays as it is, so that protocols carry over, unless an earlier device has it."""
    used = set(taken)
    while name in used:
        name = f"{device}_{name}"
    return name


@dataclass(frozen=True)
class Part:
    name: str
    driver: Driver[Any]
    sync: str | None
    groups: Mapping[str, str]
    """Each group of its settings: the rig's name for it, and its own."""
    actions: Mapping[str, str]

    def settings(self, whole: Settings) -> Settings:
        values = whole.model_dump(mode="json", include=set(self.groups))
        with self.renaming():
            model: type[Settings] = self.driver.settings_model
            return validate(model, {own: values[name] for name, own in self.groups.items()})

    @contextmanager
    def renaming(self) -> Iterator[None]:
        """A refusal names the field as the rig has it."""
        try:
            yield
        except SettingError as error:
            group, dot, rest = error.field.partition(".")
            group = next((name for name, own in self.groups.items() if own == group), group)
            message, field = f"{self.name}: {error}", group + dot + rest
            raise SettingError(message, field=field, value=error.value, limit=error.limit) from None

"""The `combined` kind of rig."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

from pydantic import Field, create_model, model_validator

from hw_backend.combined.device import CombinedDevice
from hw_backend.combined.parts import Part, free_name
from implantlab.device import DeviceContext, Driver, Figure, Files
from implantlab.settings import SettingError, Settings
from implantlab.signals import Stream


class DeviceEntry(Settings):
    id: str = Field(pattern=r"^[a-z][a-z0-9]{0,11}$")
    driver: str = Field(min_length=1, max_length=200)
    options: dict[str, Any] = Field(default_factory=dict)
    sync: str | None = Field(None, min_length=1, max_length=80)


class CombinedOptions(Settings):
    """docs/hardware/combined.md explains each key."""

    devices: tuple[DeviceEntry, ...] = Field(min_length=2, max_length=8)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key, fault in self._faults():
            raise SettingError(f"devices.{key} {fault}", field=f"devices.{key}")
        return self

    def _faults(self) -> Iterator[tuple[str, str]]:
        for number, entry in enumerate(self.devices):
            if entry.id in [earlier.id for earlier in self.devices[:number]]:
                yield f"{number}.id", f"is {entry.id!r}, like an earlier one. Choose another."
            # Only lab.toml's reader may open a file, and it leaves the text.
            unread = entry.driver == "twin" and entry.options.get("text") is None
            if (
                unread
                or entry.driver == "combined"
                or any(kind in entry.driver for kind in ("CombinedDriver", "TwinDriver"))
            ):
                yield f"{number}.driver", f"is {entry.driver!r}, which cannot be part of a combined rig."
            if entry.sync and not self.devices[0].sync:
                yield (
                    f"{number}.sync",
                    "is given, but the first device has none. Put one with the pulse first.",
                )


class CombinedDriver(Driver[Settings]):
    """`load` makes a driver from its name and its options."""

    title = "Several devices"
    description = "Several devices with one lease, one session and one clock."
    options_model = CombinedOptions
    options: CombinedOptions

    def __init__(
        self, options: CombinedOptions, load: Callable[[str, Mapping[str, Any]], Driver[Any]]
    ) -> None:
        super().__init__(options)
        self.parts: list[Part] = []
        self.actions: dict[str, type[Settings]] = {}
        self._fields: dict[str, Any] = {}
        for number, entry in enumerate(options.devices):
            try:
                self._add(entry, load(entry.driver, entry.options))
            except SettingError as error:
                place = f"devices.{number}.options"
                raise SettingError(
                    f"in {place} ({entry.id}), {error}", field=f"{place}.{error.field}"
                ) from None
        simulated = [part.driver.simulated for part in self.parts]
        if simulated[0] and not all(simulated):
            message = "devices.0 is simulated, but the first device sets the clock. Put a real one first."
            raise SettingError(message, field="devices.0.driver")
        vars(self)["simulated"] = all(simulated)
        vars(self)["title"] = " + ".join(part.driver.title for part in self.parts)

        def suits_each(settings: Settings) -> Settings:
            for part in self.parts:
                part.settings(settings)
            return settings

        validators: dict[str, Any] = {"suits_each": model_validator(mode="after")(suits_each)}
        self.settings_model = create_model(
            "Devices", __base__=Settings, __validators__=validators, **self._fields
        )

    def _add(self, entry: DeviceEntry, driver: Driver[Any]) -> None:
        groups, actions = {}, {}
        for own, field in driver.settings_model.model_fields.items():
            name, field = free_name(entry.id, own, self._fields), copy(field)
            field.title = field.title if name == own else f"{field.title or own} ({entry.id})"
            groups[name], self._fields[name] = own, (field.annotation, field)
        for own, model in driver.actions.items():
            name = own if own == "drive_outputs" else free_name(entry.id, own, self.actions)
            if name != own:
                title = f"{model.model_config.get('title') or own} ({entry.id})"
                model = type(
                    model.__name__, (model,), {"model_config": {"title": title}, "__doc__": model.__doc__}
                )
            actions[name], self.actions[name] = own, model
        self.parts.append(Part(entry.id, driver, entry.sync, groups, actions))

    def streams(self, settings: Settings) -> tuple[Stream, ...]:
        streams: list[Stream] = []
        for part in self.parts:
            if not (own := part.driver.streams(part.settings(settings))):
                return ()
            for stream in own:
                streams.append(
                    replace(stream, name=free_name(part.name, stream.name, (s.name for s in streams)))
                )
        return tuple(streams)

    def figures(self, settings: Settings) -> Sequence[Figure]:
        return [
            replace(figure, stage=f"{figure.stage} ({part.name})")
            for part in self.parts
            for figure in part.driver.figures(part.settings(settings))
        ]

    def check(self, settings: Settings, files: Files) -> None:
        for part in self.parts:
            own = part.settings(settings)
            with part.renaming():
                part.driver.check(own, files)

    def check_action(self, name: str, parameters: Settings) -> None:
        for part in self.parts:
            if name in part.actions:
                part.driver.check_action(part.actions[name], parameters)

    def check_installed(self) -> None:
        for part in self.parts:
            part.driver.check_installed()

    def open(self, settings: Settings, context: DeviceContext) -> CombinedDevice:
        return CombinedDevice(self.parts, settings, context)

    @staticmethod
    def discover(*, network: bool) -> Iterator[tuple[str, dict[str, Any]]]:
        yield "Any of the other drivers' devices can be listed under its devices option.", {}

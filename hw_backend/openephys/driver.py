"""The `openephys` kind of rig."""

import re
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from hw_backend.counted import CountedStreams, Run
from hw_backend.jitter_buffer import COUNTER_RESET
from hw_backend.openephys.gui import Api, Subscription
from hw_backend.openephys.messages import Assembler, Frame, Layout
from hw_backend.ttl import Edges, NumberedTtl, numbered_inputs
from hw_backend.vendor import Host, Opening, PortNumber, require
from implantlab.device import Device, DeviceContext, DeviceError, Driver
from implantlab.recording.channels import unique_names
from implantlab.settings import SettingError, Settings
from implantlab.signals import Channel, Stream

_PLUGIN_S = 2.0
_FIRST_BLOCK_S = 5.0
_LINES = range(1, 257)
_OTHER_UNITS = {
    re.compile(r"(?<![A-Z])((ADC|AUX)(?![A-Z])|AI\d)"): "V",
    re.compile(r"(?<![A-Z])SYNC(?![A-Z])"): "counts",
}
"""By a word in the channel's name, since no header gives a unit. All other channels are in microvolts."""


class OpenEphysOptions(Settings):
    """docs/hardware/openephys.md explains each key."""

    host: Host = "127.0.0.1"
    http_port: PortNumber = 37497
    data_port: int = Field(5556, ge=1, le=65534)
    ttl: tuple[NumberedTtl, ...] | None = Field(None, max_length=64)
    reconnect_s: float = Field(10, ge=2)

    @model_validator(mode="after")
    def _has_its_lines(self) -> Self:
        for at, ttl in enumerate(self.ttl or ()):
            if ttl.line not in _LINES:
                message = f"ttl.{at}.line is {ttl.line}, but the GUI numbers its lines from 1. Add one."
                raise SettingError(message, field=f"ttl.{at}.line")
        return self


class OpenEphysDevice(Device[Settings]):
    def __init__(self, options: OpenEphysOptions, context: DeviceContext) -> None:
        opening = Opening(context)
        self._options, self._timeline = options, context.timeline
        self._api, self._assembler = Api(options.host, options.http_port), Assembler()
        self._edges = Edges(numbered_inputs(options.ttl, _LINES, "TTL {}".format))
        self._started = False
        idle = self._api.mode() == "IDLE"
        self._subscription = Subscription(options.host, options.data_port)
        try:
            self._subscription.wait_for_plugin(_PLUGIN_S)
            self._started = idle
            if idle and self._api.mode("ACQUIRE") == "IDLE":
                raise DeviceError(
                    "The Open Ephys GUI does not start acquiring. Check its source, and its log."
                )
            self._frames = self._first_frames()
        except BaseException:
            self.close()
            raise
        self._heard_s = opening.start_s
        self._begin(self._frames[0].layout, self._heard_s, context.cause)

    def _first_frames(self) -> list[Frame]:
        deadline = time.monotonic() + _FIRST_BLOCK_S
        while time.monotonic() < deadline:
            if frames := self._receive(0.05):
                return frames
        raise DeviceError(
            "The Open Ephys GUI is acquiring, but its ZMQ Interface sends no samples. "
            "Choose a stream and its channels in that plugin."
        )

    def _receive(self, wait_s: float = 0) -> list[Frame]:
        return [
            frame for parts in self._subscription.messages(wait_s) for frame in self._assembler.feed(parts)
        ]

    def _begin(self, layout: Layout, start_s: float, cause: str) -> None:
        groups: dict[str, dict[tuple[int, str], Channel]] = {"potential": {}, "auxiliary": {}}
        for key, name in zip(
            layout.channels, unique_names(name[:80] for _, name in layout.channels), strict=True
        ):
            unit = next((unit for word, unit in _OTHER_UNITS.items() if word.search(name.upper())), None)
            channel = Channel(name, unit, 1.0) if unit else Channel(name, "V", 1e-6)
            groups["auxiliary" if unit else "potential"][key] = channel
        streams = [
            Stream(name, layout.rate_hz, tuple(group.values()), "float32")
            for name, group in groups.items()
            if group
        ]
        self._layout, self._keys = layout, [key for group in groups.values() for key in group]
        self._streams = CountedStreams(self._timeline, streams, start_s=start_s, cause=cause)
        self._next_sample: int | None = None

    def advance(self, until_s: float) -> None:
        frames, self._frames = [*self._frames, *self._receive()], []
        lengths = [len(next(iter(frame.columns.values()))) for frame in frames]
        newer = sum(lengths)
        for frame, length in zip(frames, lengths, strict=True):
            newer -= length
            self._write(frame, until_s, length, newer)
            self._heard_s = until_s
        written = [stream.name for stream in self._streams.streams]
        for segment in self._timeline.segments:
            if segment.stream.name not in written:
                self._timeline.skip_to(
                    segment.stream.name, self._timeline.next_time_s(written[0]), "switched off"
                )
        self._subscription.tend(until_s)
        if until_s - self._heard_s > self._options.reconnect_s:
            raise DeviceError(
                f"The Open Ephys GUI has sent nothing for {self._options.reconnect_s:g} s. "
                "The lab starts it again."
            )

    def _write(self, frame: Frame, now_s: float, length: int, newer: int) -> None:
        if frame.layout != self._layout:
            start_s = now_s - (length + newer) / frame.rate_hz
            same_clock = frame.layout[:2] == self._layout[:2] and not frame.first_of_run
            if same_clock and self._next_sample is not None and frame.sample >= self._next_sample:
                next_s = self._timeline.next_time_s(self._streams.streams[0].name)
                start_s = next_s + (frame.sample - self._next_sample) / frame.rate_hz
            self._begin(frame.layout, start_s, "channels changed")
        elif frame.first_of_run:
            self._streams.interrupt(COUNTER_RESET)
        counts = np.stack([frame.columns[key] for key in self._keys], axis=1).astype(np.float32, copy=False)
        first_s = self._streams.write(Run(frame.sample, counts), now_s, newer=newer)
        self._next_sample = frame.sample + length
        for edge in frame.edges:
            time_s = max(0.0, first_s + (edge.sample - frame.sample) / frame.rate_hz)
            for event in self._edges.reported(edge.bit, high=edge.high, now_s=now_s):
                self._timeline.mark(replace(event, time_s=time_s))

    def configure(self, settings: Settings) -> None:
        """The GUI's signal chain decides everything."""

    def close(self) -> None:
        """An acquisition that the lab began is stopped, unless somebody has since made it a recording."""
        self._subscription.close()
        with suppress(DeviceError):
            if self._started and self._api.mode() == "ACQUIRE":
                self._api.mode("IDLE")
        self._started = False


class OpenEphysDriver(Driver[Settings]):
    title = "Open Ephys GUI"
    description = "Whatever the Open Ephys GUI acquires, through its HTTP API and its ZMQ Interface."
    options_model = OpenEphysOptions
    options: OpenEphysOptions
    settings_model = Settings

    def streams(self, settings: Settings) -> tuple[Stream, ...]:
        return ()

    def check_installed(self) -> None:
        require("zmq", extra="openephys")

    def open(self, settings: Settings, context: DeviceContext) -> OpenEphysDevice:
        return OpenEphysDevice(self.options, context)

    @staticmethod
    def discover(*, network: bool) -> Iterator[tuple[str, dict[str, Any]]]:
        require("zmq", extra="openephys")
        usual = OpenEphysOptions().model_dump(include={"host", "http_port", "data_port"})
        if not network:
            yield "The GUI is looked for only with --network.", {}
            return
        chain = " > ".join(
            str(each.get("name")) for each in Api(usual["host"], usual["http_port"]).processors()
        )
        advice = "" if "ZMQ" in chain else ". Add a ZMQ Interface to it"
        yield f"The GUI on this machine, with the signal chain {chain or 'empty'}{advice}", usual

"""The `brainflow` kind of rig: OpenBCI and the other boards that BrainFlow drives."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hw_backend.jitter_buffer import COUNTER_RESET, OVERFLOW
from hw_backend.timestamps import TimestampAligner, reconnect_option
from hw_backend.vendor import Opening, library, require
from implantlab.device import Device, DeviceContext, DeviceError, Driver
from implantlab.losses import SampleCounter
from implantlab.settings import SettingError, Settings
from implantlab.signals import Channel, Counts, Floats, Stream

_COUNTER_RANGE = 256
# Boards whose counter is known to take equal steps and to wrap at 256. Others repeat it, or wrap elsewhere.
_COUNTER_STEPS = {"synthetic": 1, "cyton": 1, "cyton_daisy": 2}
# BrainFlow gives microvolts, but for these families. None stands for a converter's counts.
_UV_PER_COUNT = {"ant_neuro": 1e6, "gforce": None}
_JITTER_S = 0.1
_EXG = ("eeg_channels", "emg_channels", "ecg_channels", "eog_channels")
_OTHERS = ("accel", "gyro", "magnetometer", "rotation", "ppg", "eda", "temperature", "analog", "other")
_REPLAYING = ("playback_file", "streaming")
_PARAMETERS = ("serial_port", "mac_address", "ip_address", "ip_port", "serial_number", "other_info", "file")
_REMEDIES = {
    2: "Check serial_port and the user's access to it: implantlab doctor lists the ports.",
    7: "Switch the board on and bring it into range.",
    13: "Check the options that this board needs, such as serial_port, mac_address, ip_address or file.",
    14: "This build of BrainFlow does not support the board on this system.",
}


class BrainflowOptions(Settings):
    """docs/hardware/brainflow.md explains each key."""

    board: str = Field(pattern=r"^[A-Za-z0-9_]{1,64}$")
    master_board: str | None = Field(None, pattern=r"^[A-Za-z0-9_]{1,64}$")
    serial_port: str = ""
    mac_address: str = ""
    ip_address: str = ""
    ip_port: int = Field(0, ge=0, le=65535)
    ip_protocol: Literal["udp", "tcp"] | None = None
    serial_number: str = ""
    other_info: str = ""
    file: str = ""
    timeout_s: int = Field(5, ge=1, le=10)
    commands: tuple[str, ...] = Field((), max_length=64)
    rate_hz: float | None = Field(None, gt=0, le=1e6)
    uv_per_count: float | None = Field(None, gt=0)
    counter_step: Literal[0, 1, 2, 4, 8] | None = None
    buffer_s: float = Field(30, ge=0.1, le=600)
    reconnect_s: float = reconnect_option()

    @model_validator(mode="after")
    def _names_its_master(self) -> Self:
        if (_short(self.board) in _REPLAYING) != (self.master_board is not None):
            raise SettingError(
                "master_board is needed for playback_file and streaming, and only for them. "
                "It names the board that the data first came from.",
                field="master_board",
            )
        return self


class BrainflowDevice(Device[Settings]):
    def __init__(self, options: BrainflowOptions, context: DeviceContext) -> None:
        opening = Opening(context)
        self._options = options
        self._flow = flow = library("brainflow.board_shim", extra="brainflow")
        self._board = board = _board(flow, options)
        try:
            self._about = about = flow.BoardShim.get_board_descr(board.get_board_id())
            board.prepare_session()
            for command in options.commands:
                board.config_board(command)
            rate_hz = float(options.rate_hz or board.get_board_sampling_rate())
            self._rows, self._stream = _describe(about, options, rate_hz)
            self._ring = max(round(options.buffer_s * rate_hz), 2)
            board.start_stream(self._ring)
        except flow.BrainFlowError as error:
            self._let_go()
            raise self._failed(error) from error
        context.timeline.open(self._stream, start_s=opening.start_s, cause=context.cause)
        known = _COUNTER_STEPS.get(_short(options.master_board or options.board), 0)
        self._step = known if options.counter_step is None else options.counter_step
        self._aligner = TimestampAligner(
            context.timeline,
            self._stream.name,
            jitter_s=_JITTER_S,
            wrap=_COUNTER_RANGE // self._step if self._step else 1,
            # BrainFlow reports no unplugging. A file that has ended should not start again.
            patience_s=None if _short(options.board) == "playback_file" else options.reconnect_s,
        )
        self._last: Floats | None = None  # the last sample's counter and stamp

    def advance(self, until_s: float) -> None:
        try:
            data = self._board.get_board_data()
        except self._flow.BrainFlowError as error:
            raise self._failed(error) from error
        if data.shape[1] >= self._ring:
            self._aligner.cause = OVERFLOW
        counts = data[self._rows].T.astype(np.float32)
        stamps_s = data[self._about["timestamp_channel"]]
        lost, resets = self._losses(data[self._about["package_num_channel"]], stamps_s)
        first = 0
        for reset in resets:
            self._aligner.feed(counts[first:reset], stamps_s[first:reset], until_s, lost[first:reset])
            self._aligner.restart(COUNTER_RESET)
            first = reset
        self._aligner.feed(counts[first:], stamps_s[first:], until_s, lost[first:])

    def _losses(self, counter: Floats, stamps_s: Floats) -> tuple[Counts, list[int]]:
        """The samples that the counter misses before each one, and where it has started again."""
        if not self._step or not len(counter):
            return np.zeros(len(counter), dtype=np.int64), []
        both = np.array([counter, stamps_s])
        before = both[:, :1] - [[self._step], [0]] if self._last is None else self._last
        self._last = both[:, -1:]
        steps, waits_s = np.diff(both, prepend=before)
        lost, resets = SampleCounter(self._step, _COUNTER_RANGE).losses(steps, waits_s, self._stream.rate_hz)
        return lost, resets.tolist()

    def configure(self, settings: Settings) -> None:
        """A board is set up by the `commands` in `lab.toml`."""

    def close(self) -> None:
        self._aligner.release()
        self._let_go()

    def _let_go(self) -> None:
        with suppress(self._flow.BrainFlowError):  # a board that is gone, or was never there
            self._board.release_session()

    def _failed(self, error: Any) -> DeviceError:
        remedy = _REMEDIES.get(
            error.exit_code, "Check the board's power, its link and its options in lab.toml."
        )
        return DeviceError(f"The {self._options.board} board does not stream. {remedy} (BrainFlow: {error})")


class BrainflowDriver(Driver[Settings]):
    title = "BrainFlow board"
    description = "An OpenBCI amplifier, or any other board that BrainFlow supports."
    options_model = BrainflowOptions
    options: BrainflowOptions
    settings_model = Settings

    def streams(self, settings: Settings) -> tuple[Stream, ...]:
        return ()

    def check_installed(self) -> None:
        require("brainflow", extra="brainflow")

    def open(self, settings: Settings, context: DeviceContext) -> BrainflowDevice:
        return BrainflowDevice(self.options, context)

    @staticmethod
    def discover(*, network: bool) -> Iterator[tuple[str, dict[str, Any]]]:
        """BrainFlow cannot list what is plugged in."""
        flow = library("brainflow.board_shim", extra="brainflow")
        about = flow.BoardShim.get_board_descr(flow.BoardIds.SYNTHETIC_BOARD)
        channels, rate_hz = len(about["eeg_channels"]), about["sampling_rate"]
        yield (
            f"The synthetic board, with no hardware: {channels} channels at {rate_hz} S/s",
            {"board": "synthetic"},
        )


def _short(name: str) -> str:
    return name.lower().replace("_board", "")


def _board(flow: Any, options: BrainflowOptions) -> Any:
    """A board that is not yet prepared."""
    numbers = {_short(board.name): board.value for board in flow.BoardIds if board.name != "NO_BOARD"}
    for key in ("board", "master_board"):
        if (name := getattr(options, key)) is not None and _short(name) not in numbers:
            raise DeviceError(
                f'{key} is "{name}", which BrainFlow does not know. In lab.toml, use one of '
                f"{', '.join(sorted(numbers))}."
            )
    parameters = flow.BrainFlowInputParams()
    for key in _PARAMETERS:
        setattr(parameters, key, getattr(options, key))
    parameters.timeout = options.timeout_s
    if options.ip_protocol:
        parameters.ip_protocol = flow.IpProtocolTypes[options.ip_protocol.upper()].value
    if options.master_board:
        parameters.master_board = numbers[_short(options.master_board)]
    try:
        flow.BoardShim.disable_board_logger()
    except (OSError, RuntimeError) as error:
        raise DeviceError(
            f"BrainFlow's native library does not load: {error}. Reinstall brainflow."
        ) from error
    # BrainFlow knows a board by its parameters, so the collection of an old object would release the board
    # that a reconnection has just opened.
    kind = type("Board", (flow.BoardShim,), {"__del__": lambda _: None})
    return kind(numbers[_short(options.board)], parameters)


def _describe(about: dict[str, Any], options: BrainflowOptions, rate_hz: float) -> tuple[list[int], Stream]:
    """The rows to keep, and their stream: the biopotentials, or on a board with none, its other sensors."""
    if rows := sorted({row for kind in _EXG for row in about.get(kind, ())}):
        named = dict(zip(about.get("eeg_channels", ()), about.get("eeg_names", "").split(","), strict=False))
        board = _short(options.master_board or options.board)
        usual = next((uv for family, uv in _UV_PER_COUNT.items() if board.startswith(family)), 1.0)
        unit, scale = ("V", uv * 1e-6) if (uv := options.uv_per_count or usual) else ("counts", 1.0)
        channels = tuple(Channel(named.get(row) or f"ch{n}", unit, scale) for n, row in enumerate(rows))
        return rows, Stream("potential", rate_hz, channels, "float32")
    names = {row: f"{kind}{n}" for kind in _OTHERS for n, row in enumerate(about.get(f"{kind}_channels", ()))}
    sensors = tuple(Channel(name, "counts", 1.0) for name in names.values())
    return list(names), Stream("auxiliary", rate_hz, sensors, "float32")

"""A stand-in for an NI gRPC device server with one card, Dev1. The real `nidaqmx` talks to it on loopback."""

import functools
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import grpc
import numpy as np
from nidaqmx._stubs import nidaqmx_pb2 as pb
from nidaqmx._stubs import nidaqmx_pb2_grpc as service
from nidaqmx.utils import unflatten_channel_string
from session_pb2 import Session

TIMEBASE_HZ = 100e6
FINITE, CLEAR_EXPIRATION = 10178, 1
CHANNELS = {
    0x231E: [f"Dev1/ai{n}" for n in range(8)],
    0x231F: ["Dev1/ao0", "Dev1/ao1"],
    0x2320: [f"Dev1/port{port}/line{n}" for port in (0, 1) for n in range(8)],
    0x2325: ["Dev1/ctr0", "Dev1/ctr1"],
}
FREQUENCY, DUTY_CYCLE = 0x1178, 0x1176


class Fault(Exception):
    pass


@dataclass
class Task:
    channels: list = field(default_factory=list)
    limits: tuple = ()
    attributes: dict = field(default_factory=dict)
    rate_hz: float = 0
    source: str = ""
    edge: int = 0
    buffer: int = 0
    pulses: int | None = None
    started_s: float | None = None
    position: int = 0
    overflowed: bool = False
    timeout_s: float | None = None
    expiry: dict = field(default_factory=dict)


def rpc(method):
    @functools.wraps(method)
    def serve(self, request, context):
        self.answering.wait(30)
        try:
            with self.lock:
                self.watch()
                task = None
                if hasattr(request, "task"):
                    if (task := self.tasks.get(request.task.name)) is None:
                        raise Fault(-200088, "Task specified is invalid or does not exist.")
                    if not self.plugged and method.__name__ != "ClearTask":
                        raise Fault(-200045 if task.channels else -200220, "The device was removed.")
                return getattr(pb, f"{method.__name__}Response")(**(method(self, request, task) or {}))
        except Fault as fault:
            context.set_trailing_metadata([("ni-error", str(fault.args[0]))])
            context.abort(grpc.StatusCode.UNKNOWN, fault.args[1])

    return serve


class StandInCard(service.NiDAQmxServicer):
    """The bench's time begins when an input task first starts, and stands still while `paused`.

    `port` is what port 0 holds at each sample clock, and an outside clock ticks at `bit_clock_hz` until it
    runs out. `volts(channel, times_s)` gives the analog inputs.
    """

    def __init__(self, clock=time.perf_counter):
        self.port, self.bit_clock_hz = np.zeros(0, dtype=np.uint32), 32_000
        self.volts = lambda channel, times_s: times_s + channel
        self.timebase_hz = TIMEBASE_HZ
        self.tasks, self.levels, self.writes, self.trains = {}, {}, [], []
        self.plugged, self.has_watchdog, self.expired, self.pairs_counters = True, False, False, False
        self.lock, self.answering = threading.RLock(), threading.Event()
        self.answering.set()
        self._clock, self._origin_s, self._paused_s = clock, None, None
        self._server = grpc.server(ThreadPoolExecutor(8))
        service.add_NiDAQmxServicer_to_server(self, self._server)
        self.address = f"127.0.0.1:{self._server.add_insecure_port('127.0.0.1:0')}"
        self._server.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.answering.set()
        self._server.stop(None).wait()

    @property
    def time_s(self):
        now_s = self._clock() if self._paused_s is None else self._paused_s
        return 0.0 if self._origin_s is None else now_s - self._origin_s

    def pause(self):
        self._paused_s = self._clock()

    def resume(self):
        with self.lock:
            self._origin_s += self._clock() - self._paused_s
            self._paused_s = None

    def task_on(self, channel):
        return next((task for task in list(self.tasks.values()) if channel in task.channels), None)

    def watch(self):
        for task in self.tasks.values():
            if (
                task.timeout_s
                and task.started_s is not None
                and self._clock() > task.started_s + task.timeout_s
            ):
                self.levels |= task.expiry
                self.expired, task.started_s = True, None

    def _reserve(self, task):
        paired = self.pairs_counters and (task.pulses or 0) > 1
        running = (other for other in self.tasks.values() if other.started_s is not None)
        if any(set(CHANNELS[0x2325] if paired else task.channels) & set(other.channels) for other in running):
            raise Fault(-50103, "The specified resource is reserved.")

    def _add(self, task, names):
        for name in names.split(","):
            if not name.startswith("Dev1/"):
                raise Fault(-200220, "Device identifier is invalid.")
            if not any(name in known for known in CHANNELS.values()):
                raise Fault(-200170, "Physical channel specified does not exist on this device.")
            task.channels.append(name)

    def _coerced(self, rate_hz):
        return self.timebase_hz / round(self.timebase_hz / rate_hz)

    def _taken(self, task):
        if "PFI" in task.source:
            return min(int(self.time_s * self.bit_clock_hz + 1e-6), len(self.port))
        return int(self.time_s * task.rate_hz + 1e-6)

    def _available(self, task):
        task.overflowed |= self._taken(task) - task.position > task.buffer
        return min(self._taken(task) - task.position, task.buffer)

    def _read(self, request, task):
        samples = request.num_samps_per_chan
        if samples > self._available(task) or task.started_s is None:
            raise Fault(-200284, "Some or all of the samples requested have not yet been acquired.")
        if task.overflowed:
            raise Fault(-200279, "The application is not able to keep up with the hardware acquisition.")
        task.position += samples
        return np.arange(task.position - samples, task.position)

    def _write(self, task, value):
        if self.expired:
            raise Fault(-200678, "Write failed, because a watchdog timer task expired.")
        self.levels[task.channels[0]] = value
        self.writes.append((task.channels[0], value))

    @rpc
    def GetSystemInfoAttributeUInt32(self, request, task):
        return {"value": 25}

    @rpc
    def GetSystemInfoAttributeString(self, request, task):
        return {"value": "Dev1" if self.plugged else ""}

    @rpc
    def GetDeviceAttributeString(self, request, task):
        return {"value": ", ".join(CHANNELS.get(request.attribute_raw, ["USB-6363"]))}

    @rpc
    def GetDeviceAttributeBool(self, request, task):
        return {"value": False}

    @rpc
    def CreateTask(self, request, task):
        name = request.session_name or f"unnamed{time.perf_counter_ns()}"
        new = name not in self.tasks
        self.tasks.setdefault(name, Task())
        return {"task": Session(name=name), "new_session_initialized": new}

    @rpc
    def GetTaskAttributeString(self, request, task):
        return {"value": request.task.name}

    @rpc
    def ClearTask(self, request, task):
        del self.tasks[request.task.name]

    @rpc
    def CreateAIVoltageChan(self, request, task):
        self._add(task, request.physical_channel)
        task.attributes[request.physical_channel] = request.terminal_config_raw, request.max_val

    @rpc
    def CreateAOVoltageChan(self, request, task):
        self._add(task, request.physical_channel)
        task.limits = request.min_val, request.max_val

    @rpc
    def CreateDIChan(self, request, task):
        self._add(task, request.lines)

    @rpc
    def CreateDOChan(self, request, task):
        self._add(task, request.lines)

    @rpc
    def CreateCOPulseChanFreq(self, request, task):
        self._add(task, request.counter)
        task.attributes |= {FREQUENCY: request.freq, DUTY_CYCLE: request.duty_cycle}

    @rpc
    def SetChanAttributeString(self, request, task):
        task.attributes["terminal"] = request.value

    @rpc
    def SetChanAttributeDouble(self, request, task):
        task.attributes[request.attribute_raw] = request.value

    @rpc
    def GetChanAttributeDouble(self, request, task):
        return {"value": self._coerced(task.attributes[request.attribute_raw])}

    @rpc
    def CfgSampClkTiming(self, request, task):
        if request.source and not re.fullmatch(r"/Dev1/(PFI1?\d|ai/SampleClock)", request.source):
            raise Fault(-89120, "Source terminal to be routed could not be found on the device.")
        if "port1" in task.channels[0]:
            raise Fault(-201062, "Selected lines do not support buffered operations.")
        if "/ai" in task.channels[0] and request.rate * len(task.channels) > 1e6:
            raise Fault(-200081, "Sample rate exceeds the maximum sample rate for the number of channels.")
        task.rate_hz, task.buffer = self._coerced(request.rate), request.samps_per_chan
        task.source, task.edge = request.source, request.active_edge_raw

    @rpc
    def CfgImplicitTiming(self, request, task):
        task.pulses = request.samps_per_chan if request.sample_mode_raw == FINITE else None

    @rpc
    def GetTimingAttributeDouble(self, request, task):
        return {"value": task.rate_hz}

    @rpc
    def StartTask(self, request, task):
        self._reserve(task)
        task.started_s = self._clock()
        if task.rate_hz:
            task.position, task.overflowed = self._taken(task), False
            self._origin_s = self._clock() if self._origin_s is None else self._origin_s
        if task.pulses:
            frequency_hz = task.attributes[FREQUENCY]
            self.trains.append((task.pulses, frequency_hz, task.attributes[DUTY_CYCLE] / frequency_hz))

    @rpc
    def TaskControl(self, request, task):
        self._reserve(task)

    @rpc
    def CreateWatchdogTimerTaskEx(self, request, task):
        if not self.has_watchdog:
            raise Fault(-200662, "Watchdog timer is not supported on this device.")
        new = request.session_name not in self.tasks
        self.tasks.setdefault(request.session_name, Task(timeout_s=request.timeout))
        return {"task": Session(name=request.session_name), "new_session_initialized": new}

    @rpc
    def CfgWatchdogAOExpirStates(self, request, task):
        task.expiry = dict(
            zip(unflatten_channel_string(request.channel_names), request.expir_state_array, strict=True)
        )

    @rpc
    def ControlWatchdogTask(self, request, task):
        if request.action_raw == CLEAR_EXPIRATION:
            self.expired = False
        elif self.expired:
            raise Fault(-200644, "Watchdog timer cannot be reset, because it has expired.")
        else:
            task.started_s = self._clock()

    @rpc
    def StopTask(self, request, task):
        task.started_s = None

    @rpc
    def IsTaskDone(self, request, task):
        if task.started_s is None or not task.pulses:
            return {"is_task_done": task.started_s is None}
        return {"is_task_done": self._clock() >= task.started_s + task.pulses / task.attributes[FREQUENCY]}

    @rpc
    def GetReadAttributeUInt32(self, request, task):
        assert request.attribute_raw == 0x1223
        return {"value": self._available(task)}

    @rpc
    def ReadAnalogF64(self, request, task):
        times_s = self._read(request, task) / task.rate_hz
        rows = [self.volts(int(name.rpartition("ai")[2]), times_s) for name in task.channels]
        return {"read_array": np.ravel(rows).tolist(), "samps_per_chan_read": len(times_s)}

    @rpc
    def ReadDigitalU32(self, request, task):
        mask = sum(1 << int(name.rpartition("line")[2]) for name in task.channels)
        states = self.port[self._read(request, task)] & mask
        return {"read_array": states.tolist(), "samps_per_chan_read": len(states)}

    @rpc
    def WriteAnalogScalarF64(self, request, task):
        if not task.limits[0] <= request.value <= task.limits[1]:
            raise Fault(-200561, "Attempted writing analog data that is too large or too small.")
        self._write(task, request.value)

    @rpc
    def WriteDigitalLines(self, request, task):
        self._write(task, bool(request.write_array[0]))
        return {"samps_per_chan_written": 1}

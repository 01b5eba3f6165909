"""A stand-in for Intan's RHX software, written from its command parser and its TCP output thread.

Like RHX, it parses each read alone, answers a good `set` with nothing, ends no reply, and shuts a port when
its client leaves. Samples flow only when a test calls `send`, or on the real clock after `play`.
"""

import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

STIMULUS = {
    "stimenabled": "False",
    "shape": "Triphasic",
    "polarity": "PositiveFirst",
    "source": "DigitalIn01",
    "triggeredgeorlevel": "Level",
    "triggerhighorlow": "Low",
    "pulseortrain": "SinglePulse",
    "numberofstimpulses": "2",
    "firstphaseamplitudemicroamps": "0",
    "secondphaseamplitudemicroamps": "0",
    "firstphasedurationmicroseconds": "100",
    "secondphasedurationmicroseconds": "100",
    "pulsetrainperiodmicroseconds": "10000",
    "refractoryperiodmicroseconds": "1000",
    "posttriggerdelaymicroseconds": "0",
    "prestimampsettlemicroseconds": "0",
    "poststimampsettlemicroseconds": "1000",
    "poststimchargerecovoffmicroseconds": "0",
}


def word(counters, channel):
    """What amplifier `channel` reads, as a signed count."""
    return (np.asarray(counters, np.int64) + 1000 * channel) % 30_000 - 15_000


class Rhx:
    def __init__(self, kind="ControllerStimRecord", channels=4, rate_hz=20_000):
        self.rate_hz, self.mode, self.counter, self.first_counter = rate_hz, "Stop", 0, 0
        self.values = {"type": kind, "sampleratehertz": str(rate_hz), "uploadinprogress": "False"}
        self.values |= {"stimstepsizemicroamps": "2", "tcpnumberdatablocksperwrite": "10"}
        self.values |= {"desiredimpedancefreqhertz": "1000"}
        self.values |= {f"{port}.numberamplifierchannels": "0" for port in "abcd"}
        self.values |= {f"digital-in-{line:02}.tcpdataoutputenabled": "False" for line in range(1, 17)}
        self.plug(channels)
        self.uploaded, self.trains, self.digital = {}, [], lambda counters: 0 * counters
        self.measuring = threading.Event()
        self.measuring.set()
        self.lock = threading.RLock()
        self.command_port = self.waveform_port = 0
        self._sockets, self._waveforms, self._pending = [], None, None
        self.open_command_port()
        self._open_waveform_port()

    def plug(self, channels):
        self.values = {name: value for name, value in self.values.items() if not name.startswith("a-")}
        self.channels, self.values["a.numberamplifierchannels"] = channels, str(channels)
        for n in range(channels):
            self.values |= {
                f"a-{n:03}.{k}": v for k, v in (STIMULUS | {"tcpdataoutputenabled": "False"}).items()
            }

    @property
    def options(self):
        return {"host": "127.0.0.1", "command_port": self.command_port, "waveform_port": self.waveform_port}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.quit()

    def quit(self):
        with self.lock:
            self.mode, self._waveforms, self._pending = "Stop", None, None
            while self._sockets:
                with suppress(OSError), self._sockets.pop() as each:
                    each.shutdown(socket.SHUT_RDWR)

    def open_command_port(self):
        """What a person does in the Remote TCP Control window."""
        listener = socket.create_server(("127.0.0.1", self.command_port))
        self.command_port = listener.getsockname()[1]
        self._sockets.append(listener)
        threading.Thread(target=self._serve, args=(listener,), daemon=True).start()

    def _open_waveform_port(self):
        self._pending = socket.create_server(("127.0.0.1", self.waveform_port))
        self._pending.setblocking(False)
        self.waveform_port = self._pending.getsockname()[1]
        self._sockets.append(self._pending)

    def drop_waveforms(self):
        with self.lock:
            self._waveforms.close()
            self._waveforms = None

    def run(self):
        with self.lock:
            self.mode, self.counter = "Run", self.first_counter
            self.send(1)

    def blocks(self, count):
        counters = (self.counter + np.arange(128 * count)) % 2**32
        self.counter += 128 * count
        on = [
            name for name, value in self.values.items() if name.endswith("outputenabled") and value == "True"
        ]
        words = [word(counters, int(name[2:5])) + 32768 for name in sorted(on) if name.startswith("a-")]
        words += [self.digital(counters)] if any(name.startswith("digital") for name in on) else []
        frames = np.column_stack([counters & 0xFFFF, counters >> 16, *words]).astype("<u2")
        return b"".join(b"\x08\x7a\xf0\x2e" + block.tobytes() for block in np.split(frames, count))

    def send(self, count=0, *, data=None):
        with self.lock, suppress(OSError):
            if self.mode != "Stop" and (data := data or self.blocks(count)) and self._waveforms:
                self._waveforms.sendall(data)

    def play(self):
        def keep_sending():
            due = time.monotonic()
            while self._sockets:
                time.sleep(max(0, (due := due + 128 / self.rate_hz) - time.monotonic()))
                self.send(1)

        threading.Thread(target=keep_sending, daemon=True).start()

    def _serve(self, listener):
        with suppress(OSError):
            with listener:
                client = listener.accept()[0]
            self._sockets.append(client)
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while text := client.recv(65536).decode():
                for command in text.split(";"):
                    if command.strip().lower() == "execute measureimpedance":
                        self.measuring.wait(30)
                    with self.lock:
                        reply = self._do(*command.split()).encode()
                    client.sendall(reply[:9])
                    client.sendall(reply[9:])
                    if command.lower() == "set runmode run":
                        break  # The rest of the write waits until the run has ended.
        with self.lock, suppress(AttributeError):
            self.drop_waveforms()

    def _do(self, verb, name, value=""):
        name = name.lower()
        if name == "tcpwaveformdataoutputconnectionstatus":
            with suppress(BlockingIOError, AttributeError):
                self._waveforms = self._pending.accept()[0]
                self._waveforms.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._waveforms.settimeout(10)
                self._sockets.append(self._waveforms)
                self._pending = self._pending.close()
            status = "Connected" if self._waveforms else "Pending" if self._pending else "Disconnected"
            return f"Return: TCPWaveformDataOutputConnectionStatus {status}"
        if verb == "get":
            if name == "runmode":
                return f"Return: RunMode {self.mode}"
            if name not in self.values:
                return "Unrecognized parameter"
            return f"Return: {name.rpartition('.')[2]} {self.values[name]}"
        return self._set(name, value) if verb == "set" else self._execute(name, value.lower())

    def _set(self, name, value):
        if name == "runmode":
            if (value == "stop") == (self.mode == "Stop"):
                return (
                    "Board must be running in order to stop" if value == "stop" else "Board must be stopped"
                )
            self.run() if value == "run" else setattr(self, "mode", "Stop")
        elif name == "tcpwaveformdataoutputport":
            return "Invalid value for TCPWaveformDataOutputPort command"
        elif name not in self.values and not name.startswith("impedancefilename."):
            return "Unrecognized parameter"
        elif self.mode != "Stop" and not name.endswith("outputenabled"):
            return f"{name} cannot be set while controller is running."
        else:
            self.values[name] = {"true": "True", "false": "False"}.get(value.lower(), value)
        return ""

    def _execute(self, action, argument):
        if action == "clearalldataoutputs":
            self.values |= {name: "False" for name in self.values if name.endswith("outputenabled")}
        elif action == "connecttcpwaveformdataoutput":
            self._open_waveform_port()
        elif action == "disconnecttcpwaveformdataoutput":
            with suppress(AttributeError):
                self.drop_waveforms()
        elif action == "manualstimtriggerpulse":
            for channel, train in self.uploaded.items() if self.mode != "Stop" else ():
                if train["stimenabled"] == "True" and train["source"].lower() == f"keypress{argument}":
                    self.trains.append((channel, train))
        elif self.mode != "Stop":
            return f"{action} cannot be executed while the board is running"
        elif action == "uploadstimparameters":
            self.uploaded[argument] = {key: self.values[f"{argument}.{key}"] for key in STIMULUS}
        elif action == "saveimpedance":
            rows = ["Channel Number,Channel Name,Port,Enabled,Impedance Magnitude at 1004.02 Hz (ohms),..."]
            rows += [
                f"A-{n:03},CA1, left,Port A,1,{n + 1}.50e+05,-6{n},1e+04,1e-09" for n in range(self.channels)
            ]
            folder, stem = (self.values[f"impedancefilename.{key}"] for key in ("path", "basefilename"))
            with suppress(OSError):
                (Path(folder) / f"{stem}.csv").write_text("\n".join(rows) + "\n")
        elif action != "measureimpedance":
            return "Unrecognized action"
        return ""

    @property
    def armed(self):
        return [channel for channel, train in self.uploaded.items() if train["stimenabled"] == "True"]

"""A stand-in for the Open Ephys GUI, written from the docs of its HTTP API and its ZMQ Interface plugin."""

import json
import struct
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import zmq


class Gui:
    """Channel `n` reads `sample + n / 4`. Once a client listens, an acquisition begins with three blocks."""

    def __init__(self, rate_hz=10_000):
        self.rate_hz, self.channels = rate_hz, {0: "CH1", 2: "CH3", 5: "ADC1"}
        self.mode, self.sample, self.number, self.can_acquire = "IDLE", 0, 0, True
        self.http_port = self.data_port = 0
        self.lock = threading.RLock()
        self.launch()

    @property
    def options(self):
        return {"http_port": self.http_port, "data_port": self.data_port}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.quit()

    def launch(self):
        gui = self

        class Api(BaseHTTPRequestHandler):
            def do_PUT(self):
                gui.set_mode(json.loads(self.rfile.read(int(self.headers["content-length"])))["mode"])
                self.do_GET()

            def do_GET(self):
                chain = [{"id": 100, "name": "Acquisition Board"}, {"id": 101, "name": "ZMQ Interface"}]
                body = json.dumps({"mode": gui.mode} if self.path == "/api/status" else {"processors": chain})
                self.send_response(200)
                self.end_headers()
                self.wfile.write(body.encode())

            def log_message(self, *_):
                pass

        self._http = HTTPServer(("127.0.0.1", self.http_port), Api)
        self.http_port = self._http.server_port
        threading.Thread(target=self._http.serve_forever, args=(0.01,), daemon=True).start()
        self._context = zmq.Context()
        for _ in range(100):
            # XPUB sends as PUB does, and also tells when a client has subscribed.
            self._data, self.beats = self._context.socket(zmq.XPUB), self._context.socket(zmq.REP)
            self._data.xpub_verbose = 1
            self._data.bind(f"tcp://127.0.0.1:{self.data_port or '*'}")
            port = int(self._data.last_endpoint.rpartition(b":")[2])
            with suppress(zmq.ZMQError):
                self.beats.bind(f"tcp://127.0.0.1:{port + 1}")
                break
            self._data.close()
            self.beats.close()
        self.data_port = port

    def quit(self):
        with self.lock:
            self.mode = "IDLE"
            self._context.destroy(linger=0)
        self._http.shutdown()
        self._http.server_close()

    def set_mode(self, mode, *, wait_for_client=True):
        with self.lock:
            starting = self.mode == "IDLE" != mode
            self.mode = mode if self.can_acquire else "IDLE"
            if starting and self.can_acquire:
                while wait_for_client and self._data.poll(5000) and self._data.recv() != b"\x01":
                    pass
                self.sample = self.number = 0
                self.send(3)

    def message(self, envelope, header, payload, *, lost=False):
        self.number += 1
        header |= {
            "message_num": self.number,
            "data_size": len(payload),
            "timestamp": int(time.time() * 1000),
        }
        if not lost:
            self._data.send_multipart([envelope, json.dumps(header).encode(), payload])

    def raw(self, parts):
        self._data.send_multipart(parts)

    def ttl(self, line, state, sample):
        content = {"stream": "Rhythm Data", "source_node": 100, "type": 3, "sample_num": sample}
        self.message(b"EVENT\0", {"type": "event", "content": content}, struct.pack("<BBQ", line, state, 0))

    def send(self, blocks, length=100, *, losing=()):
        with self.lock:
            for _ in range(blocks if self.mode != "IDLE" else 0):
                for number, name in self.channels.items():
                    content = {"stream": "Rhythm Data", "channel_num": number, "channel_name": name}
                    content |= {"num_samples": length, "sample_num": self.sample, "sample_rate": self.rate_hz}
                    values = (self.sample + np.arange(length) + number / 4).astype("<f4").tobytes()
                    self.message(
                        b"DATA\0", {"type": "data", "content": content}, values, lost=number in losing
                    )
                self.sample += length

    def play(self):
        def keep_sending():
            due = time.monotonic()
            while not self._context.closed:
                time.sleep(max(0, (due := due + 100 / self.rate_hz) - time.monotonic()))
                self.send(1)

        threading.Thread(target=keep_sending, daemon=True).start()

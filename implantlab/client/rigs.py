"""One rig, as a script sees it."""

import secrets
import threading
import time
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any

from implantlab.client import display
from implantlab.client.connection import Connection, LabError, route
from implantlab.client.sessions import Session
from implantlab.client.stream import follow
from implantlab.signals import Block, Item, Stream
from implantlab.wire import read_stream

_QUEUE_POLL_S = 0.5


class Rig:
    """From `Client.rig`. Each property asks the lab afresh."""

    def __init__(self, lab: Connection, id: str) -> None:
        self.id = id
        self._lab = lab
        self._route = route("rigs", id)
        self._leased = False
        self._taker = secrets.token_hex(8)

    def __repr__(self) -> str:
        return f"<Rig {self.id}>"

    def _repr_html_(self) -> str:
        try:
            info = self.info()
        except LabError as error:
            return display.card(f"Rig {self.id}", {"problem": str(error)})
        facts = {key: info[key] for key in ("id", "model", "simulated", "state", "holder")}
        return display.card(f"Rig {info['name']}", facts, display.streams_table(info["streams"]))

    def info(self) -> dict[str, Any]:
        """All that `GET /rigs/{id}` says."""
        return dict(self._lab.request("GET", self._route))

    def chip_file(self) -> str | None:
        """The text of the file that describes the rig's chip, if one does."""
        text: str | None = self._lab.request("GET", f"{self._route}/chip")["text"]
        return text

    @property
    def state(self) -> str:
        return str(self.info()["state"])

    @property
    def holder(self) -> str | None:
        holder: str | None = self.info()["holder"]
        return holder

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.info()["settings"])

    @property
    def streams(self) -> dict[str, Stream]:
        return {stream["name"]: read_stream(stream) for stream in self.info()["streams"]}

    @contextmanager
    def lease(self, *, timeout_s: float | None = None) -> Iterator["Rig"]:
        """Wait for the rig, keep it within the block, and release it. Raises `TimeoutError`.

        If your browser or another script of yours holds the rig too, it keeps the rig afterwards.
        """
        if self._leased:
            yield self
            return
        path = f"{self._route}/lease"
        lease = self._lab.request("POST", path, taker=self._taker)
        done = threading.Event()
        try:
            self._wait_in_queue(lease, timeout_s)
            threading.Thread(target=self._renew, args=(lease, done), name="lease", daemon=True).start()
            self._leased = True
            yield self
        finally:
            self._leased = False
            done.set()
            with suppress(LabError):  # It expires by itself.
                self._lab.request("DELETE", path, lease=lease["id"], taker=self._taker)

    def configure(self, **groups: Any) -> dict[str, Any]:
        """Merge changes into the settings, all or nothing, and return the result."""
        return dict(self._lab.request("PATCH", f"{self._route}/settings", groups)["settings"])

    def save_preset(self, name: str, *, shared: bool = False) -> None:
        self._lab.request("POST", "/presets", {"rig": self.id, "name": name, "shared": shared})

    def load_preset(self, name: str | None) -> list[str]:
        """Replace the settings with a preset's, your own before a shared one; with None, the defaults.

        Gives the settings that were left out, when a twin's preset is loaded on a real rig.
        """
        preset = None
        if name is not None:
            presets, me = self._lab.request("GET", "/presets", rig=self.id), self._lab.request("GET", "/me")
            named = sorted((p for p in presets if p["name"] == name), key=lambda p: p["owner"] != me["name"])
            if not named:
                known = ", ".join(p["name"] for p in presets) or "none"
                raise LabError(f"There is no preset {name!r} for {self.id}. The presets are: {known}.", 404)
            preset = named[0]["id"]
        loaded = self._lab.request("POST", f"{self._route}/settings/load", {"preset": preset})
        return list(loaded.get("left_out", ()))

    def start(self, *, seed: int | None = None) -> None:
        self._lab.request("POST", f"{self._route}/start", {"seed": seed})

    def stop(self) -> None:
        self._lab.request("POST", f"{self._route}/stop")

    def act(self, name: str, /, **parameters: Any) -> None:
        self._lab.request("POST", self._route + route("actions", name), parameters)

    def measure_impedance(self, *, frequency_hz: float = 1000, timeout_s: float = 300) -> dict[str, Any]:
        """Do the action, and wait for its result: an item of `GET /impedances`."""

        def latest() -> Any:
            return self._lab.request("GET", "/impedances", rig=self.id, limit=1)

        before, deadline = latest()["total"], time.monotonic() + timeout_s
        self.act("measure_impedance", frequency_hz=frequency_hz)
        while (found := latest())["total"] == before:
            if time.monotonic() > deadline:
                raise LabError(f"{self.id} has given no impedances in {timeout_s:g} s. Its log may say why.")
            time.sleep(0.2)
        return dict(found["items"][0])

    @property
    def rules(self) -> list[dict[str, Any]]:
        return list(self._lab.request("GET", f"{self._route}/rules")["rules"])

    def set_rules(self, rules: Sequence[Mapping[str, Any]]) -> None:
        """Replace the closed-loop rules, written as in a protocol. They hold until the rig changes hands."""
        self._lab.request("PUT", f"{self._route}/rules", {"rules": [dict(rule) for rule in rules]})

    def log(self) -> Iterator[dict[str, Any]]:
        """Its starts, stops, faults, hand-overs and rules, the newest first."""
        return self._lab.pages(f"{self._route}/log")

    def days(self, count: int = 7) -> list[dict[str, Any]]:
        """For each of the latest days, the time recorded and lost, the noise and the detections."""
        return list(self._lab.request("GET", f"{self._route}/days", days=count))

    @property
    def setup(self) -> dict[str, Any]:
        """What `set_up` has set."""
        return dict(self._lab.request("GET", f"{self._route}/setup"))

    def set_up(self, **setup: Any) -> None:
        """Set the `subject_id`, `channels` or `montages` that your sessions here begin with."""
        self._lab.request("PATCH", f"{self._route}/setup", setup)

    def record(
        self,
        duration_s: float | None = None,
        *,
        name: str | None = None,
        notes: str | None = None,
        tags: Sequence[str] | None = None,
        subject: Mapping[str, str] | None = None,
        subject_id: str | None = None,
        shared: bool = False,
        wait: bool = True,
        resume: bool = False,
        pre_s: float = 0,
        store: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> Session:
        """Record a session. With `duration_s` and `wait`, return once it is complete; else at once."""
        details: dict[str, Any] = {
            "name": name,
            "notes": notes,
            "tags": tags,
            "subject": subject,
            "shared": shared,
        }
        newer = {"subject_id": subject_id, "resume": resume, "pre_s": pre_s, "store": store}
        details |= {key: value for key, value in newer.items() if value}
        started = self._lab.request(
            "POST", "/sessions", {"rig": self.id, "duration_s": duration_s, **details}
        )
        session = Session(self._lab, started)
        return session.wait() if wait and duration_s is not None else session

    def stream(self, name: str = "potential", *, timeout_s: float | None = None) -> Generator[Block]:
        """One stream's blocks from now on. Needs no lease, and reconnects.

        An idle simulated rig that nobody holds is started. Any other idle rig is waited for.
        Each block's `missing_before` counts the samples lost since the one before, on the link or by
        reading too slowly. With `timeout_s`, raises `LabError` once nothing has come for about that long.
        """
        if (known := self.streams) and name not in known:
            raise LabError(f"The rig {self.id} has no stream {name!r}. It has {', '.join(known)}.", 404)
        with closing(follow(self._lab, self.id, name, timeout_s)) as items:
            yield from (item for item in items if isinstance(item, Block))

    def watch(self, *, timeout_s: float | None = None) -> Generator[Item]:
        """As `stream`, but the blocks, gaps and events of all streams."""
        return follow(self._lab, self.id, None, timeout_s)

    def delete(self) -> None:
        """Remove a private rig. Its sessions stay."""
        self._lab.request("DELETE", self._route)

    def _wait_in_queue(self, lease: dict[str, Any], timeout_s: float | None) -> None:
        asked_at = time.monotonic()
        with self._lab.bar(f"Waiting for {self.id}") as show:
            while lease["state"] == "queued":
                standing = f"Number {lease['position']} in the queue for {self.id}. {lease['waiting_for']}"
                if timeout_s is not None and time.monotonic() - asked_at >= timeout_s:
                    raise TimeoutError(f"The rig was not free within {timeout_s:g} s. {standing}")
                show(0, standing)
                time.sleep(min(_QUEUE_POLL_S, lease["renew_s"]))
                lease = self._lab.patiently(
                    "POST", f"{self._route}/lease", lease=lease["id"], taker=self._taker
                )

    def _renew(self, lease: dict[str, Any], done: threading.Event) -> None:
        while not done.wait(lease["renew_s"]):
            try:
                self._lab.request("POST", f"{self._route}/lease", lease=lease["id"], taker=self._taker)
            except LabError as error:
                # A lease that is lost stays lost, and the script's next command is told why.
                if error.status in (401, 403, 404, 409):
                    return

"""One run, as a script sees it."""

import re
import time
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

from implantlab.client import display
from implantlab.client.connection import Connection, LabError, route
from implantlab.client.sessions import Session

_POLL_S = 0.3
_MAX_BYTES = 900_000
_NAME = re.compile(r"[\w-]+")

ProtocolSource = str | PathLike[str] | Mapping[str, Any]


def _is_file(text: str) -> bool:
    try:
        return Path(text).is_file()
    except (OSError, ValueError):  # A protocol's text is often too long to be a path.
        return False


def _shipped(name: str) -> str:
    from implantlab.protocol import examples

    if name not in (shipped := examples()):
        raise LabError(f"There is no file {name}. The shipped protocols are {', '.join(shipped)}.", 404)
    return shipped[name]


def protocol_body(protocol: ProtocolSource) -> str | dict[str, Any]:
    """As with `implantlab run`, a file comes before the shipped protocol of the same name."""
    if isinstance(protocol, str) and _NAME.fullmatch(protocol) and not _is_file(protocol):
        return _shipped(protocol)
    return document_body(protocol)


def document_body(protocol: ProtocolSource) -> str | dict[str, Any]:
    """A file is sent as its text, so that the lab's errors can name its lines."""
    if isinstance(protocol, Mapping):
        return dict(protocol)
    if (
        isinstance(protocol, str)
        and not _is_file(protocol)
        and ("\n" in protocol or not protocol.endswith((".yaml", ".yml", ".json")))
    ):
        return protocol
    with Path(protocol).open("rb") as file:
        content = file.read(_MAX_BYTES + 1)
    if len(content) > _MAX_BYTES:
        raise LabError(f"{protocol} is far larger than a protocol can be. Check that it is the right file.")
    try:
        return content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeError:
        raise LabError(f"{protocol} is not text in UTF-8. Save it so.") from None


class Run:
    """From `Client.run`, `Client.get_run` or `Client.runs`. It goes on in the lab if the script ends.

    `info` is what `GET /runs/{id}` last said. Until the run has ended, the properties ask afresh.
    """

    def __init__(self, lab: Connection, info: dict[str, Any]) -> None:
        self.id: str = info["id"]
        self.info = info
        self._lab = lab
        self._route = route("runs", self.id)

    def __repr__(self) -> str:
        return f"<Run {self.id} {self.info['name']!r}: {self.info['state']}>"

    def _repr_html_(self) -> str:
        info, results = self.info, self.info.get("results") or {"columns": [], "rows": [], "total": 0}
        columns = results["columns"]
        headings = [c["name"] if c["unit"] in ("", "1") else f"{c['name']} ({c['unit']})" for c in columns]
        rows = [[row.get(c["name"]) for c in columns] for row in results["rows"][: display.MOST_ROWS]]
        facts = {key: info[key] for key in ("id", "state", "reason", "rig", "owner")}
        return display.card(f"Run {info['name']}", facts, display.table(headings, rows, results["total"]))

    @property
    def state(self) -> str:
        return str(self._current()["state"])

    @property
    def sessions(self) -> list[Session]:
        ids = self._current()["sessions"]
        return [Session(self._lab, self._lab.request("GET", route("sessions", each))) for each in ids]

    @property
    def results(self) -> list[dict[str, Any]]:
        """A row for each measure step so far, by column name."""
        table = self._current()["results"]
        rows = list(table["rows"])
        while len(rows) < table["total"]:
            rows += self._lab.request("GET", f"{self._route}/results", offset=len(rows))["rows"]
        return rows

    @property
    def units(self) -> dict[str, str]:
        """Of the results, by column name."""
        return {column["name"]: column["unit"] for column in self._current()["results"]["columns"]}

    def to_dataframe(self) -> Any:
        """The results so far as a `pandas.DataFrame`, with each column's unit in `attrs["units"]`."""
        import pandas

        rows, units = self.results, self.units
        frame = pandas.DataFrame(rows, columns=list(units))
        # A quantity that could never be measured is still a column of numbers.
        frame = frame.astype(
            {name: float for name, unit in units.items() if unit and frame[name].isna().all()}
        )
        frame.attrs["units"] = units
        return frame

    def wait(self, *, timeout_s: float | None = None) -> Self:
        """Return once the run is complete. Raises `LabError` if it ends otherwise, and `TimeoutError`."""
        name, began_at = self.info["name"], time.monotonic()
        with self._lab.bar(name) as show:
            while self._is_open:
                step = self.info["step"] and f"step {self.info['step']}"
                show(self.info["progress"], f"{name}: {self.info.get('waiting_for') or step or 'starting'}")
                if timeout_s is not None and time.monotonic() - began_at >= timeout_s:
                    raise TimeoutError(f"Run {self.id} is still {self.info['state']} after {timeout_s:g} s.")
                time.sleep(_POLL_S if time.monotonic() - began_at < 60 else 5 * _POLL_S)
                resuming = bool(self.info.get("protocol", {}).get("resume"))
                self.info = self._lab.patiently("GET", self._route, resuming=resuming)
        if self.info["state"] != "complete":
            raise LabError(
                f"Run {self.id} ended as {self.info['state']}. {self.info['reason']}", 409, self.info
            )
        return self

    def cancel(self) -> None:
        """Returns once the rig is safe. What was recorded and measured is kept."""
        self.info = self._lab.request("POST", f"{self._route}/cancel")

    def save_results(self, path: str | PathLike[str]) -> None:
        """Download the results table as CSV."""
        self._lab.download(f"{self._route}/results.csv", Path(path))

    @property
    def _is_open(self) -> bool:
        return self.info["state"] in ("queued", "running")

    def _current(self) -> dict[str, Any]:
        if self._is_open or "results" not in self.info:
            self.info = self._lab.request("GET", self._route)
        return self.info

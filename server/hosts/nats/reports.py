"""A host's reports on their way to the leader, and the latest of them, for greeting a new one."""

import threading
import zlib
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from itertools import chain

from pydantic import ConfigDict, TypeAdapter

from implantlab.signals import Stream
from server.bus.durable import Sender
from server.bus.nats import NatsBus
from server.hosts.nats.messages import Batch
from server.worker import messages as m

MAX_BATCH_BYTES = 32_000_000
_ROWS_A_BATCH = 50
_STREAMS = TypeAdapter(list[Stream], config=ConfigDict(allow_inf_nan=False))


@dataclass
class _Latest:
    status: m.Status | None = None
    progress: m.RunProgress | None = None
    pending: m.SessionWanted | m.RunEnded | None = None
    """What its run waits for the lab to act on."""


def read_batch(payload: bytes) -> Batch:
    """Raises `ValueError`."""
    try:
        batch = Batch.model_validate_json(zlib.decompressobj().decompress(payload, MAX_BATCH_BYTES))
    except zlib.error as error:
        raise ValueError(error) from None
    for report in chain(*batch.reports.values()):
        if isinstance(report, m.Status):
            report.streams = [asdict(stream) for stream in _STREAMS.validate_python(report.streams)]
    return batch


class ReportSender:
    def __init__(self, bus: NatsBus, host: str, life: str) -> None:
        self.number = 0
        """Of the latest batch."""
        self._life = life
        self._sender = Sender(bus, f"from.{host}.report")
        self._rigs: dict[str, _Latest] = {}
        self._lock = threading.Lock()

    def greet(self, term: int, running: Iterable[str]) -> None:
        with self._lock:
            latest = {rig: vars(self._rigs.get(rig, _Latest())).values() for rig in running}
            self._post({rig: list(filter(None, reports)) for rig, reports in latest.items()}, term)

    def session_granted(self, rig: str) -> None:
        with self._lock:
            if (latest := self._rigs.get(rig)) and isinstance(latest.pending, m.SessionWanted):
                latest.pending = None

    def send(self, rig: str, report: m.Report) -> None:
        with self._lock:
            self._note(rig, self._rigs.setdefault(rig, _Latest()), report)
            # A message holds 1 MiB, and a fast run can finish thousands of rows at once.
            while isinstance(report, m.RunProgress) and len(report.rows) > _ROWS_A_BATCH:
                place = report.place.model_copy(update={"rows": report.rows_before + _ROWS_A_BATCH})
                part = {"rows": report.rows[:_ROWS_A_BATCH], "missed": [], "place": place}
                self._post({rig: [report.model_copy(update=part)]})
                report.rows, report.rows_before = (
                    report.rows[_ROWS_A_BATCH:],
                    report.rows_before + _ROWS_A_BATCH,
                )
            self._post({rig: [report]})

    def close(self) -> None:
        self._sender.close(timeout_s=3)

    def _note(self, rig: str, latest: _Latest, report: m.Report) -> None:
        match report:
            case m.Died() | m.Status(state="idle"):
                del self._rigs[rig]
            case m.Status():
                latest.status = report
            case m.RunProgress():
                settings = report.settings or (latest.progress and latest.progress.settings)
                latest.progress = report.model_copy(update={"rows": [], "missed": [], "settings": settings})
            case m.SessionWanted() | m.RunEnded():
                latest.pending = report

    def _post(self, reports: dict[str, list[m.Report]], term: int | None = None) -> None:
        self.number += 1
        batch = Batch(life=self._life, number=self.number, reports=reports, term=term)
        self._sender.put(f"{self._life}-{self.number}", zlib.compress(batch.model_dump_json().encode()))

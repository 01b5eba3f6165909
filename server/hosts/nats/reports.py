"""A host's reports on their way to the leader, and the state that they add up to, for greeting a new one."""

import threading
import zlib
from dataclasses import asdict, dataclass
from itertools import chain

from pydantic import ConfigDict, TypeAdapter

from implantlab.protocol.models import Rule
from implantlab.signals import Stream
from server.bus import Bus
from server.bus.durable import Sender
from server.bus.nats import NatsBus
from server.hosts.nats.messages import Letter
from server.hosts.nats.spool import Spool
from server.worker import messages as m

MAX_LETTER_BYTES = 32_000_000
_ROWS_A_LETTER = 50
_STREAMS = TypeAdapter(list[Stream], config=ConfigDict(allow_inf_nan=False))


@dataclass
class _Rig:
    status: m.Status | None = None
    rules: tuple[Rule, ...] = ()
    session: str | None = None
    run: m.RunProgress | None = None
    rows: int = 0
    pending: m.SessionWanted | m.RunEnded | None = None
    """What its run waits for the lab to act on."""

    def state(self) -> list[m.Report]:
        return [each for each in (self.status, m.RulesHeld(rules=self.rules), self.run, self.pending) if each]


def read_letter(payload: bytes) -> Letter:
    """Raises `ValueError`."""
    try:
        letter = Letter.model_validate_json(zlib.decompressobj().decompress(payload, MAX_LETTER_BYTES))
    except zlib.error as error:
        raise ValueError(error) from None
    for report in chain(*letter.reports.values()):
        if isinstance(report, m.Status):
            report.streams = [asdict(stream) for stream in _STREAMS.validate_python(report.streams)]
    return letter


class Letters:
    def __init__(self, workers: Bus, bus: NatsBus, host: str, life: str, spool: Spool | None) -> None:
        self.number = 0
        """Of the latest letter."""
        self._life = life
        self._spool = spool
        self._sender = Sender(bus, f"from.{host}.report")
        self._rigs: dict[str, _Rig] = {}
        self._lock = threading.RLock()
        workers.subscribe(
            "rig.*.report", lambda subject, data: self.send(m.rig_of(subject), m.REPORT.validate_json(data))
        )

    def running(self) -> list[str]:
        return list(self._rigs)

    def run_on(self, rig: str) -> str | None:
        known = self._rigs.get(rig)
        return known.run.run if known and known.run else None

    def is_kept(self, rig: str) -> bool:
        """Whether a session or a run stands in for the rig's holder."""
        known = self._rigs.get(rig)
        return known is not None and (known.session is not None or known.run is not None)

    def greet(self, term: int) -> None:
        with self._lock:
            self._post({rig: known.state() for rig, known in self._rigs.items()}, term)

    def before(self, rig: str, command: m.Command) -> None:
        """The worker's first reports come before its reply."""
        with self._lock:
            if isinstance(command, m.Start):
                run = m.RunProgress(run=command.run.id, settings=command.settings) if command.run else None
                self._rigs[rig] = _Rig(rules=command.rules, run=run)
            if (known := self._rigs.get(rig)) and (record := m.record_of(command)) and known.session is None:
                known.session, known.pending = record.session, None

    def after(self, rig: str, command: m.Command, reply: m.Reply) -> None:
        known = self._rigs.get(rig) or _Rig()
        if reply.error is not None and (record := m.record_of(command)) is not None:
            known.session = None if known.session == record.session else known.session
            if self._spool is not None:
                self._spool.lost(record.session, reply.error)
        if reply.error is not None and isinstance(command, m.Start):
            self._rigs.pop(rig, None)
        elif reply.error is None and isinstance(command, m.SetRules):
            known.rules = command.rules
        elif isinstance(command, m.MakeSafe) and known.rules:
            known.rules = ()
            self.send(rig, m.RulesHeld(rules=()))

    def send(self, rig: str, report: m.Report) -> None:
        known = self._rigs.get(rig) or _Rig()
        if self._spool is not None and isinstance(report, m.Recorded):
            self._spool.ended(report)
        elif self._spool is not None and isinstance(report, m.Died) and known.session is not None:
            self._spool.lost(known.session, report.cause)
        with self._lock:
            self._note(rig, known, report)
            if isinstance(report, m.RunProgress):
                report.rows_before, known.rows = known.rows, known.rows + len(report.rows)
                # A message holds 1 MiB, and a fast run can finish thousands of rows at once.
                while len(report.rows) > _ROWS_A_LETTER:
                    first, report.rows = report.rows[:_ROWS_A_LETTER], report.rows[_ROWS_A_LETTER:]
                    self._post({rig: [report.model_copy(update={"rows": first})]})
                    report.rows_before += len(first)
            self._post({rig: [report]})

    def close(self) -> None:
        self._sender.close(timeout_s=3)

    def _note(self, rig: str, known: _Rig, report: m.Report) -> None:
        match report:
            case m.Died() | m.Status(state="idle"):
                self._rigs.pop(rig, None)
            case m.Status():
                known.status = report.model_copy(update={"streams": report.streams or _streams(known)})
            case m.Recorded() if known.session == report.session:
                known.session = None
            case m.RunProgress() if known.run is not None:
                known.run = report.model_copy(
                    update={"rows": [], "settings": report.settings or known.run.settings}
                )
            case m.SessionWanted() | m.RunEnded():
                known.pending = report

    def _post(self, reports: dict[str, list[m.Report]], term: int | None = None) -> None:
        self.number += 1
        letter = Letter(life=self._life, number=self.number, reports=reports, term=term)
        self._sender.put(f"{self._life}-{self.number}", zlib.compress(letter.model_dump_json().encode()))


def _streams(known: _Rig) -> list[dict[str, object]]:
    return known.status.streams if known.status else []

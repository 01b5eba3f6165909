"""Sessions with seizures at known times, put straight into a lab."""

import time
from datetime import UTC, datetime

import numpy as np

from implantlab.recording import RecordingInfo, RecordingWriter
from implantlab.signals import Block, Channel, Gap, Segment, Stream
from server.db.models import Session, new_id
from tests.labs import until

RATE_HZ = 200
STREAM = Stream("potential", RATE_HZ, (Channel("a", "V", 1e-6), Channel("b", "V", 1e-6)))
NOON = datetime(2026, 3, 2, 12, tzinfo=UTC)


def eeg(duration_s, seizures=(), *, seed=0):
    """Counts of µV. A seizure is a start and a duration, and may add its frequency and its channel."""
    rng = np.random.default_rng(seed)
    counts = rng.normal(0, 15, (round(duration_s * RATE_HZ), 2))
    for start_s, lasts_s, *more in seizures:
        hertz, column = (*more, *(5, 0)[len(more) :])
        phase = 2 * np.pi * hertz * np.arange(round(lasts_s * RATE_HZ)) / RATE_HZ
        wave = 0.4 * np.sin(phase) - np.exp(20 * (np.cos(phase) - 1))
        counts[round(start_s * RATE_HZ) :][: len(wave), column] += rng.uniform(700, 1100) * wave
    return counts.astype(np.int16)


class Written:
    """A session that a test writes, as a rig's worker would."""

    def __init__(self, lab, person, started_at=NOON, name="written"):
        self.id, self._db = new_id(), lab.lab.context.db
        self._segment, self._index = Segment(0, STREAM), 0
        info = RecordingInfo("bench", "pattern", True, started_at)
        self._writer = RecordingWriter(lab.lab.sessions.folder(self.id), info, segments=[self._segment])
        self._writer.sync()
        owner = {"user_id": lab.lab.accounts.get(person.name).id, "shared": False, "name": name}
        began = (started_at or NOON).timestamp()
        with self._db.write() as tx:
            tx.add(
                Session(id=self.id, state="recording", simulated=True, settings={}, created_at=began, **owner)
            )

    def add(self, counts):
        self._writer.write(Block(self._segment, self._index, counts))
        return self._reach(len(counts))

    def lose(self, duration_s):
        self._writer.write(Gap(self._segment, self._index, round(duration_s * RATE_HZ), "link down"))
        return self._reach(round(duration_s * RATE_HZ))

    def resume_after(self, pause_s):
        """In a new segment, as after a crash."""
        start_s = self._segment.time_of(self._index) + pause_s
        self._segment = Segment(self._segment.number + 1, STREAM, self._index, start_s, "resumed")
        return self

    def end(self):
        self._writer.close("complete")
        with self._db.write() as tx:
            tx.get(Session, self.id).state = "complete"
        return self.id

    def _reach(self, samples):
        self._index += samples
        self._writer.sync()
        with self._db.write() as tx:
            tx.get(Session, self.id).duration_s = self._segment.time_of(self._index)
        return self


def start(person, session, **options):
    """The route of a new detection."""
    return (
        "/detections/"
        + person.ok("POST", f"/sessions/{session}/detections", {"kind": "seizures", **options})["id"]
    )


def once(person, route, field, timeout_s=60):
    """A field of a detection or a run, once it is set. Asking often would cost more than their work does."""
    return until(lambda: time.sleep(0.12) or person.ok("GET", route)[field], timeout_s)


def finished(person, route, timeout_s=60):
    until(lambda: once(person, route, "state") not in ("queued", "running"), timeout_s)
    ended = person.ok("GET", route)
    assert ended["state"] == "complete", ended["reason"]
    return route


def detect(person, session, **options):
    return finished(person, start(person, session, **options))


def events(person, route, **query):
    return person.ok("GET", f"{route}/events", **query)["items"]


def judge(person, route, event, verdict="accepted", **changes):
    return person.ok("PATCH", f"{route}/events/{event['id']}", {"verdict": verdict, **changes})

"""A recording with viewers that stall, leave and return, some of them late."""

import asyncio
import json
import random
import statistics
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count
from multiprocessing.connection import Connection

from websockets.exceptions import ConnectionClosed

from benchmarks.harness.lab import serve
from benchmarks.harness.processes import child, family, resident_mb
from benchmarks.harness.ramp import Load, lost_from
from benchmarks.harness.report import Plan, Row, at_most, figure, nothing_lost
from benchmarks.harness.viewers import Seat, Tally, follow, seat_at, seated

LOAD = Load(8, 21_500, 12)
FLAT_MB = 5
HELD_UP_S = 35
"""Longer than a viewer may look back, as when a busy machine delays a return."""
_HELD_UP_VISIT = 1
_READINGS = 60


class _Crowd:
    """Spans are multiples of `unit_s`. Each viewer has a seeded generator of its own."""

    def __init__(self, seat: Seat, unit_s: float) -> None:
        self._seat, self._unit_s = seat, unit_s
        self.steady, self.returning = Tally(), [Tally() for _ in range(3)]
        self.stalls = self.visits = self.dropped = 0
        self.longest_away_s = 0.0

    async def staller(self, chance: random.Random) -> None:
        """Stops reading, at times for longer than the server keeps frames or waits for a pong."""
        while True:
            tally = Tally()
            with suppress(ConnectionClosed):
                async with seated(self._seat) as socket:
                    while True:
                        until = time.monotonic() + chance.uniform(5, 30) * self._unit_s
                        while time.monotonic() < until:
                            if isinstance(data := await socket.recv(), bytes):
                                tally.take(data)
                        self.stalls += 1
                        await asyncio.sleep(chance.uniform(1, 90) * self._unit_s)
            self.dropped += 1

    async def returner(self, chance: random.Random, tally: Tally) -> None:
        """Cuts its connection, and resumes after up to 15 s. Once, it is held up on top of that."""
        query, after, left_at = "", 0, time.monotonic()
        visits = count()
        while True:
            async with seated(self._seat, query) as socket:
                acquisition = json.loads(await socket.recv())["acquisition"]
                self.longest_away_s = max(self.longest_away_s, time.monotonic() - left_at)
                until = time.monotonic() + chance.uniform(1, 10) * self._unit_s
                while time.monotonic() < until or not after:
                    after = tally.take(await socket.recv(decode=False)).number or after
                socket.transport.abort()
                left_at = time.monotonic()
            self.visits += 1
            query = f"acquisition={acquisition}&after={after}"
            held_up = next(visits) == _HELD_UP_VISIT
            await asyncio.sleep(chance.uniform(0, 15) * self._unit_s + HELD_UP_S * held_up)

    async def zoomer(self, chance: random.Random) -> None:
        """Comes back at another zoom each time, as a dashboard does."""
        seat = replace(self._seat, pattern=False)
        while True:
            query = f"row_s={10 ** chance.uniform(-3.5, -1)}&history_s=10"
            with suppress(TimeoutError):
                async with asyncio.timeout(chance.uniform(1, 10) * self._unit_s):
                    await follow(replace(seat, url=seat.url + query), Tally())
            self.visits += 1

    async def run(self, pipe: Connection) -> None:
        async with asyncio.TaskGroup() as group:
            viewers = [
                follow(self._seat, self.steady),
                *(self.staller(random.Random(seed)) for seed in range(6)),
                *(self.returner(random.Random(seed), each) for seed, each in enumerate(self.returning, 6)),
                *(self.zoomer(random.Random(seed)) for seed in (9, 10)),
            ]
            tasks = [group.create_task(viewer) for viewer in viewers]
            await asyncio.to_thread(pipe.recv)
            pipe.send(self)
            for task in tasks:
                task.cancel()


def _gather(pipe: Connection, seat: Seat, unit_s: float) -> None:
    asyncio.run(_Crowd(seat, unit_s).run(pipe))


def run(plan: Plan) -> Iterator[Row]:
    seconds = 1800 if plan.long else plan.size(90, 50)
    with serve(plan.folder) as lab:
        admin = lab.set_up()
        admin.take("pattern", potential=LOAD.settings)
        session = admin.call("POST", "/sessions", {"rig": "pattern"})["id"]
        started, memory_mb = time.monotonic(), []
        with child(_gather, seat_at(admin, "pattern"), 1 if plan.long else 0.5) as viewers:
            for reading in range(1, _READINGS + 1):
                time.sleep(max(0, started + seconds * reading / _READINGS - time.monotonic()))
                memory_mb.append(resident_mb(family(lab.process)))
            crowd: _Crowd = viewers.finish()
        admin.call("POST", f"/sessions/{session}/stop")
        lost = lost_from(lab.recording(session), at_least_s=seconds, rate_hz=LOAD.rate_hz)

    sixth = _READINGS // 6
    sixths = [statistics.median(memory_mb[at : at + sixth]) for at in range(0, _READINGS, sixth)]
    happened = f"{crowd.stalls} stalls, {crowd.dropped} dropped for it, {crowd.visits} returns"
    yield Row(f"{seconds / 60:g} min of {LOAD}", happened)
    yield Row("resident memory in each sixth of the time", f"{', '.join(map(figure, sixths))} MB")
    if plan.long:  # The server's store of recent frames takes two minutes to fill.
        yield at_most("growth, once the store of frames is full", [sixths[-1] - sixths[1]], FLAT_MB, "MB")
    yield nothing_lost("recorded samples lost", lost)
    yield nothing_lost("samples missed by the viewer that kept up", crowd.steady.lost)
    missed = sum(tally.lost for tally in crowd.returning)
    yield nothing_lost(
        f"samples missed by those that resumed, after up to {crowd.longest_away_s:.0f} s", missed
    )

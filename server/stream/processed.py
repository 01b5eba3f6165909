"""Filtered and spike views. Each watches its rig as a viewer does, and fills a channel of its own."""

import asyncio
import logging
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, field, replace
from functools import partial

from implantlab import wire
from implantlab.analysis import AnalysisError
from server.stream.channel import Channel, View
from server.stream.processors import Processor, Recipe, processor

log = logging.getLogger(__name__)

MOST_OF_ONE = 2_000_000
MOST_OF_ALL = 4_000_000
"""Values a second. A view keeps its own frames, so these bound the memory as well as the work."""
_LEAST_LOAD = 40_000
"""What a view costs, however slow its stream."""
_LINGER_S = 5.0
"""A browser that zooms closes its socket and opens another, which should find the history still there."""
_MOST_LINGERING = 8
_BATCH_FRAMES = 64
_NOT_NOTICES = ("acquisition", "segment", "clipped")


@dataclass(eq=False)
class Processed:
    """`task` ends only if the view fails."""

    channel: Channel
    task: asyncio.Task[None] = field(init=False)
    described: asyncio.Event = field(default_factory=asyncio.Event)
    viewers: int = 0
    load: float = 0.0
    ending: asyncio.TimerHandle | None = None


class ProcessedViews:
    """Used from the event loop. All the views' work is done in one thread, so it takes a core at most."""

    def __init__(self) -> None:
        self._views: dict[tuple[Channel, Recipe], Processed] = {}
        self._thread = ThreadPoolExecutor(1, "live views")

    def close(self) -> None:
        for key in list(self._views):
            self._end(key)
        self._thread.shutdown(wait=False, cancel_futures=True)

    @asynccontextmanager
    async def open(self, rig: str, source: Channel, recipe: Recipe, view: View) -> AsyncIterator[Processed]:
        """A new one begins as far back as `view` asks."""
        key = (source, recipe)
        if (found := self._views.get(key)) is None or found.task.done():
            self._end(key)
            found = self._views[key] = Processed(Channel(rig))
            work = processor(recipe, partial(self._admit, found))
            whole = replace(view, streams=work.streams, row_s=None)
            found.task = asyncio.create_task(self._run(found, source, whole, work))
        if found.ending is not None:
            found.ending.cancel()
        found.viewers += 1
        try:
            await found.described.wait()
            yield found
        finally:
            found.viewers -= 1
            if not found.viewers and self._views.get(key) is found:
                found.ending = asyncio.get_running_loop().call_later(_LINGER_S, self._end, key)
                for old in [key for key, each in self._views.items() if not each.viewers][:-_MOST_LINGERING]:
                    self._end(old)

    def _end(self, key: tuple[Channel, Recipe]) -> None:
        if (ended := self._views.pop(key, None)) is not None:
            ended.task.cancel()
            if ended.ending is not None:
                ended.ending.cancel()

    def _admit(self, view: Processed, load: float) -> None:
        """Called in the views' thread. One that nobody watches gives way to all others."""
        view.load = 0.0
        if load > MOST_OF_ONE:
            raise AnalysisError(
                f"these channels are {load / MOST_OF_ONE:.2g} times what one view may process. Show fewer."
            )
        others = sum(each.load for each in list(self._views.values()) if each.viewers or not view.viewers)
        if others + (load := max(load, _LEAST_LOAD)) > MOST_OF_ALL:
            raise AnalysisError(
                "the lab is processing all the live views that it can. Show fewer channels, or wait."
            )
        view.load = load

    async def _run(self, view: Processed, source: Channel, wanted: View, work: Processor) -> None:
        # While the queue is full this is a slow viewer, which holds no memory and is in time moved up.
        queue: asyncio.Queue[bytes] = asyncio.Queue(_BATCH_FRAMES)

        async def read() -> None:
            async with aclosing(source.watch(wanted)) as frames:
                async for frame in frames:
                    await queue.put(frame if isinstance(frame, bytes) else wire.encode_message(0, frame))

        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(read())
                while True:
                    batch = [await queue.get()]
                    if view.described.is_set():
                        await asyncio.sleep(0 if queue.qsize() > _BATCH_FRAMES // 2 else work.batch_s)
                        batch += [queue.get_nowait() for _ in range(queue.qsize())]
                    loop = asyncio.get_running_loop()
                    for data in await loop.run_in_executor(self._thread, work.process, batch):
                        _pass_on(view.channel, data)
                    if not view.described.is_set():
                        view.described.set()
                        await asyncio.to_thread(work.prepare)
        except Exception:
            log.exception("A filtered or spike view failed")
        finally:
            view.described.set()


def _pass_on(channel: Channel, data: bytes) -> None:
    if wire.decode_header(data).number or (message := wire.decode_message(data))["type"] in _NOT_NOTICES:
        channel.receive(data)
        return
    if message["type"] == "heartbeat":
        channel.expire(for_resuming=False)  # Floats for that long would take too much memory.
    channel.notify(message)

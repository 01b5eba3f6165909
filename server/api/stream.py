"""The live stream's socket. `docs/stream.md` describes what it sends."""

import asyncio
import logging
import time
from contextlib import AsyncExitStack, aclosing, suppress
from dataclasses import dataclass
from typing import Annotated, Literal

from fastapi import APIRouter, Query, WebSocket, WebSocketDisconnect
from starlette.concurrency import run_in_threadpool

from implantlab.wire import ACCESS_LOST
from server.api.common import TheLab, Who
from server.api.recipes import check_stream, recipe_of
from server.context import Caller
from server.errors import TooMany
from server.lab import Lab
from server.rigs.controller import Controller
from server.stream.channel import Channel, View
from server.stream.columns import Columns
from server.stream.feed import KEPT_S, TURN_S
from server.stream.processed import ProcessedViews
from server.stream.sockets import SendNow, send_now_of

log = logging.getLogger(__name__)
router = APIRouter()

_SWEEP_S = 0.4


@dataclass(eq=False)
class _Viewer:
    caller: Caller
    controller: Controller
    shut_out: asyncio.Future[None]


class Viewers:
    """The open sockets, so that they can be counted, and closed when their access is gone."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._open: set[_Viewer] = set()
        self.processed = ProcessedViews()

    def enter(self, caller: Caller, rig_id: str) -> _Viewer:
        limit = self._lab.config.sockets_per_user
        if sum(viewer.caller.id == caller.id for viewer in self._open) >= limit:
            raise TooMany(f"An account has at most {limit} streams open. Close one first.", limit=limit)
        viewer = _Viewer(caller, self._lab.controllers[rig_id], asyncio.get_running_loop().create_future())
        self._open.add(viewer)
        viewer.controller.watch(caller.name, 1)
        return viewer

    def leave(self, viewer: _Viewer) -> None:
        self._open.remove(viewer)
        viewer.controller.watch(viewer.caller.name, -1)

    async def sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_S)
            if not (viewers := list(self._open)):
                continue
            try:
                allowed = await run_in_threadpool(
                    self._lab.may_watch, {(v.caller, v.controller.rig) for v in viewers}
                )
            except Exception:
                log.exception("The viewers' access could not be checked")
                continue
            for viewer in viewers:
                if (viewer.caller, viewer.controller.rig) not in allowed and not viewer.shut_out.done():
                    viewer.shut_out.set_result(None)


@router.websocket("/rigs/{id}/stream")
async def stream(
    socket: WebSocket,
    id: str,
    lab: TheLab,
    caller: Who,
    streams: str | None = None,
    channels: Annotated[list[str] | None, Query(max_length=1024)] = None,
    row_s: Annotated[float | None, Query(ge=1e-6, le=10)] = None,
    history_s: Annotated[float, Query(ge=0, le=KEPT_S)] = 0,
    acquisition: str | None = None,
    after: Annotated[int | None, Query(ge=0)] = None,
    filtered: str | None = None,
    highpass_hz: float | None = None,
    lowpass_hz: float | None = None,
    notch_hz: float | None = None,
    reference: Literal["average", "median"] | None = None,
    spikes: str | None = None,
    threshold: float | None = None,
) -> None:
    rig = await run_in_threadpool(lab.rigs.get, caller, id, to_watch=True)
    filters = {
        "highpass_hz": highpass_hz,
        "lowpass_hz": lowpass_hz,
        "notch_hz": notch_hz,
        "reference": reference,
    }
    recipe = recipe_of(channels or (), filtered, filters, spikes, threshold)
    if recipe and (known := await run_in_threadpool(lab.rigs.streams, rig)):
        check_stream(recipe, known)
    view = View(streams.split(",") if streams else None, row_s, history_s, acquisition, after)
    viewers: Viewers = socket.app.state.viewers
    viewer = viewers.enter(caller, rig.id)
    tasks: list[asyncio.Future[None]] = [viewer.shut_out]
    held = AsyncExitStack()
    try:
        try:
            await socket.accept()
        except OSError:  # The viewer has gone already.
            return
        channel = await held.enter_async_context(socket.app.state.hub.open(rig.id, view))
        if recipe:
            processed = await held.enter_async_context(viewers.processed.open(rig.id, channel, recipe, view))
            channel, channels = processed.channel, None
            tasks.append(asyncio.shield(processed.task))
        sending = _send(socket, channel, view, Columns(channels) if channels else None)
        tasks += [asyncio.create_task(sending), asyncio.create_task(_listen(socket))]
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        viewers.leave(viewer)
        await held.aclose()
    for task in done:
        task.result()
    if viewer.shut_out in done:
        # A viewer that has stopped reading cannot be told; returning drops its connection.
        with suppress(TimeoutError, WebSocketDisconnect, RuntimeError):
            async with asyncio.timeout(0.3):
                await socket.close(ACCESS_LOST, "Your access to this rig has ended.")


async def _send(socket: WebSocket, channel: Channel, view: View, columns: Columns | None) -> None:
    direct = send_now_of(socket.scope, others=channel.viewers)
    send_now: SendNow = (lambda frame: direct(columns.narrow(frame))) if columns else direct
    # Sending on a socket that the server is closing raises RuntimeError.
    with suppress(WebSocketDisconnect, RuntimeError):
        async with aclosing(channel.watch(view, send_now)) as frames:
            turn_ends = time.perf_counter() + TURN_S
            async for frame in frames:
                if isinstance(frame, bytes):
                    await socket.send_bytes(columns.narrow(frame) if columns else frame)
                else:
                    await socket.send_json(columns.describe(frame) if columns else frame)
                if time.perf_counter() > turn_ends:
                    await asyncio.sleep(0)
                    turn_ends = time.perf_counter() + TURN_S


async def _listen(socket: WebSocket) -> None:
    """Viewers have nothing to say. This only notices when they go."""
    while (await socket.receive())["type"] != "websocket.disconnect":
        pass

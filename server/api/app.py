"""The web application."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache

from anyio import to_thread
from fastapi import Depends, FastAPI

from server.api import (
    PREFIX,
    activities,
    admin,
    alerts,
    analysis,
    auth,
    bookings,
    courses,
    days,
    detections,
    events,
    exercises,
    exports,
    files,
    hosts,
    impedances,
    metrics,
    presets,
    protocols,
    rates,
    review,
    rigs,
    runs,
    samples,
    schedules,
    sessions,
    signon,
    status,
    stored_protocols,
    stream,
    subjects,
    values,
)
from server.api.abandonment import Abandonment
from server.api.forwarding import Forwarding
from server.api.guard import Guard
from server.api.openapi import describe
from server.api.pages import serve_pages
from server.api.problems import answer_with_problems
from server.api.spelling import check_spelling
from server.api.zones import ReadersZone
from server.lab import Lab
from server.stream.hub import Hub

_ROUTERS = (
    status,
    samples,  # Routes are tried in turn, and plots ask for these at each pan and zoom.
    auth,
    signon,
    activities,
    rigs,
    stream,
    impedances,
    subjects,
    sessions,
    events,
    values,
    exports,
    files,
    presets,
    bookings,
    schedules,
    alerts,
    days,
    protocols,
    stored_protocols,
    runs,
    courses,
    exercises,
    analysis,
    detections,
    review,
    rates,
    metrics,
    admin,
    hosts,
)
_THREADS = 200
"""Most of them only wait: for a worker to start, for a job, or for their turn at a password's hash."""


@asynccontextmanager
async def _running(app: FastAPI) -> AsyncIterator[None]:
    to_thread.current_default_thread_limiter().total_tokens = _THREADS
    app.state.hub = Hub(app.state.lab.bus, app.state.lab.cluster and app.state.lab.cluster.frames)
    app.state.viewers = stream.Viewers(app.state.lab)
    if app.state.lab.cluster is not None:
        await to_thread.run_sync(app.state.lab.cluster.start)
    sweeping = asyncio.create_task(app.state.viewers.sweep())
    yield
    sweeping.cancel()
    app.state.viewers.processed.close()


def routed_app() -> FastAPI:
    """The routes, with no lab behind them."""
    app = FastAPI(
        lifespan=_running,
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    for module in _ROUTERS:
        app.include_router(module.router, prefix=PREFIX, dependencies=[Depends(check_spelling)])
    serve_pages(app)
    answer_with_problems(app)
    app.openapi = cache(lambda: describe(app))  # type: ignore[method-assign]
    return app


def create_app(lab: Lab) -> FastAPI:
    app = routed_app()
    app.state.lab = lab
    app.add_middleware(ReadersZone)
    app.add_middleware(Abandonment)
    if lab.cluster is not None:
        app.add_middleware(Forwarding, member=lab.cluster)
    app.add_middleware(Guard, lab=lab)
    return app

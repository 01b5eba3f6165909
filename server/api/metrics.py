"""Counters and gauges for Prometheus. `docs/metrics.md` lists them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import get_args

from fastapi import APIRouter, Request
from fastapi.responses import PlainTextResponse
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.concurrency import run_in_threadpool

from server.api.common import TheLab, Who
from server.errors import NoSpace
from server.lab import Lab
from server.rigs.state import State
from server.stream.channel import Channel
from server.stream.tally import Totals
from server.worker import messages as m

router = APIRouter(tags=["lab"])

_TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"


@dataclass(eq=False)
class _Taken(Collector):
    metrics: list[Metric]

    def collect(self) -> list[Metric]:
        return self.metrics


def _gauge(name: str, meaning: str, by_rig: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"implantlab_{name}", meaning, labels=["rig"])
    for rig, value in by_rig.items():
        family.add_metric([rig], value)
    return family


def _streams(rigs: Mapping[str, Totals]) -> Iterator[Metric]:
    samples, gaps, missing = (
        CounterMetricFamily(f"implantlab_{name}", meaning, labels=["rig", "stream"])
        for name, meaning in (
            ("samples", "Samples that the rig sent, counted once for all channels."),
            ("gaps", "Gaps that the rig declared."),
            ("missing_samples", "Samples in those gaps."),
        )
    )
    for rig, totals in rigs.items():
        for stream in sorted({*totals.samples, *totals.missing}):
            samples.add_metric([rig, stream], totals.samples[stream])
            gaps.add_metric([rig, stream], totals.gaps[stream])
            missing.add_metric([rig, stream], totals.missing[stream])
    yield from (samples, gaps, missing)


def _viewers(channels: Mapping[str, Channel]) -> Iterator[Metric]:
    waiting = {rig: channel.backlogs for rig, channel in channels.items()}
    yield _gauge("viewers", "Open streams.", {rig: len(each) for rig, each in waiting.items()})
    lag_s = {rig: max((one.age_s for one in each), default=0) for rig, each in waiting.items()}
    yield _gauge("viewer_lag_seconds", "The age of the oldest frame that a viewer waits for.", lag_s)
    frames = {rig: max((one.frames for one in each), default=0) for rig, each in waiting.items()}
    yield _gauge("viewer_queue_frames", "Frames that the slowest viewer waits for.", frames)
    kept = {rig: channel.kept_bytes for rig, channel in channels.items()}
    yield _gauge("kept_bytes", "Recent frames kept for viewers.", kept)
    skips = CounterMetricFamily(
        "implantlab_viewer_skips", "Times that a slow viewer was moved up to the present.", labels=["rig"]
    )
    for rig, channel in channels.items():
        skips.add_metric([rig], channel.skips)
    yield skips


def _rigs(rigs: Mapping[str, State]) -> Iterator[Metric]:
    states = GaugeMetricFamily("implantlab_rig_state", "1 for the rig's state.", labels=["rig", "state"])
    for rig, each in rigs.items():
        for state in get_args(m.DeviceState):
            states.add_metric([rig, state], int(each.shown.state == state))
    yield states
    recording = {rig: int(each.wanted.session is not None) for rig, each in rigs.items()}
    yield _gauge("recording", "1 while it records.", recording)
    queued = {rig: p.queued_bytes if (p := each.observed.recording) else 0 for rig, each in rigs.items()}
    yield _gauge("recorder_queue_bytes", "The most that waited for the disk in a recent 5 s.", queued)


def _disk(lab: Lab) -> list[Metric]:
    """A data folder that is out of reach has no room, and must not take the other metrics with it."""
    free = total = 0
    with suppress(NoSpace):
        free, total = lab.storage.disk()
    return [
        GaugeMetricFamily("implantlab_disk_free_bytes", "Free on the recordings' disk.", free),
        GaugeMetricFamily("implantlab_disk_total_bytes", "The size of the recordings' disk.", total),
    ]


@router.get("/metrics", response_class=PlainTextResponse)
async def get_metrics(lab: TheLab, caller: Who, request: Request) -> PlainTextResponse:
    """In Prometheus's text format, for the rigs that the caller can see."""
    rigs = [rig.id for rig in await run_in_threadpool(lab.rigs.all, caller)]
    channels = {rig: request.app.state.hub.channel(rig) for rig in rigs}
    if lab.cluster is None:
        totals = {rig: channel.totals for rig, channel in channels.items()}
    else:
        gathered = await run_in_threadpool(lab.cluster.totals)
        totals = {rig: gathered[rig] for rig in rigs if rig in gathered}
    # In a cluster, only the leader hears the rigs' reports.
    states = {rig: lab.controllers[rig].state for rig in rigs if lab.context.leading()}
    # Channels belong to the event loop, so they are read here; the rest would hold it up.
    live = [*_rigs(states), *_streams(totals), *_viewers(channels)]

    def render() -> bytes:
        registry = CollectorRegistry()
        registry.register(_Taken([*live, *_disk(lab)]))
        ProcessCollector(registry=registry)
        return generate_latest(registry)

    return PlainTextResponse(await run_in_threadpool(render), media_type=_TEXT_FORMAT)

"""Recording a simulated rig at full speed, with no lab around it."""

from collections.abc import Callable
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from implantlab.device import DeviceContext, Driver, Files
from implantlab.recording import RecordingInfo, RecordingWriter
from implantlab.settings import Settings
from implantlab.signals import clip
from implantlab.timeline import Timeline

_VALUES_A_STEP = 400_000
_LONGEST_STEP_S = 10.0
_OVERRUN_S = 0.05
_LONGEST_DELAY_S = 10.0


def record_offline(
    folder: Path,
    model: str,
    driver: Driver[Any],
    settings: Settings,
    *,
    files: Files,
    seconds: float,
    seed: int,
    progress: Callable[[float], None],
) -> None:
    driver.check(settings, files)
    timeline = Timeline()
    with closing(driver.open(settings, DeviceContext(timeline, files, seed))) as device:
        streams = [segment.stream for segment in timeline.segments]
        step_s = min(_LONGEST_STEP_S, _VALUES_A_STEP / sum(s.rate_hz * len(s.channels) for s in streams))
        info = RecordingInfo(model, model, True, datetime.now(UTC), seed)
        writer = RecordingWriter(folder, info, segments=timeline.segments)
        writer.note_settings(0.0, settings.model_dump(mode="json"))
        time_s = 0.0
        # The last samples are still in the converter or on the air when their time is up.
        while time_s < seconds + _LONGEST_DELAY_S and any(
            timeline.next_index(s.stream.name) < s.index_at(seconds) for s in timeline.segments
        ):
            time_s = min(time_s + step_s, max(time_s, seconds) + _OVERRUN_S)
            device.advance(time_s)
            for item in timeline.drain():
                if (part := clip(item, 0.0, seconds)) is not None:
                    writer.write(part)
            progress(min(1.0, time_s / seconds))
        writer.close("complete", None)

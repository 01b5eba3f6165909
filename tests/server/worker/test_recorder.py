from server.worker import messages as m
from tests.labs import until
from tests.server.worker.by_hand import Card, SteppedRig


def test_progress_tells_how_much_waited_for_the_disk(tmp_path, monkeypatch):
    monkeypatch.setattr("server.worker.recorder.PROGRESS_S", 0)
    monkeypatch.setattr("server.worker.recorder.SYNC_S", 0.01)
    rig = SteppedRig(tmp_path, Card())

    def queued():
        return [report.queued_bytes for report in rig.reports if isinstance(report, m.Progress)]

    rig.record()
    rig.run(1, step_s=1)
    try:
        until(lambda: any(queued()) and queued()[-1] == 0)
        assert max(queued()) == 2000
    finally:
        rig.stop()

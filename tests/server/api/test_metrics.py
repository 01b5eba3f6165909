from prometheus_client.parser import text_string_to_metric_families

from server.worker import messages as m
from tests.labs import until


def scrape(person):
    """Each value, by its name and its labels' values."""
    response = person.get("/metrics")
    assert response.headers["content-type"].startswith("text/plain; version=0.0.4")
    return {
        (sample.name.removeprefix("implantlab_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(response.text)
        for sample in family.samples
    }


def test_metrics_follow_a_rig_that_records_and_a_viewer_that_stops_reading(ada):
    idle = scrape(ada)
    assert (idle["rig_state", "pattern", "idle"], idle["recording", "pattern"]) == (1, 0)
    assert 0 < idle["disk_free_bytes",] < idle["disk_total_bytes",]

    ada.take("pattern", potential={"channels": 200, "rate_hz": 30_000})
    session = ada.record("pattern")
    with ada.socket("pattern", max_queue=1):
        until(lambda: scrape(ada)["viewer_lag_seconds", "pattern"] > 0.2)
        busy = scrape(ada)
    assert busy["rig_state", "pattern", "acquiring"] == busy["recording", "pattern"] == 1
    assert (busy["viewers", "pattern"], busy["viewers", "fm"]) == (1, 0)
    assert busy["viewer_queue_frames", "pattern"] > 0
    assert busy["kept_bytes", "pattern"] > 1e6

    ada.ok("POST", "/rigs/pattern/stop")
    recorded = round(ada.ended(session)["duration_s"] * 30_000)
    until(lambda: scrape(ada)["viewers", "pattern"] == 0)
    until(lambda: scrape(ada).get(("samples_total", "pattern", "potential"), 0) >= recorded > 0)
    after = scrape(ada)
    assert after["gaps_total", "pattern", "potential"] == after["recording", "pattern"] == 0


def test_a_link_that_is_down_shows_as_one_gap_that_grows(ada):
    ada.take("multimodal", link={"separation_mm": 80})
    ada.ok("POST", "/rigs/multimodal/start")
    until(lambda: scrape(ada).get(("missing_samples_total", "multimodal", "potential"), 0) > 100)
    assert scrape(ada)["gaps_total", "multimodal", "potential"] == 1


def test_a_private_rig_is_named_only_to_its_owner_and_to_admins(lab, ada, ben, root):
    rig = ada.ok("POST", "/rigs", {"model": "pattern"})["id"]
    assert [rig in person.get("/metrics").text for person in (ada, root, ben)] == [True, True, False]
    lab.stranger().refused(401, "GET", "/metrics")


def test_the_recorders_queue_is_shown_until_its_session_ends(lab, ada):
    def report(news):
        lab.lab.controllers["pattern"].tell(news)
        return scrape(ada)["recorder_queue_bytes", "pattern"]

    session = ada.record("pattern")["id"]
    progress = m.Progress(session=session, duration_s=5, size_bytes=1, queued_bytes=7000)
    until(lambda: report(progress) == 7000)  # The worker's own reports come between.
    ada.ok("POST", f"/sessions/{session}/stop")
    assert report(progress) == 0

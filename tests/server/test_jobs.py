"""Jobs report progress, take turns, and end when they are cancelled or nobody waits for them."""

import asyncio
import os
import socket
import threading
from contextlib import closing
from functools import partial

import psutil
import pytest

from server.api.abandonment import Abandonment
from server.errors import Invalid, NoSpace, TooMany, Unavailable
from server.jobs import MAX_WAITING, Jobs, client_gone
from tests.labs import until
from tests.server.work import endless, refusing


@pytest.fixture
def jobs(tmp_path):
    with closing(Jobs(1, str(tmp_path))) as jobs:
        yield jobs


def pid_in(file):
    return int(until(lambda: file.exists() and file.read_text()))


def test_a_cancelled_job_loses_its_process_and_the_next_has_its_turn(jobs, tmp_path):
    seen = []
    first = jobs.start(partial(endless, tmp_path / "pid"), lambda job: seen.append((job.state, job.progress)))
    never = jobs.start(partial(endless, tmp_path / "never"))
    last = jobs.start(callable)
    until(lambda: first.progress == 0.25)
    assert (first.state, never.state, last.state) == ("running", "queued", "queued")
    assert jobs.run(callable) is True  # A request does not wait behind stored work.

    never.cancel()
    assert never.wait(30)
    first.cancel()
    assert first.wait(30)
    assert last.wait(30)

    assert not psutil.pid_exists(pid_in(tmp_path / "pid"))
    assert not (tmp_path / "never").exists()
    assert (seen[0], seen[-1]) == (("running", 0.0), ("cancelled", 0.25))
    assert (never.state, last.state, last.progress, last.result) == ("cancelled", "complete", 1, True)


def test_a_job_fails_with_the_error_of_its_work_or_of_its_watcher(jobs, tmp_path):
    def no_room(job):
        if job.state == "running" and job.progress:
            raise NoSpace("No room.")

    refused, stopped = jobs.start(refusing), jobs.start(partial(endless, tmp_path / "pid"), no_room)
    assert refused.wait(30)
    assert stopped.wait(30)
    assert (refused.state, type(refused.error), str(refused.error)) == ("failed", Invalid, "Not so.")
    assert (stopped.state, str(stopped.error)) == ("failed", "No room.")


def test_a_full_queue_refuses_and_a_shutdown_is_not_taken_for_a_crash(jobs, tmp_path):
    started = [jobs.start(partial(endless, tmp_path / "pid")) for _ in range(MAX_WAITING + 1)]
    with pytest.raises(TooMany):
        jobs.start(callable)
    pid_in(tmp_path / "pid")
    jobs.close()
    assert all(job.wait(30) and isinstance(job.error, Unavailable) for job in started)


def test_the_job_of_a_request_ends_when_its_client_hangs_up(lab, tmp_path):
    ada, ended = lab.person("ada"), threading.Event()

    def verify(*_):
        try:
            return lab.lab.jobs.run(partial(endless, tmp_path / "pid"))
        finally:
            ended.set()

    lab.lab.sessions.verify = verify
    with socket.create_connection(("127.0.0.1", lab.port)) as client:
        head = f"Host: 127.0.0.1\r\nAuthorization: Bearer {ada.token}"
        client.sendall(f"GET /api/v1/sessions/any/verify HTTP/1.1\r\n{head}\r\n\r\n".encode())
        pid = pid_in(tmp_path / "pid")
        assert pid != os.getpid()
        assert not ended.wait(0.3)
    assert ended.wait(30)
    assert not psutil.pid_exists(pid)


def test_an_upload_is_not_cancelled_by_a_finished_request_whose_context_it_inherits():
    gone = []

    async def route(*_):
        gone.append(client_gone.get()())

    async def connection():
        client_gone.set(lambda: True)
        await Abandonment(route)({"type": "http", "method": "POST"}, None, None)

    asyncio.run(connection())
    assert gone == [False]

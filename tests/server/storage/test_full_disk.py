"""A real disk with no byte free: a small one in memory, in a mount namespace of the test's own."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.labs import PASSWORD, ThreadLab, environment
from tests.server.storage.test_exports import session_in

PRIVATE = ["unshare", "--user", "--map-root-user", "--mount"]


def fill(folder):
    with (folder / "filler").open("ab", buffering=0) as file, suppress(OSError):
        for _ in range(10_000):
            file.write(bytes(65536))
    assert shutil.disk_usage(folder).free == 0


def sign_in_and_delete(folder):
    (folder / "lab").mkdir()  # In a folder that exists, the lab writes its own ballast.
    with ThreadLab(folder, reserve_mb=1) as lab:
        lab.person("root", "admin", PASSWORD)
        ada = lab.person("ada")
        for restart in (False, True):
            session, _ = session_in(lab, ada, 50_000)
            if restart:
                lab.stop()
                fill(folder)
                lab.start()
            browser = lab.stranger()
            for method, path, body in [
                ("POST", "/auth/login", {"name": "root", "password": PASSWORD}),
                ("GET", "/sessions", None),
                ("DELETE", f"/sessions/{session}", None),
                ("DELETE", f"/sessions/{session}?permanent=true", None),
            ]:
                fill(folder)  # What filled the disk is still at it.
                assert browser.request(method, path, json=body).is_success, (restart, path)
            assert not lab.lab.sessions.folder(session).exists()
            (folder / "filler").unlink()
        lab.lab.storage.maintain()
        assert (lab.data_dir / "ballast").stat().st_size == 8 << 20


def test_an_admin_signs_in_and_deletes_also_after_a_restart(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*PRIVATE, "true"], capture_output=True).returncode:
        pytest.skip("No mount namespace can be made here")
    script = 'mount -t tmpfs -o size=32m none "$1" && exec "$0" -m tests.server.storage.test_full_disk "$1"'
    command = [*PRIVATE, "sh", "-c", script, sys.executable, os.fspath(tmp_path)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment())
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    sign_in_and_delete(Path(sys.argv[1]))

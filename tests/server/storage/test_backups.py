"""Incremental backups, and backups that do not fit or do not finish."""

import json
import os
import zipfile
from itertools import count

import pytest

from implantlab.recording import compress, open_recording
from implantlab.signals import Block
from server.backup import back_up, restore
from server.config import Config
from server.errors import Invalid, NoSpace, NotFound
from tests.implantlab.recording.sessions import noise
from tests.implantlab.recording.test_compression import counts_in
from tests.labs import implantlab
from tests.server.storage.test_exports import SEGMENT, session_in


@pytest.fixture
def shelf(tmp_path):
    (tmp_path / "shelf").mkdir()
    return tmp_path / "shelf"


def entries(archive):
    with zipfile.ZipFile(archive) as opened:
        return {each.filename.rpartition("/")[2]: each.file_size for each in opened.infolist()}


def contents(data_dir):
    return {path.relative_to(data_dir): path.read_bytes() for path in data_dir.glob("recordings/*/*")}


def test_an_incremental_backup_copies_only_what_is_new_and_restores_whole(make_lab, shelf, tmp_path):
    lab, numbers = make_lab(compress=False), count()
    ada = lab.person("ada")

    def incremental(progress=lambda _: None):
        back_up(lab.lab.config, archive := shelf / f"{next(numbers)}.zip", progress, incremental=True)
        return archive

    def restored(archive):
        restore(Config(data_dir=(folder := tmp_path / f"restored-{next(numbers)}")), archive)
        return folder

    ended, (growing, writer) = session_in(lab, ada, 20_000)[0], session_in(lab, ada, 9000, "recording")
    first = incremental()
    assert set(entries(incremental())) == {"lab.db", "backup.json"}

    writer.write(Block(SEGMENT, 9000, noise(500, 1)))
    writer.sync()
    (level := lab.lab.sessions.folder(ended) / "0000.level1").write_bytes(level.read_bytes()[::-1])
    grown = incremental()
    assert (entries(grown)["0000.samples"], entries(grown)["0000.commits"]) == (1000, 44)
    assert contents(restored(grown)) == contents(lab.data_dir)

    compress(lab.lab.sessions.folder(ended))
    done = implantlab("backup", shelf, "--incremental", "--data-dir", lab.data_dir)
    assert set(entries(done.stdout.splitlines()[-1])) == {"lab.db", "backup.json"}
    assert (
        counts_in(open_recording(restored(incremental()) / "recordings" / ended)) == noise(20_000, 1)
    ).all()

    first.unlink()
    with pytest.raises(NotFound, match=r"needs 0\.zip in the same folder"):
        restored(grown)
    writer.close("complete")
    # What the lost one held is copied again, also a volume that is compressed under the backup's hands.
    again = incremental(lambda _: compress(lab.lab.sessions.folder(growing)))
    assert contents(restored(again)) == contents(lab.data_dir)


def test_a_backup_that_names_a_file_outside_the_lab_is_refused(tmp_path):
    files = {path: {"pieces": [], "crc": 0} for path in ("lab.db", "../outside")}
    with zipfile.ZipFile(tmp_path / "odd.zip", "w") as archive:
        archive.writestr("backup.json", json.dumps({"version": 2, "database": "0001", "files": files}))
    with pytest.raises(Invalid, match="no implantlab backup"):
        restore(Config(data_dir=tmp_path / "lab"), tmp_path / "odd.zip")


@pytest.mark.parametrize("nameless", [True, False])
def test_a_backup_onto_the_data_disk_leaves_the_sessions_their_space(
    lab, ada, shelf, disk, monkeypatch, nameless
):
    if not nameless:
        monkeypatch.setattr("server.backup.unfinished._nameless", lambda _: None)
    session_in(lab, ada, 20_000)
    ada.take("pattern")
    ada.ok("POST", "/sessions", {"rig": "pattern", "duration_s": 3600})
    (shelf / ".backup-old").mkdir()
    (shelf / ".backup-old" / "lab.db").touch()
    for path in (shelf / ".backup-old" / "lab.db", shelf / ".backup-old"):
        os.utime(path, (0, 0))
    seen = []

    def fill_the_disk(_):
        seen.append([path.name for path in shelf.iterdir()])  # All that a kill would leave.
        disk.free = 250_000_000

    for calls in (1, 1):  # The first is stopped on its way, and the second never begins.
        with pytest.raises(NoSpace, match=r"reserved for accepted sessions.*lab's own disk"):
            back_up(lab.lab.config, shelf / "lab.zip", fill_the_disk)
        assert (len(seen), list(shelf.iterdir())) == (calls, [])
    assert len(seen[0]) == (0 if nameless and hasattr(os, "O_TMPFILE") else 1)
    disk.free = 300_000_000
    back_up(lab.lab.config, shelf / "lab.zip")
    assert [path.name for path in shelf.iterdir()] == ["lab.zip"]

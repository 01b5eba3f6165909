import json
import zipfile

import pytest

from server.backup import back_up, restore
from server.config import Config
from server.errors import Conflict, Invalid, NotFound
from tests.labs import Person, ThreadLab, implantlab
from tests.server.api.things import exported, is_pattern, table, upload


def test_a_backup_of_a_recording_lab_restores_as_a_whole_lab(lab, ada, tmp_path):
    file = upload(ada).json()
    done = ada.record("pattern", 0.3, name="done")
    under_way = ada.record("pattern", resume=True)
    ada.reach(under_way, 0.3)
    backed_up = implantlab("backup", tmp_path, "--data-dir", lab.data_dir)
    assert backed_up.returncode == 0, backed_up.stderr
    assert ada.ok("GET", f"/sessions/{under_way['id']}")["state"] == "recording"

    copy = ThreadLab(tmp_path / "second")
    assert implantlab("restore", backed_up.stdout.strip(), "--data-dir", copy.data_dir).returncode == 0
    with copy, Person(copy.url, "ada", ada.token) as again:
        assert again.ok("GET", f"/sessions/{done['id']}") == ada.ok("GET", f"/sessions/{done['id']}")
        assert again.get(f"/files/{file['id']}/original").content == table()
        cut = again.ok("GET", f"/sessions/{under_way['id']}")
        assert (cut["state"], cut["duration_s"] >= 0.3) == ("interrupted", True)
        assert again.ok("GET", f"/sessions/{cut['id']}/verify")["intact"]
        assert is_pattern(exported(again, cut)["potential"])


def test_neither_overwrites_anything(lab, tmp_path):
    archive = tmp_path / "lab.zip"
    with pytest.raises(NotFound, match="no lab in"):
        back_up(Config(data_dir=tmp_path / "typo"), archive)
    back_up(lab.lab.config, archive)
    with pytest.raises(Conflict, match="exists"):
        back_up(lab.lab.config, archive)
    with pytest.raises(Conflict, match="not empty"):
        restore(lab.lab.config, archive)


def test_a_damaged_or_newer_backup_is_refused_and_leaves_no_half_lab(lab, tmp_path):
    archive, target = tmp_path / "lab.zip", Config(data_dir=tmp_path / "second")
    back_up(lab.lab.config, archive)
    whole = archive.read_bytes()
    middle = len(whole) // 2
    for damaged in (whole[:middle], whole[:middle] + b"\xff" + whole[middle + 1 :]):
        archive.write_bytes(damaged)
        with pytest.raises(Invalid, match="damaged"):
            restore(target, archive)
    with zipfile.ZipFile(archive, "w") as newer:
        newer.writestr("backup.json", json.dumps({"version": 1, "database": "9999"}))
    with pytest.raises(Invalid, match="newer"):
        restore(target, archive)
    assert not list(target.data_dir.glob("*"))

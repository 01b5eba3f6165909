import pytest

from implantlab import LabError
from implantlab.protocol import examples
from tests.server.courses.school import own_rigs

FIRST = "name: Mine  # a comment\nrig: fm\nsteps: [wait_s: 1]\n"
SECOND = FIRST.replace("1", "2")


def test_every_version_is_kept_as_it_was_written_and_none_is_saved_over_unseen(school):
    with school.teacher.script() as lab:
        stored = lab.store_protocol(FIRST)
        (other_window,) = lab.stored_protocols()
        stored.save(SECOND, note="longer")
        stored.save(SECOND)
        with pytest.raises(LabError, match="is at version 2"):
            other_window.save(FIRST)
        with pytest.raises(LabError, match="line 3"):
            stored.save(FIRST.replace("wait_s", "wait"))
        assert (stored.source(1), stored.source(), stored.info["name"]) == (FIRST, SECOND, "Mine")
        assert [each["note"] for each in stored.info["versions"]] == ["", "longer"]
        for missing in (0, 3):
            with pytest.raises(LabError, match="has no version"):
                stored.source(missing)
        as_values = lab.store_protocol({"name": "1e3", "rig": "fm", "steps": [{"wait_s": 1e-6}]})
        assert lab.request("POST", "/protocols/check", {"protocol": as_values.source()})["name"] == "1e3"
        stored.delete()
        assert [each.id for each in lab.stored_protocols()] == [as_values.id]


def test_a_protocol_is_read_by_the_course_or_the_lab_and_changed_by_its_owner(school):
    ada, outsider, teacher = school.student("ada"), school.lab.person("outsider"), school.teacher
    stored = "/protocols/stored/" + teacher.ok("POST", "/protocols/stored", {"protocol": FIRST})["id"]

    def readers():
        return [person for person in (ada, outsider) if person.get(stored).is_success]

    assert readers() == []
    teacher.ok("PATCH", stored, {"course": school.id})
    assert readers() == [ada]
    ada.refused(403, "PATCH", stored, {"protocol": SECOND})
    teacher.ok("PATCH", stored, {"course": None})
    assert readers() == []
    teacher.ok("PATCH", stored, {"shared": True})
    assert readers() == [ada, outsider]
    outsider.refused(422, "POST", "/protocols/stored", {"protocol": FIRST, "course": school.id})


def test_an_example_goes_to_ones_own_rig_and_so_does_any_protocol_of_a_students(school):
    ada, teacher, example = school.student("ada"), school.teacher, examples()["coil-separation"]
    ada.ok("POST", f"{school.exercise()}/start")

    def rig_for(person, protocol, **more):
        return person.ok("POST", "/protocols/check", {"protocol": protocol, **more})["rig"]

    assert [rig_for(ada, each) for each in (example, FIRST)] == [
        own_rigs(ada)[m] for m in ("multimodal", "fm")
    ]
    assert rig_for(ada, example, rig="multimodal") == rig_for(teacher, example) == "multimodal"
    private = [teacher.ok("POST", "/rigs", {"model": model})["id"] for model in ("multimodal", "fm")]
    assert [rig_for(teacher, each) for each in (example, FIRST)] == [private[0], "fm"]

    slot = {"rig": "fm", "start": "2199-01-01T09:00Z", "end": "2199-01-01T10:00Z"}
    root = school.lab.person("root", "admin")
    root.ok("POST", "/courses/join", {"code": school.code})
    booking = root.ok("POST", "/bookings", slot)["id"]
    assert root.ok("POST", "/runs", {"protocol": FIRST, "booking": booking})["rig"] == "fm"

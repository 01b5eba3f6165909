import csv
import io
from base64 import b64decode
from concurrent.futures import ThreadPoolExecutor

import pytest

from implantlab import LabError
from server.courses.definition import examples, read_exercise
from server.errors import Invalid
from sim_backend.traits import MODELS_OF
from tests.server.api.things import PLOT
from tests.server.courses.school import QUIZ
from tests.server.test_docs import code, page
from tests.server.worker.protocol_run import ProtocolRun


def begun(school, name="ada", **options):
    exercise, student = school.exercise(**options), school.student(name)
    student.ok("POST", f"{exercise}/start")
    return exercise, student, school.solution(exercise, student)["answers"]["twice"]


def with_question(**changes):
    return QUIZ | {"questions": [QUIZ["questions"][0] | changes]}


def test_a_number_is_checked_against_the_students_own_value_and_the_latest_hand_in_counts(school):
    exercise, ada, right = begun(school)
    ben = school.student("ben")
    ben.ok("POST", f"{exercise}/start")
    assert school.solution(exercise, ben)["answers"]["twice"] != right
    first = ada.ok("POST", f"{exercise}/hand-ins", {"answers": {"twice": right * 1.049, "supply": 3.2}})
    second = ada.ok("POST", f"{exercise}/hand-ins", {"answers": {"twice": right * 0.949, "why": "So."}})
    assert first["points"] == {"twice": 3, "supply": 1, "why": 0}
    assert second["points"] == {"twice": 0, "supply": 0, "why": None}
    assert ada.ok("GET", exercise)["mark"].items() >= {"score": 0, "pending": True, "hand_ins": 2}.items()


def test_a_refused_hand_in_costs_nothing_and_the_limit_holds_against_many_at_once(school):
    exercise, ada, _ = begun(school)
    for body in (
        {"answers": {"twice": "4 µM"}},
        {"answers": {"twice": True}},
        {"answers": {"why": 4}},
        {"answers": {"thrice": 4}},
        {"answers": {"why": "  ", "twice": None}},
        {"answers": {"twice": 4}, "sessions": ["nobody's"]},
        {"answers": {"twice": 4}, "plots": ["nobody's"]},
    ):
        ada.refused(422, "POST", f"{exercise}/hand-ins", body)
    with ThreadPoolExecutor(5) as pool:
        tries = pool.map(lambda n: ada.post(f"{exercise}/hand-ins", json={"answers": {"twice": n}}), range(5))
        assert sorted(reply.status_code for reply in tries) == [201, 201, 409, 409, 409]
    ada.refused(403, "PATCH", f"{exercise}/work", {"student": ada.name, "extra_hand_ins": 5})
    school.teacher.ok("PATCH", f"{exercise}/work", {"student": ada.name, "extra_hand_ins": 1})
    assert ada.ok("POST", f"{exercise}/hand-ins", {"answers": {"twice": 4}})["number"] == 3


def test_each_change_of_a_mark_is_announced_and_an_instructors_points_follow_their_answer(school):
    (exercise, ada, right), teacher, heard = begun(school), school.teacher, []
    school.lab.lab.work.subscribe(lambda mark: mark.course_id == school.id and 1 / 0)
    school.lab.lab.work.subscribe(heard.append)
    marking = {"student": ada.name, "points": {"why": 1.5}}
    teacher.refused(409, "PATCH", f"{exercise}/work", marking)
    ada.ok("POST", f"{exercise}/hand-ins", {"answers": {"twice": 1, "why": "So."}})
    teacher.refused(422, "PATCH", f"{exercise}/work", marking | {"points": {"why": 2.5}})
    teacher.ok("PATCH", f"{exercise}/work", marking | {"points": {"why": 1.5, "twice": 1}})
    ada.ok("POST", f"{exercise}/hand-ins", {"answers": {"twice": right * 1.08, "why": "So."}})
    teacher.refused(409, "PATCH", f"{exercise}/work", marking | {"number": 1})
    lenient = [QUIZ["questions"][0] | {"tolerance_percent": 10}, *QUIZ["questions"][1:]]
    teacher.ok("PATCH", exercise, {"exercise": QUIZ | {"questions": lenient}})
    teacher.ok("PATCH", exercise, {"due_at": "2199-01-01T00:00Z"})
    teacher.ok("POST", f"{exercise}/start")
    teacher.ok("POST", f"{exercise}/hand-ins", {"answers": {"supply": 3.3}})
    assert [(mark.score, mark.pending) for mark in heard] == [
        (0, True),
        (2.5, False),
        (1.5, False),
        (4.5, False),
    ]
    assert {(mark.user_id, mark.maximum) for mark in heard} == {(school.lab.lab.accounts.get(ada.name).id, 6)}


def test_the_marks_file_tells_nothing_handed_in_from_no_points_and_keeps_text_as_text(school):
    exercise, ada, right = begun(school, exercise=QUIZ | {"name": "=1+1"}, due_at="2020-01-01T00:00Z")
    ben, _ = school.student("ben"), school.student("cy")
    school.exercise(published=False)
    ada.ok("POST", f"{exercise}/hand-ins", {"answers": {"twice": right, "why": "So."}})
    school.teacher.ok("POST", f"{exercise}/comments", {"student": ben.name, "text": "Begin soon."})
    ben.ok("POST", f"{exercise}/hand-ins", {"answers": {"twice": 0}})
    text = school.teacher.get(f"{school.route}/marks.csv").content.decode("utf-8-sig")
    assert list(csv.reader(io.StringIO(text))) == [
        ["Student", "'=1+1 (of 6)", "Total (of 6)", "Not fully marked", "Late"],
        [ada.name, "3.0", "3.0", "'=1+1", "'=1+1"],
        [ben.name, "0.0", "0", "", "'=1+1"],
        [school.name("cy"), "", "0", "", ""],
    ]


def test_work_is_between_its_student_and_the_instructors(school):
    (exercise, ada, _), ben, teacher = begun(school), school.student("ben"), school.teacher
    session = ada.record("pattern", 0.1)["id"]
    ada.ok("DELETE", "/rigs/pattern/lease")
    plot = ada.ok("POST", f"{exercise}/plots", PLOT)["id"]
    ada.refused(422, "POST", f"{exercise}/plots", PLOT | {"png": "PHN2Zy8+"})
    teacher.refused(404, "GET", f"/sessions/{session}")
    ada.ok("POST", f"{exercise}/hand-ins", {"sessions": [session], "plots": [plot]})
    ada.refused(422, "POST", f"{exercise}/comments", {"text": " \n"})
    ada.ok("POST", f"{exercise}/comments", {"text": "Is this right?"})
    assert teacher.get(f"{exercise}/plots/{plot}").content == b64decode(PLOT["png"])
    teacher.ok("GET", f"/sessions/{session}")
    (mark,) = teacher.ok("GET", f"{school.route}/class")["students"][0]["marks"].values()
    assert mark["last_comment_by"] == "student"
    ada.refused(409, "DELETE", f"{exercise}/plots/{plot}")

    ben.ok("POST", f"{exercise}/start")
    ben.refused(403, "GET", f"{exercise}/work", student=ada.name)
    ben.refused(403, "POST", f"{exercise}/comments", {"student": ada.name, "text": "Hello."})
    ben.refused(404, "GET", f"{exercise}/plots/{plot}")
    ben.refused(404, "GET", f"/sessions/{session}")
    ben.refused(422, "POST", f"{exercise}/hand-ins", {"sessions": [session]})
    ben.refused(422, "POST", f"{exercise}/hand-ins", {"plots": [plot]})

    ada.ok("DELETE", f"/sessions/{session}")
    (handed,) = teacher.ok("GET", f"{exercise}/work", student=ada.name)["hand_ins"]
    assert handed["sessions"] == [{"id": session, "name": None}]


def test_an_exercise_keeps_its_hidden_values_and_hand_ins_once_students_have_them(school):
    exercise, ada, teacher = school.exercise(published=False), school.student("ada"), school.teacher
    ada.refused(404, "POST", f"{exercise}/start")
    assert ada.ok("GET", "/exercises")["total"] == 0
    tried = teacher.ok("POST", f"{exercise}/start")["rig"]
    teacher.ok("POST", f"{exercise}/hand-ins", {"answers": {"twice": 1}})
    wider = QUIZ | {"hidden": {"sample_um": {"low": 20, "high": 90}}}
    teacher.ok("PATCH", exercise, {"exercise": wider, "published": True})
    teacher.refused(404, "GET", f"/rigs/{tried}")
    assert teacher.ok("POST", f"{exercise}/start")["solution"]["hidden"]["sample_um"] >= 20
    ada.ok("POST", f"{exercise}/start")
    teacher.refused(409, "PATCH", exercise, {"exercise": QUIZ})
    ada.ok("POST", f"{exercise}/hand-ins", {"answers": {"twice": 1}})
    teacher.refused(409, "DELETE", exercise)
    rig = ada.ok("POST", f"{(unwanted := school.exercise())}/start")["rig"]
    teacher.ok("DELETE", unwanted)
    ada.refused(404, "GET", f"/rigs/{rig}")


@pytest.mark.parametrize(
    ("exercise", "complaint"),
    [
        (with_question(answer="sample_um.real"), "is not allowed"),
        (with_question(answer="open(1)"), "is not allowed"),
        (with_question(answer="sampel_um"), r"hidden values \(sample_um\)"),
        (with_question(answer="9**9**9**9"), "no finite number"),
        (with_question(answer="sample_um / 0"), "no finite number"),
        (with_question(answer="sqrt(3 - sample_um)"), "cannot be worked out"),
        (with_question(answer="(" * 199), "not a formula"),
        (with_question(answer="link_range_mm(coil=3)"), "not a known field"),
        (with_question(tolerance=1), "one of tolerance and tolerance_percent"),
        (with_question() | {"hidden": {"sample_um": {"low": 0.99, "high": 1.01}}}, "ordinary twin's values"),
        (QUIZ | {"hidden": {"focus": {"low": 1, "high": 3}}}, "multimodal cannot hide focus"),
        (QUIZ | {"hidden": {"sample_um": {"low": 2, "high": 1e9}}}, "at most 1000"),
        (QUIZ | {"questions": QUIZ["questions"] * 2}, "Two questions"),
        (QUIZ | {"rig": "nidaq"}, "must be one of"),
        (QUIZ | {"settings": {"source": {"kind": "replay", "file": "x"}}}, "cannot replay"),
        (QUIZ | {"protocol": "steps: [action: stimulate]"}, "In protocol: Step 1"),
        ("name: x\nrig: fm\nquestions:\n  - {id: a, text: b, pionts: 1}", "Line 4.*Did you mean points"),
        ("[1]", "An exercise is a mapping"),
    ],
)
def test_a_faulty_exercise_is_refused_before_any_student_meets_it(exercise, complaint):
    with pytest.raises(Invalid, match=complaint):
        read_exercise(exercise)


def test_an_exercise_that_came_as_values_reads_back_the_same_from_its_text():
    exercise, text = read_exercise(QUIZ | {"name": "1e3", "text": "no\u2028yes"})
    assert read_exercise(text)[0] == exercise


def test_a_course_from_start_to_end_in_the_client(shared_lab, tmp_path):
    (tmp_path / "plot.png").write_bytes(b64decode(PLOT["png"]))
    with shared_lab.person("grace").script() as grace, shared_lab.person("Zoë").script() as zoe:
        course = grace.create_course("Scripts", 2, models=[])
        set_for_them = course.add_exercise(QUIZ, published=False)
        set_for_them.change(published=True)
        course.add_exercise(example="dopamine-calibration").delete()
        (exercise,) = zoe.join_course(course.new_link()).exercises()
        assert exercise.start().id == zoe.exercise(exercise.id).start().id
        with pytest.raises(LabError, match="plain number"):
            exercise.hand_in({"twice": "four"}, plots=[tmp_path / "plot.png"])
        assert exercise.hand_in({"supply": 3.3, "why": "So."}, plots=[tmp_path / "plot.png"])["score"] == 1
        set_for_them.mark("Zoë", {"why": 2})
        set_for_them.comment("Good.", student="Zoë")
        work = exercise.work()
        assert (len(work["plots"]), work["comments"][0]["author"]) == (1, "grace")
        assert course.students()[0]["score"] == 3
        assert "Zoë,3.0" in course.download_marks(tmp_path / "marks.csv").read_text("utf-8")
        course.set_role("Zoë", "instructor")
        course.remove("grace")
        (hers,) = zoe.courses()
        hers.revoke_link()
        hers.change(archived=True)
        hers.free_storage()
        assert (grace.courses(), exercise.work()["plots"]) == ([], [])


def test_the_manuals_exercise_and_script_work_and_it_lists_every_trait(shared_lab, tmp_path, monkeypatch):
    exercise, _ = read_exercise(*code("courses", "yaml"))
    measure = {"duration_s": 1, "values": {"peak": {"kind": "tone", "frequency_hz": 10}}}
    protocol = {"pace": "fast", "steps": [{"set": exercise.settings}, {"wait_s": 1}, {"measure": measure}]}
    for hidden in ({"gain_error_percent": -30}, {"gain_error_percent": 30}):
        (peak_v,) = ProtocolRun(tmp_path, protocol, exercise.driver(hidden)).play().column("peak")
        assert exercise.points(hidden, {"peak": 1e6 * peak_v}, {})["peak"] == 2, peak_v
    assert [name for name in (*MODELS_OF, *examples()) if f"`{name}`" not in page("courses")] == []
    reader, names = shared_lab.person("reader"), {}
    for name, value in (("URL", reader.url), ("TOKEN", reader.token)):
        monkeypatch.setenv(f"IMPLANTLAB_{name}", value)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.chdir(tmp_path)
    exec(*code("courses", "python"), names)
    names["lab"].close()
    assert names["handed"]["points"]["sensitivity"] == 3

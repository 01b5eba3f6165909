"""A course with its instructor, which students join as they would."""

import itertools

from tests.labs import PASSWORD

QUIZ = {
    "name": "Quiz",
    "rig": "multimodal",
    "hidden": {"sample_um": {"low": 2, "high": 9}},
    "hand_ins": 2,
    "questions": [
        {"id": "twice", "text": "Two doses?", "answer": "2 * sample_um", "tolerance_percent": 5, "points": 3},
        {"id": "supply", "text": "The supply?", "answer": 3.3, "tolerance": 0.1},
        {"id": "why", "text": "Why?", "points": 2},
    ],
}
_NUMBERS = itertools.count()


def code_of(course):
    return course["join_url"].rpartition("/")[2]


class School:
    def __init__(self, lab, **options):
        self.lab, self._number = lab, next(_NUMBERS)
        self.teacher = lab.person(self.name("teacher"))
        self.course = self.teacher.ok("POST", "/courses", {"name": "Implants", "seats": 3} | options)
        self.id, self.route, self.code = (
            self.course["id"],
            f"/courses/{self.course['id']}",
            code_of(self.course),
        )

    def name(self, name):
        return f"{name} {self._number}"

    def joining(self, name, code=None):
        return {"code": code or self.code, "name": self.name(name), "password": PASSWORD}

    def student(self, name):
        self.lab.stranger().ok("POST", "/auth/join", self.joining(name))
        return self.lab.person(self.name(name))

    def exercise(self, exercise=QUIZ, **options):
        body = {"course": self.id, "exercise": exercise} | options
        return "/exercises/" + self.teacher.ok("POST", "/exercises", body)["id"]

    def solution(self, exercise, student):
        return self.teacher.ok("GET", f"{exercise}/work", student=student.name)["solution"]


def own_rigs(person):
    rigs = person.ok("GET", "/rigs")
    return {rig["model"]: rig["id"] for rig in rigs if rig["owner"] == person.name and not rig["exercise"]}

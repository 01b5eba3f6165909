from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest
from icalendar import Calendar

from tests.labs import until

HOUR = 3600


def slot(lab, start_s, length_s=HOUR, rig="pattern", **more):
    start, end = (datetime.fromtimestamp(round(lab.now()) + s, UTC) for s in (start_s, start_s + length_s))
    return {"rig": rig, "start": start.isoformat(), "end": end.isoformat(), **more}


def set_clock(lab, moment):
    lab.skip(datetime.fromisoformat(moment).timestamp() - lab.now())


def test_bookings_may_touch_but_not_overlap(lab, ada, ben):
    first = ada.ok("POST", "/bookings", slot(lab, HOUR))
    assert "ada has booked" in ben.refused(409, "POST", "/bookings", slot(lab, HOUR / 2))["detail"]
    ben.ok("POST", "/bookings", slot(lab, 3 * HOUR) | {"start": first["end"]})
    ben.ok("POST", "/bookings", slot(lab, HOUR, rig="fm"))
    ben.refused(403, "DELETE", f"/bookings/{first['id']}")
    ada.ok("DELETE", f"/bookings/{first['id']}")
    ben.ok("POST", "/bookings", slot(lab, HOUR / 2))
    assert [len(ada.ok("GET", "/bookings", **query)) for query in ({}, {"rig": "fm"}, {"mine": True})] == [
        3,
        1,
        0,
    ]


def test_of_many_who_want_one_slot_one_gets_it(lab):
    crowd, wanted = [lab.person(f"student{number}") for number in range(10)], slot(lab, HOUR)
    with ThreadPoolExecutor(len(crowd)) as pool:
        statuses = pool.map(lambda person: person.post("/bookings", json=wanted).status_code, crowd)
    assert sorted(statuses) == [201] + [409] * 9


def test_quotas_bound_the_number_the_hours_and_the_notice(make_lab):
    lab = make_lab(bookings=2, booked_hours=3, booking_days_ahead=10)
    ada = lab.person("ada")
    ada.refused(422, "POST", "/bookings", slot(lab, -2 * HOUR))
    assert ada.refused(422, "POST", "/bookings", slot(lab, 11 * 24 * HOUR))["limit"] == 10
    ada.ok("POST", "/bookings", slot(lab, HOUR))
    assert ada.refused(409, "POST", "/bookings", slot(lab, 3 * HOUR, 3 * HOUR))["limit"] == 3
    ada.ok("POST", "/bookings", slot(lab, 3 * HOUR))
    assert ada.refused(409, "POST", "/bookings", slot(lab, 5 * HOUR, 60))["limit"] == 2


def test_local_times_follow_daylight_saving(lab, ada):
    set_clock(lab, "2031-03-01T00:00Z")
    night = {"rig": "fm", "start": "2031-03-30T01:00", "end": "2031-03-30T04:00", "time_zone": "Europe/Paris"}
    booking = ada.ok("POST", "/bookings", night)
    assert (booking["start"], booking["end"]) == ("2031-03-30T00:00:00Z", "2031-03-30T02:00:00Z")


@pytest.mark.parametrize(
    ("start", "time_zone", "words"),
    [
        ("2031-03-30T02:30", "Europe/Paris", "does not occur"),
        ("2031-10-26T02:30", "Europe/Paris", "2031-10-26T02:30:00+02:00 or 2031-10-26T02:30:00+01:00"),
        ("2031-03-30T02:30", None, "in no time zone"),
        ("2031-03-30T02:30", "../Paris", "IANA"),
    ],
)
@pytest.mark.once
def test_a_time_that_is_not_one_instant_is_refused(ada, start, time_zone, words):
    body = {"rig": "fm", "start": start, "end": "2031-12-01T00:00Z", "time_zone": time_zone}
    assert words in ada.refused(422, "POST", "/bookings", body)["detail"]


def test_a_booking_warns_the_holder_then_closes_their_session_and_admits_its_owner(lab, ada, ben):
    booking = ben.ok("POST", "/bookings", slot(lab, HOUR))
    session = ada.record("pattern")
    assert ada.ok("GET", "/rigs/pattern")["hold_ends"] == {"at": booking["start"], "why": "booking"}
    lab.skip(HOUR + 1)
    session = ada.ended(session)
    assert (session["state"], "booking" in session["reason"]) == ("complete", True)
    assert ada.ok("POST", "/rigs/pattern/lease")["waiting_for"] == "ben has booked the rig."
    assert ben.post("/rigs/pattern/lease").status_code == 201


def test_a_new_booking_gives_whoever_has_the_rig_notice(lab, ada, ben, root):
    ada.take("pattern")
    assert "ada holds" in ben.refused(409, "POST", "/bookings", slot(lab, 0))["detail"]
    ada.ok("POST", "/sessions", {"rig": "pattern", "duration_s": 48 * HOUR})
    assert "ada is recording" in ben.refused(409, "POST", "/bookings", slot(lab, 47 * HOUR))["detail"]
    ben.ok("POST", "/bookings", slot(lab, 49 * HOUR))
    root.ok("POST", "/bookings", slot(lab, HOUR))


def test_a_no_show_frees_the_rig_and_the_slot(lab, ada, ben, root):
    root.ok("PATCH", "/rigs/pattern", {"no_show_s": 60})
    ben.ok("POST", "/bookings", slot(lab, 0))
    lab.skip(2)
    assert ada.post("/rigs/pattern/lease").status_code == 202
    lab.skip(60)
    until(lambda: ada.ok("GET", "/rigs/pattern")["holder"] == "ada")
    until(lambda: ada.ok("GET", "/bookings") == [])


def test_the_calendar_file_keeps_times_and_titles_as_text(lab, ada):
    booking = ada.ok("POST", "/bookings", slot(lab, HOUR, title="Rat 7; day 2, END:VEVENT"))
    (event,) = Calendar.from_ical(ada.get("/bookings.ics").content).walk("VEVENT")
    assert str(event["summary"]) == "pattern: Rat 7; day 2, END:VEVENT"
    assert event.decoded("dtstart") == datetime.fromisoformat(booking["start"])

"""Small things to upload, and checks on what comes back."""

import io

import numpy as np

from server.db.models import Activity, Identity, PlatformCourse

PLOT = {
    "name": "one pixel",
    "png": "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAAAAAA6fptVAAAACklEQVR4nGNgAAAAAgABSK+kcQAAAABJRU5ErkJggg==",
}


def table(seconds=4, rate_hz=250, header="time (s),O1 (uV)"):
    """A CSV of a 10 Hz sine, 100 µV at its peak."""
    times = np.arange(seconds * rate_hz) / rate_hz
    rows = (f"{t:.4f},{100 * np.sin(2 * np.pi * 10 * t):.3f}" for t in times)
    return "\n".join([header, *rows]).encode()


def upload(person, content=None, name="sine.csv", **fields):
    return person.post("/files", files={"file": (name, table() if content is None else content)}, data=fields)


def exported(person, session, **query):
    """A session's arrays, through its NPZ export."""
    response = person.get(f"/sessions/{session['id']}/export", params={"format": "npz", **query})
    assert response.status_code == 200, response.text
    return np.load(io.BytesIO(response.content))


def is_pattern(volts):
    """Whether samples, of any channels and from any start, are the pattern rig's with none left out."""
    counts = np.rint(volts * 1e6)
    expected = (counts[0, 0] + np.arange(len(counts))[:, None] + np.arange(counts.shape[1])) % 30000
    return np.array_equal(counts, expected)


def launched(lab, name, course_id):
    """The ids of an identity and an activity, as a launch into the course leaves them, with no platform."""
    user, platform = lab.lab.accounts.get(name), {"issuer": "https://moodle.example.org"}
    with lab.lab.context.db.write() as tx:
        about = {"kind": "lti", "subject": "2", "label": name, "made_account": False, "created_at": 0}
        identity = Identity(user_id=user.id, **platform, **about)
        place = PlatformCourse(
            **platform, client_id="lab", deployment_id="1", context_id="3", course_id=course_id
        )
        activity = Activity(place=place, resource_id="4", name="Week 1", created_at=0)
        tx.add_all([identity, activity])
    return {"me": identity.id, "activity": activity.id}

import io
import json
import struct

import numpy as np
import pytest

from implantlab import envelope_reply
from server.api.samples import _wants_binary

BINARY = {"Accept": "application/octet-stream"}


def as_documented(data):
    version, length = struct.unpack_from("<II", data)
    assert (version, length % 8) == (1, 0)
    fields = json.loads(data[8 : 8 + length])
    bins, count = fields.pop("bins"), len(fields["channels"])
    rows = np.frombuffer(data[8 + length :], "<f8").reshape(1 + 2 * count, bins)
    rows = np.where(np.isnan(rows), None, rows).tolist()
    return fields | {"times_s": rows[0], "minimum": rows[1 : 1 + count], "maximum": rows[1 + count :]}


def test_the_binary_envelope_is_the_json_one(ada, ben):
    values = np.random.default_rng(0).normal(0, 50, (5000, 3))
    values[1000:1700] = np.nan
    table = io.StringIO()
    np.savetxt(
        table,
        np.c_[np.arange(5000) / 1000, values],
        "%.4f",
        ",",
        header="time_s,µ (uV),b (uV),c (uV)",
        comments="",
    )
    file = ada.post("/files", files={"file": ("a.csv", table.getvalue())}).raise_for_status().json()
    session = next(ada.script().files()).review()
    for route in (f"/files/{file['id']}/envelope", f"/sessions/{session.id}/envelope"):
        for query in ({"points": 50}, {"points": 9000, "channels": ["c", "µ"]}, {"start_s": 99}):
            plain, binary = (ada.get(route, params=query, headers=each) for each in ({}, BINARY))
            assert binary.headers["content-type"] == BINARY["Accept"]
            assert plain.headers["vary"] == binary.headers["vary"] == "Accept"
            assert as_documented(binary.content) == plain.json()
        assert ben.get(route, headers=BINARY).json()["status"] == 404
        assert ada.get(route, params={"stream": "none"}, headers=BINARY).json()["field"] == "stream"

    plain, found = ada.ok("GET", route, points=50), session.envelope(points=50)
    assert (plain["n_gaps"], plain["minimum"][0][12]) == (1, None)
    np.testing.assert_array_equal(found.minimum.T, np.array(plain["minimum"], float))
    np.testing.assert_array_equal(found.maximum.T, np.array(plain["maximum"], float))
    assert found.times_s.tolist() == plain["times_s"]

    ada.ok("PATCH", f"/sessions/{session.id}", {"shared": True})
    assert ben.get(route, headers=BINARY).is_success
    ada.ok("PATCH", f"/sessions/{session.id}", {"shared": False})
    assert ben.get(route, headers=BINARY).status_code == 404


@pytest.mark.parametrize(
    ("accept", "binary"),
    [
        ("", False),
        ("*/*", False),
        ("text/html, application/*;q=0.9", False),
        ("Application/Octet-Stream", True),
        ("application/json;q=0.5, application/octet-stream", True),
        ("application/octet-stream, */*", True),
        ("application/octet-stream; q=0.2, application/json", False),
        ("application/octet-stream;q=0", False),
        ("application/octet-stream; q=.2, application/json", False),
        ("application/octet-stream;q=0.5, */*; q=.2", True),  # as Java writes its weights
        (";;,q=x", False),
    ],
)
def test_only_a_client_that_prefers_the_binary_form_gets_it(accept, binary):
    assert _wants_binary(accept) == binary


def test_an_envelope_of_a_later_version_is_refused():
    with pytest.raises(ValueError, match="version 2"):
        envelope_reply.decode(struct.pack("<II", 2, 0))

import socket
from contextlib import ExitStack

import pytest
from websockets.exceptions import InvalidStatus

from tests.labs import until
from tests.server.api.things import table, upload


def status_before_the_body(person, path, length):
    """Announce a body and send none of it."""
    host, port = person.url.removeprefix("http://").split(":")
    with socket.create_connection((host, int(port)), timeout=20) as connection:
        connection.sendall(
            f"POST /api/v1{path} HTTP/1.1\r\nHost: {host}\r\nAuthorization: Bearer {person.token}\r\n"
            f"Content-Type: multipart/form-data; boundary=x\r\nContent-Length: {length}\r\n\r\n".encode()
        )
        return int(connection.recv(100).split()[1])


def test_what_is_too_large_or_not_allowed_is_refused_before_it_is_sent(lab, ada, root):
    assert status_before_the_body(ada, "/sessions", 1_000_001) == 413
    assert status_before_the_body(ada, "/files", 5_000_000_001) == 413
    assert status_before_the_body(lab.person("vi", "viewer"), "/files", 1_000_000) == 403
    assert status_before_the_body(lab.stranger(), "/files", 1_000_000) == 401
    root.ok("PATCH", "/users/ada", {"quota_bytes": 1000})
    assert status_before_the_body(ada, "/files", 1_000_000) == 507


@pytest.mark.once
def test_a_body_of_unstated_length_is_counted(make_lab):
    lab = make_lab(max_body_kb=1, max_upload_mb=0.001)
    ada = lab.person("ada")
    response = ada.post("/tokens", content=iter([b" " * 600, b" " * 600]))
    assert (response.status_code, response.json()["limit"]) == (413, 1000)
    form = b'--x\r\nContent-Disposition: form-data; name="file"; filename="a.csv"\r\n\r\n' + table()
    response = ada.post(
        "/files", content=iter([form]), headers={"Content-Type": "multipart/form-data; boundary=x"}
    )
    assert response.status_code == 413
    assert not list(lab.lab.config.scratch_dir.iterdir())
    assert upload(ada).status_code == 413


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b'{"a":' * 49 + b"1" + b"}" * 49, "nested over 48"),
        (b"[" * 100_000, "nested over 48"),
        (b'{"potential": ', "not valid JSON"),
        (b'{"potential": {"rate_hz": NaN}}', "not valid JSON"),
        (b'{"potential": "\\ud800"}', "not valid JSON"),
        (b'{"potential": {"rate_hz": 1e999}}', "potential.rate_hz"),
        (b"\xff\xfe", "not valid JSON"),
        (b"[1]", "dictionary"),
    ],
    ids=range(8),
)
@pytest.mark.once
def test_a_malformed_body_is_named(ada, body, words):
    ada.take("pattern")
    response = ada.patch("/rigs/pattern/settings", content=body)
    assert response.status_code == 422
    assert words in response.json()["detail"]


@pytest.mark.once
def test_json_needs_no_content_type(ada):
    assert ada.post("/tokens", content=b'{"name": "curl -d"}').status_code == 201


@pytest.mark.once
def test_a_misspelt_field_is_named(ada):
    assert ada.refused(422, "POST", "/sessions", {"rig": "pattern", "duration": 1})["field"] == "duration"


@pytest.mark.once
def test_one_accounts_flood_does_not_slow_another(make_lab):
    lab = make_lab(requests_per_s=0.4)
    ada, ben = lab.person("ada"), lab.person("ben")
    responses = [ada.get("/me") for _ in range(10)]
    refusal = next(response for response in responses if response.status_code == 429)
    assert responses[0].status_code == 200
    assert int(refusal.headers["retry-after"]) >= 1
    assert ben.get("/me").status_code == 200


def test_sockets_are_limited_for_each_account(make_lab):
    lab = make_lab(sockets_per_user=2)
    ada = lab.person("ada")
    with ExitStack() as stack:
        first, *_ = (stack.enter_context(person.socket("fm")) for person in (ada, ada, lab.person("ben")))
        with pytest.raises(InvalidStatus) as refused:
            ada.socket("pattern")
        assert refused.value.response.status_code == 429
        assert b"at most 2 streams" in refused.value.response.body
        first.close()
        until(lambda: lab.lab.controllers["fm"]._viewers["ada"] == 1)
        stack.enter_context(ada.socket("pattern"))


@pytest.mark.once
def test_every_answer_carries_the_content_security_policy(lab, ada):
    for response in (ada.get("/me"), ada.get("/nothing"), lab.stranger().get("/me"), ada.get(f"{lab.url}/")):
        assert response.headers["content-security-policy"].startswith("default-src 'self';")
        assert response.headers["x-content-type-options"] == "nosniff"

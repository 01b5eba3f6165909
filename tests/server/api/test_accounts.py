import pytest
from websockets.exceptions import InvalidStatus

from server.db.models import Row
from tests.labs import PASSWORD


def signed_in(lab, name, password=PASSWORD):
    browser = lab.stranger()
    browser.ok("POST", "/auth/login", {"name": name, "password": password})
    return browser


def with_token(lab, token):
    script = lab.stranger()
    script.headers["Authorization"] = f"Bearer {token}"
    return script


def test_the_setup_code_makes_one_admin_once(lab):
    code = lab.lab.accounts.setup_code()
    browser = lab.stranger()
    short = browser.refused(422, "POST", "/auth/join", {"code": code, "name": "Zoë", "password": "short"})
    assert (short["field"], short["limit"]) == ("password", 8)

    browser.ok("POST", "/auth/join", {"code": code, "name": "Zoë", "password": PASSWORD})
    assert browser.ok("GET", "/me")["role"] == "admin"
    lab.stranger().refused(403, "POST", "/auth/join", {"code": code, "name": "eve", "password": PASSWORD})
    assert lab.lab.accounts.setup_code() is None


def test_the_setup_code_dies_when_an_admin_is_made_another_way(lab):
    code = lab.lab.accounts.setup_code()
    lab.person("root", "admin")
    lab.stranger().refused(403, "POST", "/auth/join", {"code": code, "name": "eve", "password": PASSWORD})


def test_an_invitation_gives_its_role_and_can_expire_or_be_withdrawn(lab, root):
    used, withdrawn, late = (root.ok("POST", "/invitations", {"role": "viewer"}) for _ in range(3))
    assert used["url"] == f"{lab.url}/#/join/{used['code']}"
    assert used["code"] not in root.get("/invitations").text

    def join(invitation, name):
        return lab.stranger().post(
            "/auth/join", json={"code": invitation["code"], "name": name, "password": PASSWORD}
        )

    assert join(used, "ROOT").status_code == 409
    assert join(used, "cy").json()["role"] == "viewer"
    root.ok("DELETE", f"/invitations/{withdrawn['id']}")
    assert join(withdrawn, "di").status_code == 403
    lab.skip(8 * 86400)
    assert join(late, "ed").status_code == 403


def test_the_cookie_is_hidden_from_scripts_and_other_sites_and_ends_with_signing_out(lab):
    lab.person("ada", password=PASSWORD)
    browser = lab.stranger()
    response = browser.post("/auth/login", json={"name": "Ada", "password": PASSWORD})
    assert {"httponly", "samesite=strict"} <= set(response.headers["set-cookie"].lower().split("; "))
    copied = with_token(lab, browser.cookies["implantlab"])
    browser.ok("POST", "/auth/logout")
    copied.refused(401, "GET", "/me")


def test_a_wrong_name_and_a_wrong_password_get_the_same_answer(lab):
    lab.person("ada", password=PASSWORD)
    answers = [
        lab.stranger().refused(401, "POST", "/auth/login", {"name": name, "password": "not the password"})
        for name in ("ada", "nobody")
    ]
    assert answers[0] == answers[1]


def test_guessing_is_throttled_and_lets_up(lab):
    lab.person("ada", password=PASSWORD)
    lab.person("ben", password=PASSWORD)
    guesser = lab.stranger()
    statuses = [guesser.post("/auth/login", json={"name": "ada", "password": f"guess {n}"}) for n in range(7)]
    assert [response.status_code for response in statuses] == [401] * 5 + [429] * 2
    guesser.refused(429, "POST", "/auth/login", {"name": "ada", "password": PASSWORD})
    signed_in(lab, "ben")
    lab.skip(int(statuses[-1].headers["retry-after"]))
    signed_in(lab, "ada")


def test_changing_the_password_signs_out_the_other_browsers(lab):
    script = lab.person("ada", password=PASSWORD)
    here, elsewhere = signed_in(lab, "ada"), signed_in(lab, "ada")
    here.refused(422, "POST", "/me/password", {"current_password": "wrong", "new_password": "a new password"})
    here.ok("POST", "/me/password", {"current_password": PASSWORD, "new_password": "a new password"})
    assert [each.get("/me").status_code for each in (here, elsewhere, script)] == [200, 401, 200]
    signed_in(lab, "ada", "a new password")


def test_a_reset_link_takes_the_account_back_from_whoever_has_it(lab, root):
    thief = lab.person("ada", password=PASSWORD)
    code = root.ok("POST", "/users/ada/reset")["code"]
    assert (
        lab.stranger().ok("POST", "/auth/join", {"code": code, "password": "a new password"})["name"] == "ada"
    )
    thief.refused(401, "GET", "/me")
    lab.stranger().refused(401, "POST", "/auth/login", {"name": "ada", "password": PASSWORD})


def test_a_disabled_account_loses_its_access_and_its_rig(lab, root):
    ada = lab.person("ada", password=PASSWORD)
    ada.take("pattern")
    root.ok("PATCH", "/users/ada", {"disabled": True})
    ada.refused(401, "GET", "/me")
    lab.stranger().refused(403, "POST", "/auth/login", {"name": "ada", "password": PASSWORD})
    assert root.ok("GET", "/rigs/pattern")["holder"] is None
    root.ok("PATCH", "/users/ada", {"disabled": False})
    assert ada.ok("GET", "/me")["name"] == "ada"


@pytest.mark.parametrize("change", [{"role": "member"}, {"disabled": True}])
def test_the_last_admin_stays(root, change):
    root.refused(409, "PATCH", "/users/root", change)
    assert root.ok("GET", "/me")["role"] == "admin"


def test_tokens_expire_and_can_be_revoked(lab, ada):
    brief = ada.ok("POST", "/tokens", {"name": "brief", "expires_in_days": 1})
    lasting = ada.ok("POST", "/tokens", {"name": "lasting"})
    child = with_token(lab, brief["token"]).ok("POST", "/tokens", {"name": "made by the brief one"})
    assert brief["token"] not in ada.get("/tokens").text
    lab.skip(86401)
    statuses = [with_token(lab, each["token"]).get("/me").status_code for each in (brief, child, lasting)]
    assert statuses == [401, 401, 200]
    ada.ok("DELETE", f"/tokens/{lasting['id']}")
    with_token(lab, lasting["token"]).refused(401, "GET", "/me")


def test_no_secret_is_stored_or_logged(lab, root, caplog):
    caplog.set_level("INFO")
    invitation = root.ok("POST", "/invitations", {})
    browser = lab.stranger()
    browser.ok("POST", "/auth/join", {"code": invitation["code"], "name": "ada", "password": PASSWORD})
    token = browser.ok("POST", "/tokens", {"name": "script"})["token"]
    browser.post("/auth/login", json={"name": PASSWORD, "password": "typed in the wrong box"})
    with lab.lab.context.db.read() as tx:
        stored = str(
            [list(row) for table in Row.metadata.sorted_tables for row in tx.execute(table.select())]
        )
    assert "$argon2id$" in stored
    for secret in (PASSWORD, token, invitation["code"], browser.cookies["implantlab"]):
        assert secret not in stored + caplog.text


@pytest.mark.once
def test_another_site_cannot_use_a_visitors_cookie(lab):
    lab.person("ada", password=PASSWORD)
    browser = signed_in(lab, "ada")
    for headers in ({"Origin": "http://127.0.0.1:1"}, {"Origin": "null"}, {"Sec-Fetch-Site": "cross-site"}):
        assert browser.post("/rigs/pattern/lease", headers=headers).status_code == 403
    assert browser.post("/rigs/pattern/lease", headers={"Origin": lab.url}).status_code == 201

    cookie = {"Cookie": f"implantlab={browser.cookies['implantlab']}"}
    with pytest.raises(InvalidStatus, match="403"):
        browser.socket("pattern", additional_headers=cookie, origin="http://127.0.0.1:1")
    with browser.socket("pattern", additional_headers=cookie, origin=lab.url) as socket:
        assert "description" in socket.recv(10)


@pytest.mark.once
def test_the_lab_answers_only_to_its_own_names(make_lab):
    browser = make_lab(public_url="https://lab.example").stranger()
    for host, status in {
        "localhost:1": 200,
        "[::1]": 200,
        "lab.example": 200,
        "other.example": 400,
        "[": 400,
    }.items():
        assert browser.get("/health", headers={"Host": host}).status_code == status, host


def test_the_audit_log_says_who_did_what(ada, root):
    ada.take("pattern", potential={"channels": 3})
    root.ok("POST", "/rigs/pattern/evict")
    entries = root.ok("GET", "/audit", target="pattern")["items"]
    assert [(entry["user"], entry["action"], entry["detail"]) for entry in entries] == [
        ("root", "lease.end", {"holder": "ada", "why": "evicted"}),
        ("ada", "rig.settings", {"changes": {"potential.channels": 3}}),
        ("ada", "lease.take", {}),
    ]
    assert root.ok("GET", "/audit", user="ada", action="lease")["total"] == 1

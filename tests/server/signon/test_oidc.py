"""OpenID Connect against a stand-in that can misbehave. tests/browser/test_sign_in.py has a real provider."""

import re
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from joserfc import jwt
from joserfc.jwk import ECKey

from server.drivers import read_lab_file
from server.errors import Invalid, Unavailable
from server.signon.remote import Remote
from tests.labs import PASSWORD, ROOT, ThreadLab, until
from tests.server.signon.browsers import query_of, refusal
from tests.stand_in import FORGERIES, token


def someone(name, *groups):
    return {"sub": f"id-{name}", "preferred_username": name, "groups": list(groups or ["neuro"])}


@pytest.mark.parametrize("forgery", FORGERIES)
def test_a_bad_token_signs_nobody_in(outside, browser, forgery):
    outside.sign, words = FORGERIES[forgery]
    assert words in refusal((tab := browser()).sign_in(outside, **someone("eve")))
    assert tab.me() is None


def test_an_answer_counts_once_in_time_and_only_in_the_browser_that_asked(lab, outside, browser):
    tab, other = browser(), browser()
    back = tab.visit_provider(outside, **someone("once"))
    kept = dict(tab.cookies)
    assert "unknown" in refusal(tab.get(back.replace("state=", "state=x")))
    assert "unknown" in refusal(tab.get(back.partition("&state")[0]))
    assert "another browser" in refusal(other.get(back))
    other.cookies.update(kept)
    assert (tab.get(back).headers["location"], tab.me()) == ("/", ("once", "member"))
    assert "has been used" in refusal(other.get(back))

    stolen = query_of(tab.visit_provider(outside, **someone("once")))["code"]
    own = other.visit_provider(outside, **someone("eve"))
    assert "invalid_grant" in refusal(other.get(own.replace(query_of(own)["code"], stolen)), 503)
    assert "another issuer" in refusal(other.get(other.visit_provider(outside, **someone("eve")) + "&iss=x"))
    late = other.visit_provider(outside, **someone("eve"))
    lab.skip(901)
    assert "15 minutes old" in refusal(other.get(late))
    assert other.me() is None


def test_a_token_of_an_earlier_sign_in_is_refused(outside, browser):
    issued = []
    outside.sign = lambda claims: issued.append(token(claims)) or issued[0]
    assert browser().sign_in(outside, **someone("earlier")).status_code == 303
    assert "nonce" in refusal(browser().sign_in(outside, **someone("earlier")))


def test_of_one_answer_sent_many_times_at_once_only_one_reaches_the_provider(outside, browser):
    back = (first := browser()).visit_provider(outside, **someone("racing"))
    tabs = [browser() for _ in range(4)]
    for tab in tabs:
        tab.cookies.update(first.cookies)
    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(lambda tab: tab.get(back).status_code, tabs)) == [303, 400, 400, 400]
    assert outside.requests.count("/token") == 1


def test_a_matching_name_or_mail_address_opens_no_account(lab, outside, browser):
    lab.person("Root", "admin", PASSWORD)
    lab.person("root@example.org", "admin", PASSWORD)
    mail = {"email": "root@example.org", "email_verified": True}
    seen = []
    for subject, name in (
        ("a", "root"),
        ("b", "\uff32oot"),
        ("Root", None),
        ("a", "renamed"),
        ("c", "<b>\0 "),
    ):
        (tab := browser()).sign_in(outside, sub=subject, preferred_username=name, groups=["bme"], **mail)
        seen.append(tab.me())
    assert seen == [(name, "member") for name in ("root-2", "\uff32oot-3", "root-4", "root-2", "b")]
    assert browser().post("/auth/login", json={"name": "root-2", "password": ""}).status_code == 401


def test_groups_give_the_highest_role_and_take_it_away_again(lab, outside, browser):
    tab, admin = browser(), lab.person("admin", "admin")
    assert "none of the groups" in refusal(tab.sign_in(outside, **someone("gus", "staffers")), 403)
    assert "gus" not in admin.get("/users").text
    tab.sign_in(outside, **someone("gus", "guests", "staff"))
    assert tab.me() == ("gus", "admin")
    start = datetime.now(UTC) + timedelta(days=2)
    slot = {"start": start.isoformat(), "end": (start + timedelta(hours=1)).isoformat()}
    tab.ok("POST", "/bookings", {"rig": "fm", **slot})
    script = lab.person("gus")
    refusal(browser().sign_in(outside, **someone("gus", "alumni")), 403)
    assert (tab.me(), script.ok("GET", "/me")["role"]) == (None, "viewer")
    until(lambda: not admin.ok("GET", "/bookings"))

    outside.details = {"groups": "neuro"}
    tab.sign_in(outside, sub="id-gus")
    assert tab.me() == ("gus", "member")
    outside.details = {"groups": ["staff"], "sub": "someone else"}
    assert "another subject" in refusal(tab.sign_in(outside, sub="id-gus"))
    outside.details = {}
    assert "more groups" in refusal(tab.sign_in(outside, sub="id-gus", _claim_names={"groups": "src1"}), 503)
    admin.ok("PATCH", "/users/gus", {"disabled": True})
    assert "disabled" in refusal(browser().sign_in(outside, **someone("gus")), 403)


def test_someone_signed_in_can_connect_an_identity_which_a_reset_removes(lab, outside, browser):
    def connect(tab, name):
        outside.person = someone(name, "staff")
        return outside.callback(query_of(tab.ok("POST", "/me/identities")["url"]))

    script = lab.person("cleo", "member", PASSWORD)
    script.refused(403, "POST", "/me/identities")
    tab = browser().with_password("cleo")
    back = connect(tab, "c.k")
    tab.ok("POST", "/auth/logout")
    assert "signed out" in refusal(tab.get(back), 403)

    tab.with_password("cleo")
    (made := browser()).sign_in(outside, **someone("taken"))
    assert "another account" in refusal(tab.get(connect(tab, "taken")), 409)
    (own,) = made.ok("GET", "/me/identities")["identities"]
    made.refused(409, "DELETE", f"/me/identities/{own['id']}")
    tab.refused(404, "DELETE", f"/me/identities/{own['id']}")

    assert tab.get(connect(tab, "c.k")).headers["location"] == "/#/account"
    (fresh := browser()).sign_in(outside, **someone("c.k", "staff"))
    assert fresh.me() == ("cleo", "member")
    code = lab.person("admin", "admin").ok("POST", "/users/cleo/reset")["code"]
    tab.ok("POST", "/auth/join", {"code": code, "password": PASSWORD})
    assert (fresh.me(), tab.ok("GET", "/me/identities")["identities"]) == (None, [])


def test_a_new_key_is_fetched_and_a_withdrawn_one_stops_counting(lab, outside, browser):
    browser().sign_in(outside, **someone("kay"))
    outside.keys, outside.sign = ["second"], lambda claims: token(claims, "second", kid="second")
    lab.skip(6)
    assert browser().sign_in(outside, **someone("kay")).status_code == 303
    outside.sign = token
    assert "signature" in refusal(browser().sign_in(outside, **someone("kay")))
    lab.skip(6)


@pytest.mark.parametrize("failing", ["cut", 502, 200])
def test_while_the_provider_is_down_the_lab_says_so_and_passwords_work(lab, outside, browser, failing):
    lab.person("pat", "member", PASSWORD)
    back = (tab := browser()).visit_provider(outside, **someone("dan"))
    outside.failing = failing
    assert "Campus" in refusal(tab.get(back), 503)
    lab.skip(31)
    page = tab.get("/auth/oidc/login", headers={"Accept": "text/html"})
    assert (page.status_code, "Campus" in page.text, "password" in page.text) == (503, True, True)
    assert tab.ok("GET", "/auth/methods")["oidc"]["name"] == "Campus"
    assert tab.with_password("pat").me() == ("pat", "member")


def test_what_a_provider_says_stays_text(outside, browser):
    back = (tab := browser()).visit_provider(outside, **someone("eve"))
    page = tab.get(f"{back}&error=access_denied&error_description=<script>", headers={"Accept": "text/html"})
    assert (page.status_code, "&lt;script&gt;" in page.text, "<script" in page.text) == (400, True, False)


def test_a_lab_starts_without_its_provider_and_finishes_a_sign_in_after_a_restart(outside, browser, tmp_path):
    outside.failing = "cut"
    with ThreadLab(tmp_path, outside.oidc_table()) as lab:
        outside.failing, outside.now, tab = None, lab.now, browser(lab.url)
        back = tab.visit_provider(outside, **someone("val", "staff"))
        lab.restart()
        tab.get(back)
        assert tab.me() == ("val", "viewer")
        lab.person("root", "admin").ok("PATCH", "/users/val", {"role": "member"})
        tab.sign_in(outside, **someone("val"))
        assert tab.me() == ("val", "member")
        assert "no [[lti]]" in refusal(tab.get("/auth/lti/keys"), 409)


@pytest.mark.parametrize("url", ["http://id.example.org/keys", "http://127.0.0.1/keys", "file:///keys", None])
def test_a_provider_elsewhere_can_name_only_https_addresses(url):
    with pytest.raises(Unavailable, match="no https"):
        Remote("Campus", "https://id.example.org", None, float).checked_url(url)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ('issuer = "http://id.example.org"', "oidc.issuer.*https://"),
        ('issuer = "https://id.example.org"\nroles = {owner = ["x"]}', "oidc.roles"),
    ],
)
def test_a_faulty_table_is_refused_by_its_key(tmp_path, lines, words):
    (tmp_path / "lab.toml").write_text(f'[oidc]\nclient_id = "lab"\nclient_secret = "s3cret"\n{lines}')
    with pytest.raises(Invalid, match=words) as refused:
        read_lab_file(tmp_path / "lab.toml")
    assert "s3cret" not in str(refused.value)


def test_the_tables_in_the_manual_are_valid_and_every_key_is_explained(tmp_path):
    page = (ROOT / "docs" / "sign-in.md").read_text(encoding="utf-8")
    (tmp_path / "lab.toml").write_text("".join(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)))
    read = read_lab_file(tmp_path / "lab.toml")
    keys = [key for options in (read.oidc, *read.lti) for key in type(options).model_fields]
    assert [key for key in keys if f"`{key}`" not in page and f"\n{key} =" not in page] == []


def test_groups_can_lie_in_a_nested_claim_and_others_can_get_a_default(outside, browser, tmp_path):
    more = 'groups_claim = "realm.roles"\nroles.admin = ["staff"]\ndefault_role = "member"'
    with ThreadLab(tmp_path, outside.oidc_table(more)) as lab:
        outside.now, tab, setup_code = lab.now, browser(lab.url), lab.lab.accounts.setup_code()
        for claims, role in (({"realm": {"roles": ["staff"]}}, "admin"), ({"realm": "staff"}, "member")):
            tab.sign_in(outside, sub="1", name="Ned", **claims)
            assert tab.me() == ("Ned", role)
        # The lab has lost its only admin, and the link from its first start must not come back to life.
        refusal(tab.post("/auth/join", json={"code": setup_code, "name": "x", "password": PASSWORD}), 403)
        outside.details = {"realm": {"roles": ["staff"]}}
        tab.sign_in(outside, sub="1", name="Ned", realm={"name": "campus"})
        assert tab.me() == ("Ned", "admin")


def test_groups_can_be_the_keys_of_an_object_and_the_audience_a_list(outside, browser):
    claims = {"groups": {"neuro": {"1": "staff"}}, "aud": ["project", "lab"], "azp": "lab"}
    (tab := browser()).sign_in(outside, **someone("zita") | claims)
    assert tab.me() == ("zita", "member")


def test_userinfo_may_fail_if_only_a_name_is_lacking_and_else_demotes_nobody(outside, browser):
    outside.details, tab = None, browser()
    tab.sign_in(outside, sub="nameless", groups=["neuro"])
    assert tab.me() == ("user", "member")
    assert "401" in refusal(browser().sign_in(outside, sub="nameless"), 503)
    assert tab.me() == ("user", "member")


def test_a_token_can_be_signed_with_an_elliptic_curve(lab, outside, browser, monkeypatch):
    curve, answer = ECKey.generate_key("P-256"), outside.answer
    keys = (200, {"keys": [curve.as_dict(private=False)]})
    monkeypatch.setattr(outside, "answer", lambda at, *rest: keys if at == "/keys" else answer(at, *rest))
    outside.sign = lambda claims: jwt.encode({"alg": "ES256"}, claims, curve)
    lab.skip(6)
    assert browser().sign_in(outside, **someone("ellie")).status_code == 303
    lab.skip(6)

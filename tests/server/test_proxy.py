"""The nginx configuration of docs/proxy.md, as written there."""

import os
import re
import shutil
import ssl
import subprocess

import httpx
import pytest
from websockets.sync.client import connect

from implantlab import Client
from tests.labs import PASSWORD, ROOT, until
from tests.server.api.things import table
from tests.server.signon.browsers import Browser
from tests.services import answers, free_port, make_certificate
from tests.stand_in import INSTRUCTOR, StandIn

NGINX = shutil.which("nginx", path=f"{os.environ.get('PATH')}{os.pathsep}/usr/sbin")
pytestmark = pytest.mark.skipif(
    not (NGINX and shutil.which("openssl")), reason="nginx or openssl is not installed"
)


@pytest.fixture
def outside():
    with StandIn() as stand_in:
        yield stand_in


@pytest.fixture
def proxied(make_lab, tmp_path, outside):
    """The lab, its public URL and its certificate."""
    port, certificate = free_port(), make_certificate(tmp_path)
    lab = make_lab(outside.oidc_table() + outside.lti_table(), public_url=f"https://localhost:{port}")
    (site,) = re.findall(
        r"```nginx\n(.*?)```", (ROOT / "docs/proxy.md").read_text(encoding="utf-8"), re.DOTALL
    )
    here = {"443": f"127.0.0.1:{port}", "http://127.0.0.1:8000": lab.url, "/etc/ssl/lab": str(tmp_path)}
    site = re.sub("|".join(map(re.escape, here)), lambda found: here[found[0]], site)
    scratch = "".join(
        f"{use}_temp_path {use};" for use in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (tmp_path / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {} "
        f"http {{ access_log off; {scratch} {site} }}"
    )
    with subprocess.Popen([NGINX, "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]) as nginx:
        try:
            until(lambda: nginx.poll() is not None or answers(port))
            assert nginx.poll() is None
            yield lab, f"https://localhost:{port}", certificate
        finally:
            nginx.terminate()


def test_a_browser_signs_in_and_streams_through_the_proxy(proxied):
    lab, url, certificate = proxied
    lab.person("root", "admin", PASSWORD)
    tls = ssl.create_default_context(cafile=certificate)
    with httpx.Client(
        base_url=f"{url}/api/v1", verify=tls, headers={"Origin": url}, trust_env=False
    ) as browser:
        forged = {"X-Forwarded-For": "203.0.113.9"}
        response = browser.post("/auth/login", json={"name": "root", "password": PASSWORD}, headers=forged)
        assert "secure" in response.headers["set-cookie"].lower().split("; ")
        assert browser.get("/audit").json()["items"][0]["detail"] == {"address": "127.0.0.1"}
        assert browser.post("/invitations", json={}).json()["url"].startswith(f"{url}/#/join/")
        assert (
            browser.post("/invitations", json={}, headers={"Origin": "https://localhost:1"}).status_code
            == 403
        )
        cookie = {"Cookie": f"implantlab={browser.cookies['implantlab']}"}
    address = f"wss{url.removeprefix('https')}/api/v1/rigs/pattern/stream"
    with connect(address, ssl=tls, origin=url, additional_headers=cookie, proxy=None) as stream:
        assert "description" in stream.recv(10)


def test_a_script_records_uploads_and_exports_through_the_proxy(proxied, tmp_path):
    lab, url, certificate = proxied
    (tmp_path / "long.csv").write_bytes(table(seconds=400))
    with (
        Client(url, lab.person("ada").token, ca_file=certificate) as client,
        client.rig("pattern").lease() as rig,
    ):
        session = rig.record(0.2)
        assert next(rig.stream()).start > 0
        session.export(tmp_path / "out.csv")
        assert client.upload(tmp_path / "long.csv").info["duration_s"] == 400
    assert (tmp_path / "out.csv").read_text(encoding="utf-8-sig").count("\n") > 200


def test_people_sign_in_from_a_provider_and_a_platform_through_the_proxy(proxied, outside):
    _, outside.lab_url, _ = proxied
    with Browser(outside.lab_url, None, None) as browser:
        cookie = browser.get("/auth/oidc/login").headers["set-cookie"]
        assert (cookie.startswith("__Host-"), "secure" in cookie.lower().split("; ")) == (True, True)
        back = browser.visit_provider(outside, sub="1", name="Ada")
        assert back.startswith(f"{outside.lab_url}/api/v1/auth/oidc/callback?")
        assert "secure" in browser.get(back).headers["set-cookie"].lower().split("; ")
        assert browser.me() == ("Ada", "viewer")
        outside.member("Tom", INSTRUCTOR)
        browser.launch(outside, connect=False)
        assert browser.me() == ("Tom", "member")

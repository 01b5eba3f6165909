"""A stand-in for an OpenID provider and an LTI 1.3 platform, written from the specifications.

It is strict about what the lab sends, and can be told to misbehave. It signs and verifies with `cryptography`
alone, so that it shares no mistake with the lab's libraries.
"""

import base64
import hashlib
import hmac
import json
import secrets
import threading
import time
from datetime import datetime
from functools import cache
from html import escape
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

import httpx
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

LTI = "https://purl.imsglobal.org/spec/lti/claim/"
GRADES = "https://purl.imsglobal.org/spec/lti-ags/claim/endpoint"
SCORE = "https://purl.imsglobal.org/spec/lti-ags/scope/score"
ROLE = "http://purl.imsglobal.org/vocab/lis/v2/"
LEARNER, INSTRUCTOR = f"{ROLE}membership#Learner", f"{ROLE}membership#Instructor"
_SCHEME = (padding.PKCS1v15(), hashes.SHA256())


@cache
def key(name):
    return rsa.generate_private_key(65537, 2048)


def encode(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def decode(text):
    return base64.urlsafe_b64decode(text + "==")


def token(claims, signer="first", alg="RS256", kid="first"):
    parts = ({"alg": alg, "kid": kid, "typ": "JWT"}, {k: v for k, v in claims.items() if v is not None})
    signed = ".".join(encode(json.dumps(part).encode()) for part in parts)
    if alg == "HS256":
        public = key(signer).public_key()
        pem = public.public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
        return f"{signed}.{encode(hmac.digest(pem, signed.encode(), 'sha256'))}"
    return f"{signed}.{'' if alg == 'none' else encode(key(signer).sign(signed.encode(), *_SCHEME))}"


def _altered(claims):
    head, _, signature = token(claims).split(".")
    return f"{head}.{encode(json.dumps(claims | {'sub': 'another'}).encode())}.{signature}"


FORGERIES = {
    "nonce": (lambda c: token(c | {"nonce": "other"}), "nonce"),
    "no nonce": (lambda c: token(c | {"nonce": None}), "nonce"),
    "audience": (lambda c: token(c | {"aud": "other"}), "audience"),
    "audience, as authorised party": (lambda c: token(c | {"aud": "other", "azp": "lab"}), "audience"),
    "shared audience": (lambda c: token(c | {"aud": ["lab", "other"], "azp": "other"}), "audience"),
    "issuer": (lambda c: token(c | {"iss": c["iss"] + "/other"}), "issuer"),
    "issuers": (lambda c: token(c | {"iss": [c["iss"], "other"]}), "issuer"),
    "no subject": (lambda c: token(c | {"sub": None}), "subject"),
    "empty subject": (lambda c: token(c | {"sub": ""}), "subject"),
    "expired": (lambda c: token(c | {"exp": c["iat"] - 90, "iat": c["iat"] - 400}), "has expired"),
    "no expiry": (lambda c: token(c | {"exp": None}), "missing exp"),
    "from the future": (lambda c: token(c | {"iat": c["iat"] + 600}), "time of issue"),
    "another key": (lambda c: token(c, "second"), "signature"),
    "alg none": (lambda c: token(c, alg="none"), "signature"),
    "public key as secret": (lambda c: token(c, alg="HS256"), "signature"),
    "altered": (_altered, "signature"),
    "garbage": (lambda c: "a.b.c", "signature"),
    "empty": (lambda c: "", "missing"),
}
"""Each makes a bad token of good claims, and has the words that its refusal must hold."""


class StandIn:
    """`person` has the claims of whoever is signed in, and `sign` makes a token of claims.

    `details` are the claims that only userinfo gives, or None if it refuses.
    `failing` is a status with which to answer everything, or "cut" to hang up. `scores` is the gradebook.
    """

    def __init__(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.stand_in = self
        self.url = f"http://localhost:{self._server.server_port}"
        self.lab_url, self.now = None, time.time
        self.reset()

    def reset(self):
        self.person, self.details, self.sign, self.keys = {}, {}, token, ["first"]
        self.failing, self.refusing, self.scores, self.requests = None, (), {}, []
        self._codes, self._access, self._used = {}, set(), set()

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def oidc_table(self, more=""):
        return f'[oidc]\n{self._client()}client_secret = "s3cret"\nname = "Campus"\n{more}\n'

    def lti_table(self):
        urls = "".join(f'{name}_url = "{self.url}/{name}"\n' for name in ("auth", "token", "keys"))
        return f'[[lti]]\n{self._client()}name = "Moodle"\ndeployment_ids = ["7"]\n{urls}'

    def _client(self):
        return f'issuer = "{self.url}"\nclient_id = "lab"\n'

    def member(self, name, role=LEARNER, course="c1", link="l1", **claims):
        """Be this person, opening this link of this course."""
        column = {"scope": [SCORE], "lineitem": f"{self.url}/items/{course}-{link}?type_id=3"}
        self.person = {
            "sub": f"id-{name}",
            "name": name,
            f"{LTI}version": "1.3.0",
            f"{LTI}message_type": "LtiResourceLinkRequest",
            f"{LTI}deployment_id": "7",
            f"{LTI}target_link_uri": self.lab_url,
            f"{LTI}roles": [role] if isinstance(role, str) else role,
            f"{LTI}context": {"id": course, "title": f"Implants {course}"},
            f"{LTI}resource_link": {"id": link, "title": f"Week {link}"},
            GRADES: column,
        } | claims

    def initiation(self):
        hints = {"login_hint": self.person["sub"], "lti_message_hint": '{"launch": "a&b"}'}
        return {"iss": self.url, "client_id": "lab", "target_link_uri": self.lab_url, **hints}

    def launch_form(self, query):
        """The answer to an authentication request, which the browser posts to the lab."""
        fixed = {
            "scope": "openid",
            "response_type": "id_token",
            "response_mode": "form_post",
            "prompt": "none",
        }
        fixed |= {key: self.initiation()[key] for key in ("client_id", "login_hint", "lti_message_hint")}
        assert fixed.items() <= query.items()
        assert query["redirect_uri"] == f"{self.lab_url}/api/v1/auth/lti/launch"
        return {"state": query["state"], "id_token": self._id_token(query)}

    def callback(self, query):
        """Where the browser is sent once the person has signed in."""
        assert (query["client_id"], query["response_type"], query["code_challenge_method"]) == (
            "lab",
            "code",
            "S256",
        )
        self._codes[code := secrets.token_hex(8)] = (query, self._id_token(query))
        return f"{query['redirect_uri']}?{urlencode({'code': code, 'state': query['state']})}"

    def _id_token(self, query):
        now = int(self.now())
        claims = {"iss": self.url, "aud": "lab", "iat": now, "exp": now + 300, "nonce": query["nonce"]}
        return self.sign(claims | self.person)

    def answer(self, path, query, headers, body):
        if path == "/.well-known/openid-configuration":
            ends = {
                f"{name}_endpoint": f"{self.url}/{name}" for name in ("authorization", "token", "userinfo")
            }
            return 200, {"issuer": self.url, "jwks_uri": f"{self.url}/keys", **ends}
        if path == "/keys":
            moduli = {name: key(name).public_key().public_numbers().n.to_bytes(256) for name in self.keys}
            known = [{"kty": "RSA", "kid": name, "e": "AQAB", "n": encode(n)} for name, n in moduli.items()]
            return 200, {"keys": [{"kty": "unheard of"}, *known]}
        if path == "/userinfo" and self.details is None:
            return 401, {"error": "invalid_token"}
        if path == "/userinfo":
            return 200, {"sub": self.person["sub"]} | self.details
        if path == "/token":
            form = dict(parse_qsl(body))
            return self._redeem(form, headers) if "code" in form else self._grant(form)
        if path.endswith("/scores"):
            return self._score(path.split("/")[2], query, headers, json.loads(body))
        if path == "/auth":
            return 200, _form(query["redirect_uri"], self.launch_form(query))
        if path == "/activity":
            return 200, _form(f"{self.lab_url}/api/v1/auth/lti/login", self.initiation())
        return (
            (200, '<iframe src="/activity" width="900" height="600"></iframe>')
            if path == "/framed"
            else (204, "")
        )

    def _redeem(self, form, headers):
        query, id_token = self._codes.pop(form["code"], ({}, None))
        challenge = encode(hashlib.sha256(form["code_verifier"].encode()).digest())
        if headers["Authorization"] != f"Basic {base64.b64encode(b'lab:s3cret').decode()}":
            return 401, {"error": "invalid_client"}
        if (query.get("code_challenge"), query.get("redirect_uri")) != (challenge, form["redirect_uri"]):
            return 400, {"error": "invalid_grant"}
        return 200, {"access_token": "access", "token_type": "Bearer", "id_token": id_token}

    def _grant(self, form):
        assert (form["grant_type"], form["scope"]) == ("client_credentials", SCORE)
        assert form["client_assertion_type"] == "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
        signed, _, signature = form["client_assertion"].rpartition(".")
        header, claims = (json.loads(decode(part)) for part in signed.split("."))
        listed = httpx.get(f"{self.lab_url}/api/v1/auth/lti/keys", trust_env=False, verify=False).json()[
            "keys"
        ]
        (found,) = [each for each in listed if each["kid"] == header["kid"]]
        assert (found["alg"], found["use"], "d" in found) == ("RS256", "sig", False)
        public = rsa.RSAPublicNumbers(*(int.from_bytes(decode(found[name])) for name in "en")).public_key()
        public.verify(decode(signature), signed.encode(), *_SCHEME)
        assert (claims["iss"], claims["sub"], claims["aud"]) == ("lab", "lab", f"{self.url}/token")
        assert claims["iat"] <= self.now() < claims["exp"]
        assert claims["jti"] not in self._used
        self._used.add(claims["jti"])
        self._access.add(access := secrets.token_hex(8))
        return 200, {"access_token": access, "token_type": "Bearer", "expires_in": 3600, "scope": SCORE}

    def revoke_access(self):
        self._access.clear()

    def _score(self, item, query, headers, score):
        if headers["Authorization"].removeprefix("Bearer ") not in self._access:
            return 401, {"error": "invalid_token"}
        assert (query, headers["Content-Type"]) == ({"type_id": "3"}, "application/vnd.ims.lis.v1.score+json")
        if score["userId"] in self.refusing:
            return 422, {"errors": {"type": "unprocessable_entity", "message": "User not found in course"}}
        before = self.scores.get((item, score["userId"]))
        # Moodle compares whole seconds.
        seconds = [
            int(datetime.fromisoformat(each["timestamp"]).timestamp()) for each in (before or score, score)
        ]
        if before and seconds[1] <= seconds[0]:
            return 409, {"reason": "earlier timestamp"}
        self.scores[item, score["userId"]] = score
        return 204, ""


def _form(action, fields):
    inputs = "".join(f'<input type="hidden" name="{name}" value="{escape(fields[name])}">' for name in fields)
    return f'<form method="post" action="{action}">{inputs}</form><script>document.forms[0].submit()</script>'


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        stand_in, url = self.server.stand_in, urlsplit(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
        stand_in.requests.append(url.path)
        if stand_in.failing == "cut":
            return
        if stand_in.failing:
            status, content = stand_in.failing, "<h1>Down for maintenance</h1>"
        else:
            status, content = stand_in.answer(url.path, dict(parse_qsl(url.query)), self.headers, body)
        self.send_response(status)
        self.send_header("Content-Type", "text/html" if isinstance(content, str) else "application/json")
        self.end_headers()
        self.wfile.write((content if isinstance(content, str) else json.dumps(content)).encode())

    do_POST = do_GET

    def log_message(self, *_):
        pass

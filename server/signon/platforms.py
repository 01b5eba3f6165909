"""The course platforms of `lab.toml`, and the key with which the lab proves itself to them."""

import json
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from authlib.oauth2.auth import ClientAuth
from authlib.oauth2.rfc6749.parameters import prepare_token_request
from authlib.oauth2.rfc7523 import PrivateKeyJWT
from joserfc.jwk import RSAKey

from server.context import Context
from server.db.models import SigningKey
from server.errors import BadRequest, Invalid, Unavailable
from server.sign_in_options import LtiOptions
from server.signon.identities import plain
from server.signon.remote import FORM, Refused, Remote

SCORE_SCOPE = "https://purl.imsglobal.org/spec/lti-ags/scope/score"
_SCORE_TYPE = "application/vnd.ims.lis.v1.score+json"
_ASSERTION_S = 300


class Platform:
    def __init__(self, context: Context, options: LtiOptions, platforms: "Platforms") -> None:
        self._context, self._platforms, self.options = context, platforms, options
        self.remote = Remote(options.name, options.issuer, options.ca_file, context.clock)
        self._access: tuple[float, str] | None = None

    def post_score(self, line_item: str, score: dict[str, Any]) -> None:
        path, mark, query = line_item.partition("?")
        url, headers = (
            f"{path.rstrip('/')}/scores{mark}{query}",
            {"Content-Type": _SCORE_TYPE, "Accept": "*/*"},
        )
        for last_try in (False, True):
            headers["Authorization"] = f"Bearer {self._access_token()}"
            try:
                self.remote.send("POST", url, headers, json.dumps(score))
                return
            except Refused as refusal:
                if last_try or refusal.answer_status != 401:
                    raise
                self._access = None  # The platform has ended it early.

    def _access_token(self) -> str:
        now, options, key = self._context.clock(), self.options, self._platforms.key
        if self._access is None or self._access[0] <= now:
            signer = PrivateKeyJWT(
                options.token_audience or options.token_url,
                claims={"iat": int(now), "exp": int(now) + _ASSERTION_S},
                headers={"kid": key.kid},
            )
            body = prepare_token_request("client_credentials", scope=SCORE_SCOPE)
            request = ClientAuth(options.client_id, key, signer).prepare(
                "POST", options.token_url, FORM, body
            )
            try:
                granted = self.remote.json("POST", *request)
            except Refused as refusal:
                raise Unavailable(f"The lab was given no access. {refusal}") from None
            life_s = granted.get("expires_in")
            life_s = min(life_s, 3600) if isinstance(life_s, int | float) else 120
            self._access = (now + life_s - 60, plain(granted.get("access_token"), 100_000))
        return self._access[1]


class Platforms:
    def __init__(self, context: Context, options: Sequence[LtiOptions]) -> None:
        self._context = context
        self._all = {(each.issuer, each.client_id): Platform(context, each, self) for each in options}
        if len(self._all) < len(options):
            raise Invalid(
                "Two [[lti]] tables have one issuer and client_id. List both deployment_ids in one."
            )

    def get(self, issuer: str, client_id: str | None) -> Platform:
        """A platform may leave out `client_id`, which does if its issuer has only one."""
        found = [each for key, each in self._all.items() if key[0] == issuer and client_id in (None, key[1])]
        if len(found) != 1:
            raise BadRequest(
                f"The lab knows no single platform with the issuer {plain(issuer)!r} and the client id "
                f"{plain(client_id)!r}. An admin can add it to lab.toml as an [[lti]] table."
            )
        return found[0]

    @cached_property
    def key(self) -> RSAKey:
        """It is made on first use, and kept in the database so that every server signs with the same."""
        with self._context.db.read() as tx:
            stored = tx.get(SigningKey, "lti")
        if stored is None:
            pem = RSAKey.generate_key(2048).as_pem(private=True).decode()
            with self._context.db.write() as tx:
                if (stored := tx.get(SigningKey, "lti")) is None:
                    tx.add(stored := SigningKey(id="lti", pem=pem))
        key = RSAKey.import_key(stored.pem, {"alg": "RS256", "use": "sig"})
        key.ensure_kid()
        return key

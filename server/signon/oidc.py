"""Signing in with OpenID Connect: the authorization code flow, with PKCE."""

import secrets
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from authlib.oauth2.auth import ClientAuth
from authlib.oauth2.rfc6749.parameters import prepare_grant_uri, prepare_token_request
from authlib.oauth2.rfc7636 import create_s256_code_challenge

from server.context import Context
from server.errors import BadRequest, Forbidden, Unavailable
from server.sign_in_options import OidcOptions, Role
from server.signon.attempts import Attempts, Departure
from server.signon.identities import Identities, Outsider, label_in, plain
from server.signon.remote import FORM, Remote

_METADATA_KEPT_S = 30
"""It is brief, so that a provider that is down is noticed before the browser is sent there."""
_HIGHEST_FIRST: tuple[Role, ...] = ("admin", "member", "viewer")
_NAMES = ("preferred_username", "name", "email")


class OpenIdConnect:
    def __init__(
        self, context: Context, options: OidcOptions, attempts: Attempts, identities: Identities
    ) -> None:
        self._context, self._options = context, options
        self._attempts, self._identities = attempts, identities
        self._remote = Remote(options.name, options.issuer, options.ca_file, context.clock)
        self._metadata: tuple[float, dict[str, Any]] | None = None
        self.name = options.name

    def begin(self, redirect_uri: str, address: str, *, connect_token_id: str | None = None) -> Departure:
        """With `connect_token_id`, the identity is for the account of that sign-in."""
        self._attempts.admit(address)
        endpoint = self._remote.checked_url(self._discover().get("authorization_endpoint"))
        verifier = secrets.token_urlsafe(48)
        state, nonce, secret = self._attempts.begin(
            "oidc", verifier=verifier, redirect_uri=redirect_uri, token_id=connect_token_id
        )
        url = prepare_grant_uri(
            endpoint,
            self._options.client_id,
            "code",
            redirect_uri,
            list(dict.fromkeys(("openid", *self._options.scopes))),
            state,
            nonce=nonce,
            code_challenge=create_s256_code_challenge(verifier),
            code_challenge_method="S256",
            # On a shared computer, someone else may still be signed in at the provider.
            prompt="login" if connect_token_id else None,
        )
        return Departure(url, state, secret)

    def finish(self, answer: Mapping[str, str], secret: str, address: str) -> str | None:
        """The secret of the new sign-in, or None if an identity was connected to an account."""
        with self._context.db.read() as tx:  # A guess must not cost a turn at writing.
            self._attempts.find_own(tx, "oidc", answer.get("state", ""), secret)
        with self._context.db.write() as tx:
            tx.delete(attempt := self._attempts.find_own(tx, "oidc", answer["state"], secret))
        claims = self._claims(answer, attempt.details)
        who = Outsider("oidc", self._options.issuer, claims["sub"], label_in(claims, *_NAMES))
        if token_id := attempt.details["token_id"]:
            with self._context.db.write() as tx:
                self._identities.connect(tx, who, token_id)
            return None
        return self._sign_in(who, claims, address)

    def _sign_in(self, who: Outsider, claims: Mapping[str, Any], address: str) -> str:
        identities = self._identities
        with self._context.db.write() as tx:
            identity = identities.find(tx, who)
            # An account that was here before its identity keeps the role that an admin gave it.
            if identity is not None and not (identity.made_account and self._options.roles):
                return identities.sign_in(tx, identity, address)
            if (role := self._role(claims)) is not None:
                identity = identity or identities.make_account(tx, who, role)
                identities.set_role(tx, identity, role)
                return identities.sign_in(tx, identity, address)
            if identity is not None:
                identities.shut_out(tx, identity)
        raise Forbidden(
            f"You are in none of the groups at {self.name} that this lab admits. Ask an admin which to join."
        )

    def _role(self, claims: Mapping[str, Any]) -> Role | None:
        options = self._options
        if not options.roles:
            return options.default_role or "viewer"
        groups = self._groups(claims)
        if groups is None and options.groups_claim in (claims.get("_claim_names") or ()):
            raise Unavailable(
                f"You are in more groups than {self.name} will list. "
                "Its admins can have it send only the groups that are assigned to the lab."
            )
        groups = groups or []
        given = (
            role for role in _HIGHEST_FIRST if any(each in groups for each in options.roles.get(role, ()))
        )
        return next(given, options.default_role)

    def _claims(self, answer: Mapping[str, str], attempt: Mapping[str, Any]) -> dict[str, Any]:
        if answer.get("iss", self._options.issuer) != self._options.issuer:
            raise BadRequest(f"The answer names another issuer than {self.name}. Start again.")
        if "error" in answer or not answer.get("code"):
            cause = plain(answer.get("error_description") or answer.get("error")) or "it sent no code"
            raise BadRequest(f"You were not signed in at {self.name}: {cause}. Start again.")
        metadata = self._discover()
        tokens = self._redeem(metadata, answer["code"], attempt)
        access_token = plain(tokens.get("access_token"), 100_000)
        claims = self._remote.verify(
            tokens.get("id_token"),
            keys_url=metadata.get("jwks_uri"),
            client_id=self._options.client_id,
            nonce=attempt["nonce"],
            access_token=access_token,
        )
        lacks_groups = bool(self._options.roles) and self._groups(claims) is None
        lacking = lacks_groups or not label_in(claims, *_NAMES)
        if not (lacking and access_token and metadata.get("userinfo_endpoint")):
            return claims
        try:
            more = self._remote.json(
                "GET", metadata["userinfo_endpoint"], {"Authorization": f"Bearer {access_token}"}
            )
        except Unavailable:
            if lacks_groups:
                raise
            return claims  # A name is only a label, and not worth a refusal.
        if more.get("sub") != claims["sub"]:
            raise BadRequest(f"The details from {self.name} are of another subject than its token.")
        merged = more | claims
        if lacks_groups:  # The token may have the outer part of a nested claim, which would hide them.
            merged[self._options.groups_claim] = self._groups(more)
        return merged

    def _groups(self, claims: Mapping[str, Any]) -> list[Any] | None:
        """None if the claim is absent. Some providers give an object whose keys are the groups."""
        name = self._options.groups_claim
        found: Any = claims
        for key in [name] if name in claims else name.split("."):
            found = found.get(key) if isinstance(found, Mapping) else None
        return None if found is None else list(found) if isinstance(found, list | dict) else [found]

    def _redeem(self, metadata: Mapping[str, Any], code: str, attempt: Mapping[str, Any]) -> dict[str, Any]:
        body = prepare_token_request(
            "authorization_code",
            redirect_uri=attempt["redirect_uri"],
            code=code,
            code_verifier=attempt["verifier"],
        )
        client = (self._options.client_id, self._options.client_secret)
        if "client_secret_basic" in (
            metadata.get("token_endpoint_auth_methods_supported") or ["client_secret_basic"]
        ):
            # RFC 6749 has both percent-encoded first, which Authlib leaves out.
            auth = ClientAuth(*(quote(each, safe="") for each in client), "client_secret_basic")
        else:
            auth = ClientAuth(*client, "client_secret_post")
        return self._remote.json(
            "POST", *auth.prepare("POST", metadata.get("token_endpoint"), dict(FORM), body)
        )

    def _discover(self) -> dict[str, Any]:
        if self._metadata is None or not 0 <= self._context.clock() - self._metadata[0] <= _METADATA_KEPT_S:
            issuer = self._options.issuer
            found = self._remote.json("GET", f"{issuer.rstrip('/')}/.well-known/openid-configuration")
            if found.get("issuer") != issuer:
                raise Unavailable(
                    f"oidc.issuer in lab.toml is {issuer!r}, and the provider calls itself "
                    f"{plain(found.get('issuer'))!r}. An admin must make them the same."
                )
            self._metadata = (self._context.clock(), found)
        return self._metadata[1]

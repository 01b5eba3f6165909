"""The `[oidc]` and `[[lti]]` tables of `lab.toml`."""

import ipaddress
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from implantlab.settings import Settings

Role = Literal["viewer", "member", "admin"]


def is_loopback(url: str) -> bool:
    try:
        host = urlsplit(url).hostname or ""
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def is_https(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme == "https" and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def _secure(url: str) -> str:
    if not (is_https(url) or (url.startswith("http://") and is_loopback(url))):
        raise ValueError("it should be a URL that begins with https://")
    return url


Url = Annotated[str, AfterValidator(_secure)]
Filled = Annotated[str, Field(min_length=1)]


class OidcOptions(Settings):
    issuer: Url
    client_id: Filled
    client_secret: Filled = Field(repr=False)
    name: Filled = Field("single sign-on", max_length=60)
    """The sign-in page says "Sign in with" this."""
    scopes: tuple[Filled, ...] = ("profile", "email")
    groups_claim: Filled = "groups"
    roles: dict[Role, tuple[Filled, ...]] = Field(default_factory=dict)
    """The groups that give each role."""
    default_role: Role | None = None
    ca_file: Path | None = None


class LtiOptions(Settings):
    issuer: Url
    client_id: Filled
    deployment_ids: tuple[Filled, ...] = Field(min_length=1)
    auth_url: Url
    token_url: Url
    keys_url: Url
    name: Filled = Field("the course platform", max_length=60)
    token_audience: Filled | None = None
    """For a platform that wants another audience than `token_url` in the lab's signed requests."""
    ca_file: Path | None = None

"""Requests to a provider or a platform, and the checks on the tokens that it signs."""

import json
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx
from authlib.oidc.core import CodeIDToken
from joserfc import jwk, jws
from joserfc.errors import ClaimError, ExpiredTokenError, JoseError

from implantlab.system import tls_context
from server.errors import BadRequest, Invalid, Unavailable
from server.sign_in_options import is_https, is_loopback

TIMEOUT_S = 10.0
LEEWAY_S = 60
FORM = {"Content-Type": "application/x-www-form-urlencoded"}
_MAX_BYTES = 1_000_000
_MAX_TOKEN_CHARACTERS = 100_000
_AT_ONCE = 48
"""Each request holds one of the server's threads, and a provider that hangs must not take them all."""
_KEYS_KEPT_S = 600
_KEYS_ASKED_S = 5
# With "none" anyone could sign, and with HS256 anyone who has the public key.
_ALGORITHMS = [f"{family}{bits}" for family in ("RS", "PS", "ES") for bits in (256, 384, 512)]
_CLAIMS = {"iss": "issuer", "aud": "audience", "azp": "audience", "sub": "subject", "iat": "time of issue"}


class Refused(Unavailable):
    """The other side answered, with an error."""

    def __init__(self, detail: str, answer_status: int) -> None:
        super().__init__(detail)
        self.answer_status = answer_status


class Remote:
    """`name` is what people call it. `clock` gives seconds since 1970."""

    def __init__(self, name: str, issuer: str, ca_file: Path | None, clock: Callable[[], float]) -> None:
        self.name, self._issuer, self._clock = name, issuer, clock
        try:
            self._tls = tls_context(ca_file)
        except OSError as error:
            raise Invalid(f"The ca_file of {name}, {ca_file}, cannot be read: {error.strerror}.") from None
        self._room = threading.BoundedSemaphore(_AT_ONCE)
        self._keys: tuple[float, list[Any]] | None = None

    def checked_url(self, url: Any) -> str:
        """Only a provider that is itself on this machine may name a plain or a local address."""
        if isinstance(url, str) and (
            (is_loopback(self._issuer) and url.startswith(("http://", "https://")))
            if is_loopback(url)
            else is_https(url)
        ):
            return url
        raise Unavailable(
            f"The address {str(url)[:200]!r} of {self.name} is no https:// URL. Tell its admins."
        )

    def send(self, method: str, url: Any, headers: Mapping[str, str] | None = None, body: str = "") -> bytes:
        url = self.checked_url(url)
        if not self._room.acquire(blocking=False):
            raise Unavailable(f"Too many requests are waiting for {self.name}. Try again in a moment.")
        try:
            status, content = self._exchange(
                method, url, {"Accept": "application/json", **(headers or {})}, body
            )
        except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
            cause = str(error) or type(error).__name__
            raise Unavailable(f"The lab cannot reach {self.name} ({cause[:200]}).") from None
        finally:
            self._room.release()
        if not httpx.codes.is_success(status):
            raise Refused(f"The answer from {self.name} has status {status}{_reason(content)}.", status)
        return content

    def json(
        self, method: str, url: Any, headers: Mapping[str, str] | None = None, body: str = ""
    ) -> dict[str, Any]:
        if (found := _object(self.send(method, url, headers, body))) is None:
            raise Unavailable(
                f"The answer from {self.name} is no JSON object. Check its addresses in lab.toml."
            )
        return found

    def verify(
        self, token: Any, *, keys_url: Any, client_id: str, nonce: str, access_token: str | None = None
    ) -> dict[str, Any]:
        """The claims of an ID token that the issuer signed for this client and this attempt, and just now."""
        header, claims = self._signed(token, keys_url)
        expected = {
            "iss": {"essential": True, "value": self._issuer},
            "aud": {"essential": True, "value": client_id},
            "sub": {"essential": True, "validate": lambda _, sub: _is_subject(sub)},
            **{name: {"essential": True} for name in ("exp", "iat")},
        }
        params = {"nonce": nonce, "client_id": client_id, "access_token": access_token}
        try:
            CodeIDToken(claims, header, expected, params).validate(now=int(self._clock()), leeway=LEEWAY_S)
        except ExpiredTokenError:
            raise self._bad("has expired. If it is fresh, the lab's clock or its sender's is wrong") from None
        except ClaimError as error:
            raise self._bad(f"has a wrong or missing {_CLAIMS.get(error.claim, error.claim)}") from None
        except (JoseError, TypeError, ValueError, AttributeError):
            raise self._bad("has claims of the wrong form") from None
        if claims["iss"] != self._issuer:  # The library also takes a list that holds it.
            raise self._bad("has a wrong or missing issuer")
        return claims

    def _signed(self, token: Any, keys_url: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        if not isinstance(token, str) or not 0 < len(token) <= _MAX_TOKEN_CHARACTERS:
            raise self._bad("is missing or too long")
        registry = jws.JWSRegistry(algorithms=_ALGORITHMS, strict_check_header=False)
        # The second round is for a key that has just been replaced.
        for oldest_s in (_KEYS_KEPT_S, _KEYS_ASKED_S):
            for key in self._current_keys(keys_url, oldest_s):
                with suppress(JoseError, ValueError, TypeError, KeyError, AttributeError, RecursionError):
                    signed = jws.deserialize_compact(token, key, registry=registry)
                    if (claims := _object(signed.payload)) is not None:
                        return dict(signed.protected), claims
        raise self._bad("has no valid signature")

    def _current_keys(self, url: Any, oldest_s: float) -> list[Any]:
        if self._keys is None or not 0 <= self._clock() - self._keys[0] <= oldest_s:
            listed, keys = self.json("GET", url).get("keys"), []
            for each in listed[:50] if isinstance(listed, list) else ():
                with suppress(
                    JoseError, ValueError, TypeError, KeyError
                ):  # It may be of a kind unknown here.
                    keys.append(jwk.import_key(each))
            self._keys = (self._clock(), keys)
        return self._keys[1]

    def _exchange(self, method: str, url: str, headers: Mapping[str, str], body: str) -> tuple[int, bytes]:
        deadline, content = time.monotonic() + TIMEOUT_S, bytearray()
        with (
            httpx.Client(verify=self._tls, timeout=TIMEOUT_S, trust_env=not is_loopback(url)) as client,
            client.stream(method, url, headers=headers, content=body or None) as response,
        ):
            for piece in response.iter_bytes():
                content += piece
                if len(content) > _MAX_BYTES or time.monotonic() > deadline:
                    raise Unavailable(f"The answer from {self.name} is too long or too slow.")
        return response.status_code, bytes(content)

    def _bad(self, fault: str) -> BadRequest:
        return BadRequest(f"The token from {self.name} {fault}. Start again, and tell an admin if it recurs.")


def _is_subject(value: Any) -> bool:
    return isinstance(value, str) and 0 < len(value) <= 255 and value.isprintable()


def _object(content: bytes) -> dict[str, Any] | None:
    def refuse(constant: str) -> None:
        raise ValueError(constant)

    try:
        found = json.loads(content, parse_constant=refuse)
    except (ValueError, RecursionError):
        return None
    return found if isinstance(found, dict) else None


def _reason(content: bytes) -> str:
    """The explanation in a JSON error, where OAuth, Moodle or Canvas puts it."""
    found = _object(content) or {}
    nested = found.get("errors")
    found |= nested if isinstance(nested, dict) else {}
    words = [found[key] for key in ("error", "error_description", "reason", "message") if key in found]
    text = "".join(each for each in ": ".join(map(str, words))[:300] if each.isprintable())
    return f" ({text})" if text else ""

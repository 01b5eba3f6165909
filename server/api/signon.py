"""Signing in from outside. A browser is sent to most of these routes, so their refusals are pages."""

import hashlib
from collections.abc import Callable, Coroutine
from contextlib import suppress
from html import escape
from typing import Annotated, Any, Literal
from urllib.parse import parse_qsl, urlencode

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse
from fastapi.routing import APIRoute
from pydantic import Field

from server.api import PREFIX
from server.api.common import Body, Instant, Line, Reply, TheLab, Who, address_of, base_url, is_secure
from server.api.cookies import read_cookie, set_cookie
from server.errors import BadRequest, Forbidden, Problem, Unauthorized
from server.lab import Lab
from server.signon.attempts import LIFE_S, Departure

_MAX_FIELDS = 50
_FRAMED_POLICY = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors *"


def _page(title: str, text: str, link: str, status: int = 200) -> HTMLResponse:
    """A platform may show it in a frame, which is safe since it has no script and no form."""
    return HTMLResponse(
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<title>{escape(title)} · implantlab</title><link rel="stylesheet" href="/static/app.css">'
        '<link rel="icon" href="/static/icon.svg"><main class="entrance"><p class="brand">implantlab</p>'
        f'<div class="card stack"><h1>{escape(title)}</h1><p>{escape(text)}</p>{link}</div></main></html>',
        status,
        {"Content-Security-Policy": _FRAMED_POLICY},
    )


class _ShowingRefusals(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def showing(request: Request) -> Response:
            try:
                return await handle(request)
            except Problem as problem:
                if "text/html" not in request.headers.get("accept", ""):
                    raise
                back = '<a class="button" href="/" target="_top">Go to the lab</a>'
                back += (
                    '<p class="help">If you have a password for the lab, you can sign in with it there.</p>'
                )
                return _page("That sign-in did not work", str(problem), back, problem.status)

        return showing


router = APIRouter(tags=["account"], route_class=_ShowingRefusals)
_REDIRECT: dict[str, Any] = {"status_code": 303, "response_class": RedirectResponse}


class Provider(Reply):
    name: str
    url: str = Field(description="Where a browser goes to sign in.")


class SignInMethods(Reply):
    oidc: Provider | None


class Identity(Reply):
    id: str
    kind: Literal["oidc", "lti"]
    provider: str
    label: str = Field(description="What the provider calls you.")
    made_account: bool
    created_at: Instant


class Identities(Reply):
    has_password: bool
    identities: list[Identity]


class LaunchAnswers(Body):
    state: str = Field(max_length=200)
    connect: bool | None = Field(None, description="Whether to use the account that is signed in.")
    course: Line | None = Field(None, description='The id of a course that you teach, or "new".')


class TaughtCourse(Reply):
    id: str
    name: str


class LaunchOutcome(Reply):
    person: str
    course_name: str
    question: Literal["account", "course"] | None = Field(description="If there is one, send the answer.")
    courses: list[TaughtCourse]
    course_id: str | None
    exercise_id: str | None


async def _fields(request: Request) -> dict[str, str]:
    """Of the form, or of the query. Providers add fields of their own, so none is declared."""
    text = (await request.body()).decode(errors="replace") if request.method == "POST" else request.url.query
    try:
        return dict(parse_qsl(text, max_num_fields=_MAX_FIELDS))
    except ValueError:
        raise BadRequest(f"A sign-in has at most {_MAX_FIELDS} fields. Start again.") from None


Fields = Annotated[dict[str, str], Depends(_fields)]


def _url(request: Request, path: str) -> str:
    return f"{base_url(request)}{PREFIX}/auth/{path}"


def _cookie(request: Request, state: str) -> dict[str, Any]:
    """Each attempt has its own, so that two tabs can both sign in. With __Host-, no other host can set it."""
    secure, digest = is_secure(request), hashlib.sha256(state.encode(errors="replace")).hexdigest()
    key = f"{'__Host-' * secure}implantlab-attempt-{digest[:12]}"
    return {"key": key, "httponly": True, "samesite": "lax", "secure": secure}


def _depart(request: Request, departure: Departure, response: Response | None = None) -> Response:
    response = response or RedirectResponse(departure.url, 303)
    response.set_cookie(value=departure.secret, max_age=LIFE_S, **_cookie(request, departure.state))
    return response


def _arrive(request: Request, response: Response, lab: Lab, state: str, secret: str | None) -> None:
    response.delete_cookie(**_cookie(request, state))
    if secret is not None:
        set_cookie(request, response, lab.config, secret, secure=is_secure(request))


def _kept_secret(request: Request, state: str) -> str:
    return request.cookies.get(_cookie(request, state)["key"], "")


@router.get("/auth/methods")
def list_sign_in_methods(lab: TheLab, request: Request) -> SignInMethods:
    """Those that the lab has besides passwords. The provider is not asked."""
    provider = lab.signon.provider
    return SignInMethods(oidc=provider and Provider(name=provider.name, url=_url(request, "oidc/login")))


@router.get("/auth/oidc/login", **_REDIRECT)
def begin_oidc_sign_in(lab: TheLab, request: Request) -> Response:
    """Sends the browser to the OpenID Connect provider."""
    return _depart(request, lab.signon.oidc.begin(_url(request, "oidc/callback"), address_of(request)))


@router.get("/auth/oidc/callback", **_REDIRECT)
def finish_oidc_sign_in(answer: Fields, lab: TheLab, request: Request) -> Response:
    """The redirect URI to register with the provider."""
    state = answer.get("state", "")
    secret = lab.signon.oidc.finish(answer, _kept_secret(request, state), address_of(request))
    response = RedirectResponse("/#/account" if secret is None else "/", 303)
    _arrive(request, response, lab, state, secret)
    return response


@router.get("/auth/lti/keys")
def get_lti_keys(lab: TheLab) -> dict[str, Any]:
    """The lab's public keys, with which a course platform checks its requests."""
    return lab.signon.lti.public_keys()


@router.get("/auth/lti/login", name="begin_launch_by_link", **_REDIRECT)
@router.post("/auth/lti/login", **_REDIRECT)
def begin_launch(fields: Fields, lab: TheLab, request: Request) -> Response:
    """The login URL to register with a course platform."""
    launches = lab.signon.lti
    if request.headers.get("sec-fetch-dest") in ("iframe", "frame"):
        again = escape(f"{_url(request, 'lti/login')}?{urlencode(fields)}")
        link = f'<a class="button primary" href="{again}" target="_blank" rel="noopener">Open the lab</a>'
        return _page("The lab opens in a new tab", "It needs a window of its own to sign you in.", link)
    return _depart(request, launches.begin(fields, _url(request, "lti/launch"), address_of(request)))


@router.post("/auth/lti/launch", **_REDIRECT)
def receive_launch(fields: Fields, lab: TheLab) -> Response:
    """The redirect URI to register with a course platform. It sends the browser on to the dashboard."""
    lab.signon.lti.receive(fields)
    return RedirectResponse(f"/#/launch/{fields['state']}", 303)


@router.post("/auth/lti/finish")
def finish_launch(body: LaunchAnswers, lab: TheLab, request: Request, response: Response) -> LaunchOutcome:
    """Signs in the browser that began the launch, unless there is a question to answer first."""
    signed_in = None
    with suppress(Unauthorized):
        signed_in = lab.tokens.authenticate(read_cookie(request, lab.config) or "")
    outcome = lab.signon.lti.finish(
        body.state,
        _kept_secret(request, body.state),
        address_of(request),
        signed_in=signed_in,
        connect=body.connect,
        course=body.course,
    )
    if outcome.course_id is not None:
        _arrive(request, response, lab, body.state, outcome.secret)
        lab.signon.look_at(outcome.course_id)
    return LaunchOutcome.model_validate(outcome)


@router.get("/me/identities")
def list_identities(lab: TheLab, caller: Who) -> Identities:
    """The ways into your account."""
    identities = [
        Identity.model_validate(vars(row) | {"provider": lab.signon.names.get(row.issuer, row.issuer)})
        for row in lab.signon.identities.owned_by(caller)
    ]
    has_password = lab.accounts.get(caller.name).password_hash is not None
    return Identities(has_password=has_password, identities=identities)


@router.post("/me/identities")
def connect_identity(lab: TheLab, caller: Who, request: Request, response: Response) -> Provider:
    """Begins to connect your account to your identity at the provider. The browser then goes to `url`."""
    oidc = lab.signon.oidc
    if not caller.cookie:
        raise Forbidden("An API token cannot connect an identity. Use the dashboard's Account page.")
    departure = oidc.begin(
        _url(request, "oidc/callback"), address_of(request), connect_token_id=caller.token_id
    )
    _depart(request, departure, response)
    return Provider(name=oidc.name, url=departure.url)


@router.delete("/me/identities/{id}", status_code=204)
def disconnect_identity(id: str, lab: TheLab, caller: Who) -> None:
    lab.signon.identities.disconnect(caller, id)

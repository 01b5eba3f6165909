"""The built dashboard, the manual and the API's reference page, which load nothing from elsewhere."""

import mimetypes
from pathlib import Path

from fastapi import FastAPI, Request
from fastapi.responses import FileResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles

from server.api.common import TheLab
from server.api.cookies import read_cookie
from server.errors import Unavailable

STATIC = Path(__file__).parents[1] / "static"
# Swagger UI sets styles inline.
_DOCS_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'"
)
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


def _page(name: str, headers: dict[str, str] | None = None) -> FileResponse:
    if not (STATIC / name).is_file():
        what, target = ("manual", "manual") if name.startswith("manual/") else ("dashboard", "web")
        raise Unavailable(f"The {what} has not been built. In the checkout, run `make {target}`.")
    return FileResponse(STATIC / name, headers=headers)


def serve_pages(app: FastAPI) -> None:
    # Python takes its types from Windows' registry, where a program may have made scripts plain text.
    for suffix, media_type in _TYPES.items():
        mimetypes.add_type(media_type, suffix)

    @app.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
    def dashboard() -> FileResponse:
        return _page("index.html")

    @app.get("/signed-in", include_in_schema=False)
    async def has_cookie(request: Request, lab: TheLab) -> bool:
        """The page cannot read the cookie, and asking the API without one is an error in its console."""
        return bool(read_cookie(request, lab.config))

    @app.get("/docs", include_in_schema=False)
    def reference() -> FileResponse:
        return _page("docs.html", {"Content-Security-Policy": _DOCS_POLICY})

    @app.get("/manual", include_in_schema=False)
    def to_manual() -> RedirectResponse:
        return RedirectResponse("/manual/")

    @app.get("/manual/", include_in_schema=False)
    def manual() -> FileResponse:
        return _page("manual/index.html")

    app.mount("/manual", StaticFiles(directory=STATIC / "manual", html=True, check_dir=False))
    app.mount("/static", StaticFiles(directory=STATIC, check_dir=False))

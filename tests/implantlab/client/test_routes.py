"""The routes of the OpenAPI document, against those that the client's source calls."""

import ast
import re
from pathlib import Path

import implantlab.client
from server.api import PREFIX
from server.api.app import routed_app

LEFT_OUT = {
    "They sign a browser in or out, and a script has a token.": r"\w+ /(auth|me)/.*",
    "They draw a page of the dashboard, from what the client has by other routes.": (
        r"GET /(bookings/under-way|detections/{}/picture|files/{}/envelope|rigs/{}/schema"
        r"|protocols/(schema|examples))"
    ),
    "Other programs poll them.": r"GET /(health|metrics|lab|bookings\.ics)",
    "They administer accounts and the lab, through Client.request.": (
        r"\w+ /(users|usage|invitations|tokens|audit|hosts).*|POST /rigs/{}/evict"
    ),
    "Rare chores, which scripts have done through Client.request since the first release.": (
        r"PATCH /(files|presets|rigs|runs)/{}|DELETE /(presets|runs)/{}|(PATCH|DELETE) /sessions/{}/events/{}"
        r"|GET /(files/{}(/original)?|rigs/{}/characterization|sessions/{}/(settings|verify))"
    ),
}
_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")
_READERS = {"pages": 0, "download": 0, "receiving": 0, "get_preferring": 1, "read_span": 1}
"""The helpers that send a GET, and which of their arguments is the path."""


def _path(node, names):
    """The path that an expression gives, with {} for each part that is known only when it runs."""
    if isinstance(node, ast.Constant):
        return str(node.value)
    if isinstance(node, ast.JoinedStr):
        return "".join(_path(part, names) for part in node.values)
    if isinstance(node, ast.FormattedValue):
        return _path(node.value, names)
    if isinstance(node, ast.BinOp):
        return _path(node.left, names) + _path(node.right, names)
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "route":
        return "".join(f"/{_path(part, {})}" for part in node.args)
    return names.get(ast.unparse(node), "{}")


def _calls(scope, names):
    names = dict(names)
    for node in ast.walk(scope):
        if isinstance(node, ast.Assign) and (path := _path(node.value, names)).startswith("/"):
            names[ast.unparse(node.targets[0])] = path
    for call in (node for node in ast.walk(scope) if isinstance(node, ast.Call)):
        helper = ast.unparse(call.func).rpartition(".")[2]
        if helper in _READERS:
            yield f"GET {_path(call.args[_READERS[helper]], names)}"
        elif len(call.args) > 1 and getattr(call.args[0], "value", None) in _METHODS:
            yield f"{call.args[0].value} {_path(call.args[1], names)}"


def called():
    found = set()
    for file in Path(implantlab.client.__file__).parent.glob("*.py"):
        inherited = {"self._route": "/sessions/{}"} if file.stem == "notebooks" else {}
        for scope in ast.parse(file.read_text(encoding="utf-8")).body:
            found |= set(_calls(scope, inherited))
    return {each for each in found if " /" in each}


def served():
    paths = routed_app().openapi()["paths"]
    routes = (f"{method.upper()} {path.removeprefix(PREFIX)}" for path in paths for method in paths[path])
    return {re.sub(r"{\w+}|(?<=/analysis/).*", "{}", route) for route in routes}


def test_the_client_calls_every_route_but_those_left_out_for_a_reason():
    routes, calls = served(), called()
    excused = {route for route in routes if any(re.fullmatch(each, route) for each in LEFT_OUT.values())}
    assert sorted(routes - calls - excused) == []
    assert sorted(calls - routes) == []
    assert sorted(calls & excused) == []

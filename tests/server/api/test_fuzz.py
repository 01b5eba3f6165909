"""Requests made up from the OpenAPI document never crash the server."""

from contextlib import ExitStack

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis import GenerationMode

from server.api.app import routed_app
from tests.labs import ThreadLab
from tests.server.api.things import upload
from tests.services import Nats

SCHEMA = schemathesis.openapi.from_dict(routed_app().openapi())
OPERATIONS = [result.ok() for result in SCHEMA.get_all_operations()]


@pytest.fixture(scope="module")
def worlds(tmp_path_factory, postgres):
    """Making a request up costs more than answering it, so each goes to both kinds of lab."""
    with ExitStack() as stack:
        nats = stack.enter_context(Nats(tmp_path_factory.mktemp("nats")))
        cluster = {
            "database_url": stack.enter_context(postgres.database(migrated=True)),
            "nats_url": nats.url(),
            "name": "only",
        }
        found = []
        for backing in ({}, cluster):
            admin = stack.enter_context(ThreadLab(tmp_path_factory.mktemp("fuzz"), **backing)).person(
                "fuzzer", "admin"
            )
            session = admin.record("pattern", 0.2)["id"]
            ids = {"rigs": "pattern", "sessions": session, "files": upload(admin).json()["id"]}
            ids["detections"] = admin.ok("POST", f"/sessions/{session}/detections", {"kind": "seizures"})[
                "id"
            ]
            ids["subjects"] = admin.ok("POST", "/subjects", {"name": "fuzzed"})["id"]
            found.append((admin, ids))
        yield found


@pytest.mark.parametrize("operation", OPERATIONS, ids=lambda operation: operation.label)
def test_no_request_gets_a_server_error(operation, worlds):
    resource = operation.path.split("/")[3]
    for admin, _ in worlds:
        admin.post("/rigs/pattern/lease")
    # Each of these starts a process for every request that is well formed.
    costly = (
        operation.path.endswith(("/export", "/exports", "/verify", "/files")) or "/analysis" in operation.path
    )

    @settings(
        max_examples=2 if costly else 6, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
    )
    @given(operation.as_strategy() | operation.as_strategy(generation_mode=GenerationMode.NEGATIVE))
    def ask(case):
        if isinstance(case.body, dict) and isinstance(case.body.get("rig"), str):
            case.body["rig"] = "pattern"
        for admin, ids in worlds:
            # A made-up id stops at the 404. Real ones reach the code behind it, except to delete.
            if resource in ids and "id" in (case.path_parameters or {}) and case.method != "DELETE":
                case.path_parameters["id"] = ids[resource]
            response = case.call(
                base_url=admin.url, headers={"Authorization": f"Bearer {admin.token}"}, timeout=60
            )
            assert response.status_code not in range(500, 507), response.text

    ask()

"""The OpenAPI document, and schemathesis against it. ZOOMSVD_API_EXAMPLES makes the run longer, with new seeds."""

import os

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from tests.web.plant import SENSORS, START
from zoomsvd_stream.consumers.web.openapi import offered

LONG_RUN = int(os.environ.get("ZOOMSVD_API_EXAMPLES", 0))
CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]
ROUTES = [*((name, "POST") for name in offered()), ("status", "GET"), ("rejected", "GET"), ("export", "GET")]
# Random names find no stream, and then the rest of a request is never looked at.
REAL = {
    "stream": "pump",
    "streams": ["pump"],
    "name": "normal",
    "start": START + 900,
    "end": START + 1800,
    "sensors": SENSORS,
}


@pytest.fixture(scope="module")
def schema(site):
    loaded = schemathesis.openapi.from_url(f"{site.url}api/openapi.json")
    loaded.config.update(base_url=site.url)
    return loaded


def test_the_document_is_valid(schema):
    schema.validate()


@pytest.mark.parametrize(("name", "method"), ROUTES)
def test_replies_conform(schema, store, name, method):
    operation = schema[f"/api/{name}"][method]
    store["pump"].fit_baseline("normal", START, START + 300)
    if method == "POST":
        taken = operation.definition.raw["requestBody"]["content"]["application/json"]["schema"]["properties"]
        usual = operation.Case(body={key: REAL[key] for key in REAL if key in taken}, media_type="application/json")
        assert usual.call_and_validate(checks=CHECKS).status_code == 200

    modes = list(schemathesis.GenerationMode) if LONG_RUN else [schemathesis.GenerationMode.POSITIVE]

    @settings(
        max_examples=LONG_RUN or 5,
        derandomize=not LONG_RUN,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(st.one_of(operation.as_strategy(mode) for mode in modes), st.sets(st.sampled_from(list(REAL))))
    def run(case, left_random):
        entries = case.body if method == "POST" else case.query
        if isinstance(entries, dict):
            entries.update({key: REAL[key] for key in entries.keys() & REAL.keys() - (left_random - {"stream"})})
        case.call_and_validate(checks=CHECKS)

    run()

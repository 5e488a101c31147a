"""The API's OpenAPI 3.1 description."""

from importlib.metadata import version
from typing import Any

import msgspec

from services.web.api import PREFIX
from services.web.replies import Problem
from services.web.routes import ROUTES, Route
from services.web.shapes import Check

_JSON = "application/json"
_ERRORS = {
    "400": "A parameter is unknown or wrong",
    "401": "The server has a token, and the request lacks it",
    "403": "The Host header names another machine",
    "404": "No such feeder or meter",
    "503": "Redis is down, or holds no results yet",
}
_EVENTS = """Server-sent events, each with a line of JSON as its data.

- `alert`: an Alert that fired or changed. `alerts`: `{"count"}`, when many did at once.
- `windows`: `{"time_s", "count", "feeders"}`. `feeders` is null if more than 50 changed.
- `health`: `{}`, about once a second.
- `reset`: `{}`. Events were missed, so read everything again."""


def describe() -> dict[str, Any]:
    """The description of every route but the dashboard's files."""
    shapes = [Problem, Check, *(route.gives for route in ROUTES)]
    (problem, check, *replies), schemas = msgspec.json.schema_components(
        shapes, ref_template="#/components/schemas/{name}"
    )

    def get(
        name: str, summary: str, media: str, schema: object, errors: list[str], **more: object
    ) -> dict[str, Any]:
        responses = {"200": {"description": summary, "content": {media: {"schema": schema}}}}
        for status in sorted([*errors, "403"]):
            content = {_JSON: {"schema": problem}}
            responses[status] = {"description": _ERRORS[status], "content": content}
        # An empty requirement: a server on loopback may have no token.
        security: list[dict[str, list[str]]] = [{"token": []}, {}] if "401" in errors else []
        operation = {"operationId": name, "summary": summary, "security": security}
        return {"get": operation | more | {"responses": responses}}

    paths = {
        route.path: get(
            route.answer.__name__,
            route.answer.__doc__ or "",
            _JSON,
            reply,
            ["400", "401", "503", *(["404"] if "{id}" in route.path else [])],
            parameters=_parameters(route),
        )
        for route, reply in zip(ROUTES, replies, strict=True)
    }
    text = {"type": "string"}
    resume = {"name": "Last-Event-ID", "in": "header", "schema": text}
    paths |= {
        f"{PREFIX}/events": get(
            "events",
            "News as it happens, from now or from just after Last-Event-ID.",
            "text/event-stream",
            text,
            ["401", "503"],
            description=_EVENTS,
            parameters=[resume],
        ),
        f"{PREFIX}/openapi.json": get(
            "openapi", "This description.", _JSON, {"type": "object"}, []
        ),
        "/metrics": get("metrics", "Prometheus metrics.", "text/plain", text, ["401", "503"]),
        "/healthz": get("healthz", "The server is running.", _JSON, check, []),
        "/readyz": get("readyz", "Redis answers and holds results.", _JSON, check, ["503"]),
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "hushmeter", "version": version("hushmeter")},
        "paths": paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _parameters(route: Route) -> list[dict[str, Any]]:
    in_path = {
        "name": "id",
        "in": "path",
        "required": True,
        "description": "Percent-encoded, slashes too",
        "schema": {"type": "string"},
    }
    in_query = [
        {"name": name, "in": "query", "description": schema.pop("description"), "schema": schema}
        for name, schema in route.parameters().items()
    ]
    return [in_path, *in_query] if "{id}" in route.path else in_query

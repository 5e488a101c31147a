"""The JSON routes, declared once for both the server and its OpenAPI description."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, get_type_hints

import msgspec

from hushmeter.errors import InputError
from services.web.api import PREFIX, Api
from services.web.shapes import Query


@dataclass(frozen=True)
class Route:
    """A path and the method of `Api` that answers it, whose annotations give the shapes."""

    path: str
    answer: Callable[[Api, Any], object]

    @property
    def takes(self) -> type[Query]:
        """The shape of the parameters."""
        shape: type[Query] = next(iter(get_type_hints(self.answer).values()))
        return shape

    @property
    def gives(self) -> type:
        """The shape of the reply."""
        shape: type = get_type_hints(self.answer)["return"]
        return shape

    def read_query(self, given: Mapping[str, str]) -> Query:
        """The parameters, checked."""
        known = self.takes.__struct_fields__
        if unknown := sorted(set(given) - set(known)):
            choices = ", ".join(name for name in known if name != "id") or "none"
            raise InputError(f"unknown parameter {unknown[0]!r}; this route takes {choices}")
        for name, text in given.items():
            if re.search("[\ud800-\udfff]", text):
                raise InputError(f"{name} is not UTF-8")
        try:
            return msgspec.convert(given, self.takes, strict=False)
        except msgspec.ValidationError as error:
            name = str(error).rpartition("`$.")[2].rstrip("`")
            raise InputError(f"{name} must be {self._rule(name)}, not {given[name]!r}") from None

    def parameters(self) -> dict[str, dict[str, Any]]:
        """Each parameter's JSON schema. Absent stands for null."""
        _, components = msgspec.json.schema_components([self.takes])
        schemas = {}
        for name, schema in components[self.takes.__name__]["properties"].items():
            present = schema.pop("anyOf", [{}])[0]
            schemas[name] = {k: v for k, v in (schema | present).items() if v is not None}
        return schemas

    def _rule(self, name: str) -> str:
        schema = self.parameters()[name]
        if "enum" in schema:
            return f"one of {', '.join(schema['enum'])}"
        return f"a whole number from {schema['minimum']} to {schema['maximum']}"


ROUTES = [
    Route(f"{PREFIX}/status", Api.status),
    Route(f"{PREFIX}/feeders", Api.feeders),
    Route(f"{PREFIX}/feeders/{{id}}", Api.feeder),
    Route(f"{PREFIX}/feeders/{{id}}/windows", Api.windows),
    Route(f"{PREFIX}/feeders/{{id}}/series", Api.series),
    Route(f"{PREFIX}/feeders/{{id}}/peaks", Api.peaks),
    Route(f"{PREFIX}/feeders/{{id}}/forecast", Api.forecast),
    Route(f"{PREFIX}/feeders/{{id}}/balance", Api.balance),
    Route(f"{PREFIX}/meters/{{id}}/bills", Api.bills),
    Route(f"{PREFIX}/alerts", Api.alerts),
]

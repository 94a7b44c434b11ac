"""The JSON Schema of a spec, for editors and for suggesting keys."""

from functools import cache
from typing import Any

from dynest.spec.sections import Document
from dynest.spec.tree import Keys


@cache
def _strict_schema() -> dict[str, Any]:
    return Document.model_json_schema()


def json_schema() -> dict[str, Any]:
    """A spec that extends another may leave anything out, so only its keys are checked."""
    strict = dict(_strict_schema())
    definitions = strict.pop("$defs")
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "dynest spec",
        "type": "object",
        "propertyNames": {"enum": list(strict["properties"])},
        "anyOf": [strict, {"required": ["extends"]}],
        "properties": {
            key: {"description": entry.get("description", entry.get("title", key))}
            for key, entry in strict["properties"].items()
        },
        "$defs": definitions,
    }


def allowed_keys(keys: Keys) -> list[str]:
    """The keys of the mapping that a validation error's location points to."""
    schemas = _alternatives(_strict_schema())
    for key in keys:
        schemas = [inner for outer in schemas for inner in _enter(outer, key)]
    return list(dict.fromkeys(key for schema in schemas for key in schema.get("properties", {})))


def _alternatives(schema: Any) -> list[dict[str, Any]]:
    if not isinstance(schema, dict):
        return []
    if "$ref" in schema:
        return _alternatives(_strict_schema()["$defs"][schema["$ref"].rsplit("/", 1)[1]])
    if "anyOf" in schema:
        return [found for option in schema["anyOf"] for found in _alternatives(option)]
    return [schema]


def _enter(schema: dict[str, Any], key: str | int) -> list[dict[str, Any]]:
    if "discriminator" in schema:
        return _alternatives({"$ref": schema["discriminator"]["mapping"][key]})
    if isinstance(key, int):
        return _alternatives(schema.get("items"))
    return _alternatives(schema.get("properties", {}).get(key, schema.get("additionalProperties")))

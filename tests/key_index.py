"""docs/keys.md as the schema has it. Run this module to rewrite the page."""

from pathlib import Path

from dynest.spec.schema import json_schema

PAGE = Path(__file__).parents[1] / "docs" / "keys.md"
TOP = """# Keys

Every mapping that a spec can hold, from the schema. Keys in bold are required, and defaults are
in brackets. `*` is a name of your own, or an entry of a list.
[Language](language.md) says what they mean.

| Under | Keys |
|---|---|
"""


def mappings():
    """Each mapping's schema, with the places where it can stand."""
    schema, found = json_schema(), {}

    def visit(node, path):
        if "$ref" in node:
            name = node["$ref"].rsplit("/", 1)[1]
            node, is_new = schema["$defs"][name], name not in found
            tag = node["properties"].get({"model": "kind", "estimator": "method"}.get(path), {})
            tags = tag.get("enum") or ([tag["const"]] if "const" in tag else [])
            place = f"`{path}`" + (f", for {', '.join(tags)}" if tags else "")
            found.setdefault(name, (node, {}))[1][place] = None
            if not is_new:
                return
        for option in (*node.get("anyOf", ()), *node.get("oneOf", ())):
            visit(option, path)
        for key, inner in node.get("properties", {}).items():
            visit(inner, f"{path}.{key}".lstrip("."))
        for inner in (node.get("items"), node.get("additionalProperties")):
            if isinstance(inner, dict):
                visit(inner, f"{path}.*")

    visit(root := schema["anyOf"][0], "")
    return [(root, ["The top"]), *found.values()]


def key_text(key, mapping):
    default = mapping["properties"][key].get("default")
    text = f"**`{key}`**" if key in mapping.get("required", ()) else f"`{key}`"
    return f"{text} ({str(default).lower()})" if isinstance(default, str | int | float) else text


def page():
    rows = [
        f"| {'; '.join(places)} | {', '.join(key_text(key, own) for key in own['properties'])} |\n"
        for own, places in mappings()
    ]
    return TOP + "".join(rows)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

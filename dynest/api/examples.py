"""The bundled examples."""

import re
from pathlib import Path

from dynest.faults import refusal, suggestion

_PARENT = re.compile(r"^extends: (\S+)", re.MULTILINE)
_CODE = re.compile(r"^  simulate: (\S+):", re.MULTILINE)
_DATA_FILE = re.compile(r"(?<=file: )\.\./data/(\S+)")


def _bundle() -> Path:
    """A wheel carries `configs` and `data` inside the package; a checkout, beside it."""
    package = Path(__file__).resolve().parents[1]
    return package / "bundled" if (package / "bundled").is_dir() else package.parent


def example_names() -> list[str]:
    return sorted(path.stem for path in (_bundle() / "configs").glob("*.yaml"))


def copy_example(name: str, folder: Path) -> list[Path]:
    """Write an example's spec, then what it needs, side by side. Nothing is overwritten."""
    name = name.removesuffix(".yaml")
    if name not in example_names():
        hint = suggestion(name, example_names(), "The examples are:")
        raise refusal(f"there is no example '{name}'", hint=hint)
    contents, specs = {}, [f"{name}.yaml"]
    for spec in specs:
        text = (_bundle() / "configs" / spec).read_text(encoding="utf-8")
        contents[folder / spec] = _DATA_FILE.sub(r"\1", text).encode()
        specs += _PARENT.findall(text)
        for file in _CODE.findall(text):
            contents[folder / file] = (_bundle() / "configs" / file).read_bytes()
        for file in _DATA_FILE.findall(text):
            for each in (file, "CREDITS.md"):
                contents[folder / each] = (_bundle() / "data" / each).read_bytes()
    try:
        for path, content in contents.items():
            if path.exists() and path.read_bytes() != content:
                raise refusal(
                    f"'{path}' already exists", hint="Move it, or choose a folder with --out."
                )
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            path.write_bytes(content)
    except OSError as error:
        raise refusal(f"cannot write to '{folder}': {error.strerror}") from None
    return list(contents)

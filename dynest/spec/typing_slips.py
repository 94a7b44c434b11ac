"""Undo what word processors, web pages and editors do to YAML. Every line keeps its number."""

import re

_ODD_SPACES = "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{EN SPACE}\N{EM SPACE}\N{THIN SPACE}"
_TO_PLAIN = str.maketrans({**dict.fromkeys(_ODD_SPACES, " "), "\N{EN DASH}": "-"})
_LAYOUT = re.compile(
    rf"^[ \t{_ODD_SPACES}]*(?:[-\N{{EN DASH}}][ {_ODD_SPACES}]+)?(?:[\w.]+:[ {_ODD_SPACES}]+)?"
    rf"|[{{,][ {_ODD_SPACES}]*(?:\w+:[{_ODD_SPACES}])?",
    re.MULTILINE,
)
_QUOTED = re.compile(
    r"""'[^'\n]{0,999}'|"[^"\n]{0,999}"
      | (?<![^\s\[{,]) (?: [“„”](?P<double>[^“”"\\\n]*)[”“] | [‘’](?P<single>[^‘’'\n]*)’ )
        (?=[ ]*(?:[,:\]}\#]|$))""",
    re.VERBOSE | re.MULTILINE,
)
_FENCE = re.compile(r"^```[a-z]*[ ]*$", re.MULTILINE)
# YAML reserves a backtick at the start of a value, where a column's name needs it.
_BACKTICKED = re.compile(r'^([ \t]*\w+: +)(`[^`"\\\n]+`(?:[^#"\\\n]*[^#"\\\s])?)(?= +#| *$)', re.M)
_INDENT = re.compile(r"^[ \t]+", re.MULTILINE)
_TAB_WIDTHS = (2, 3, 4, 6, 8)


def plainly_typed(text: str) -> str:
    text = _BACKTICKED.sub(r'\1"\2"', _FENCE.sub("", text))
    if text.isascii():
        return text
    text = _LAYOUT.sub(lambda found: found[0].translate(_TO_PLAIN), text)
    return _QUOTED.sub(_straight, text)


def _straight(found: re.Match[str]) -> str:
    before = found.string[max(0, found.start() - 80) : found.start()].rpartition("\n")[2].rstrip()
    if found.lastgroup is None or (before and before[-1] not in ":-[{,"):
        return found[0]
    return f'"{found["double"]}"' if found.lastgroup == "double" else f"'{found['single']}'"


def untabbed(text: str) -> list[str]:
    """The text for each width that its indenting tabs may have had; none if it has no such tab."""
    indents = set(_INDENT.findall(text))
    if not any("\t" in indent for indent in indents):
        return []
    return [_expanded(text, width) for width in _TAB_WIDTHS]


def _expanded(text: str, width: int) -> str:
    return _INDENT.sub(lambda found: found[0].expandtabs(width), text)

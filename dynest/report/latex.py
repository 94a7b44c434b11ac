"""The table of estimates in LaTeX, for the booktabs package."""

import unicodedata

from dynest.report.formats import facts, parameter_rows
from dynest.results import Results

_SPECIAL = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # or they would attach to a \\
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
}
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"


def escape(text: str) -> str:
    return "".join(_SPECIAL.get(character) or _greek(character) for character in text)


def _greek(character: str) -> str:
    """pdfLaTeX has Greek letters in mathematics only."""
    match unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split():
        case ["GREEK", "SMALL", "LETTER", name] if name != "OMICRON":
            return f"$\\{name.lower()}$"
        case ["GREEK", "CAPITAL", "LETTER", name] if name.title() in _GREEK_CAPITALS.split():
            return f"$\\{name.title()}$"
    return character


def parameters_tex(results: Results) -> str:
    rows = [
        rf"{escape(name)} & ${estimate}$ & {f'({error})' if error else ''} \\"
        for name, estimate, error, *_ in parameter_rows(results)
    ]
    notes = [
        rf"{title} & \multicolumn{{2}}{{r}}{{{escape(value)}}} \\"
        for title, value in facts(results)
    ]
    lines = [
        r"% Needs \usepackage{booktabs}",
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r"Parameter & Estimate & Std.\ error \\",
        r"\midrule",
        *rows,
        r"\midrule",
        *notes,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"

"""Whatever a user types stays text in every file."""

import base64
import re
from xml.etree import ElementTree

import pytest

import dynest
from dynest.report.latex import escape

NAMES = ["=1+1", "<script>alert(1)</script>", "$x^{$", '_a, "b"', "NA", "1e3"]


@pytest.fixture
def saved(load, tmp_path):
    spec = {
        "name": "<b>{{ 7 * 7 }}</b>",
        "model": {
            "kind": "dynamic",
            "horizon": 2,
            "discount": 0.5,
            "choices": {name: {"payoff": "δ_1" if name == "NA" else 0} for name in NAMES},
            "taste_shocks": "logit",
        },
        "parameters": {"δ_1": {"linear": {"period < 1": 0.5}}},
    }
    dynest.save(dynest.simulate(load(spec)), tmp_path / "simulated")
    results = dynest.estimate(
        dynest.load(tmp_path / "spec.yaml", data=tmp_path / "simulated" / "panel.csv")
    )
    dynest.save(results, tmp_path / "out")
    return results, tmp_path


def test_labels_come_back_from_csv_and_yaml(saved):
    results, folder = saved
    overall = results.tables["fit"].query("by == 'all'")
    assert (overall["choice"].tolist(), set(overall["n"])) == (NAMES, {2000})
    assert list(dynest.load(folder / "out" / "estimated.yaml").document.model.choices) == NAMES
    for file in ("simulated/panel.csv", "out/fit.csv"):
        assert ",=" not in (folder / file).read_text(encoding="utf-8")


def test_the_page_is_escaped_and_needs_no_other_file(saved):
    page = (saved[1] / "out" / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;{{ 7 * 7 }}&lt;/b&gt;" in page
    assert "δ_1[period &lt; 1]" in page
    assert not re.search(r"<script|<link|https?://", page)
    (image,) = re.findall(r'src="([^"]*)"', page)
    plot = ElementTree.fromstring(
        base64.b64decode(image.removeprefix("data:image/svg+xml;base64,"))
    )
    assert set(NAMES) <= set(plot.itertext())


def test_latex_is_escaped(saved):
    table = (saved[1] / "out" / "parameters.tex").read_text(encoding="utf-8")
    assert r"$\delta$\_1{[}period \textless{} 1{]} &" in table
    assert escape(r"\input{a} 5% & λ") == r"\textbackslash{}input\{a\} 5\% \& $\lambda$"

import math
import shutil
import subprocess

import pandas as pd
import pytest
from scipy import stats

import dynest
from tests.processes import finish, start

THREE = """
model:
  kind: dynamic
  horizon: 1
  choices: {a: {payoff: "log(p[0])"}, b: {payoff: "log(p[1])"}, c: {payoff: "log(p[2])"}}
  taste_shocks: logit
parameters:
  p: {simplex: [0.25, 0.25, 0.5]}
moments: [{shares: choice}]
"""
COUNTS = {"a": 30, "b": 20, "c": 50}
DATA = "choice\n" + "".join(f"{name}\n" * count for name, count in COUNTS.items())


@pytest.fixture
def run(load, tmp_path):
    def saved(name, data=DATA, **settings):
        dynest.save(dynest.estimate(load(THREE, data, **settings)), tmp_path / name / "estimate")
        return tmp_path / name

    return saved


def test_a_multinomial_test_by_hand(run, tmp_path):
    folders = [run("=null", parameters__p__fixed=True), run("free")]
    shown = finish(start("compare", *folders, "--lr", "--out", tmp_path / "out"))
    statistic = 2 * (30 * math.log(30 / 25) + 20 * math.log(20 / 25))
    (test,) = pd.read_csv(tmp_path / "out" / "lr_tests.csv").itertuples()
    assert (test.restricted, test.unrestricted, test.df) == ("'=null", "free", 2)
    assert test.statistic == pytest.approx(statistic)
    assert test.p_value == pytest.approx(stats.chi2.sf(statistic, 2))
    assert f"{statistic:.2f}" in shown
    assert f"({math.sqrt(0.3 * 0.7 / 100):.4f})" in shown
    table = pd.read_csv(tmp_path / "out" / "comparison.csv")
    assert list(table) == ["parameter", "statistic", "'=null", "free"]
    assert float(table["free"][0]) == pytest.approx(0.3)

    assert dynest.compare(folders, out=tmp_path / "out").tests is None
    assert not (tmp_path / "out" / "lr_tests.csv").exists()


@pytest.mark.parametrize(
    ("other", "expected"),
    [
        ({}, "as many free parameters"),
        ({"data": DATA + "a\n", "parameters__p__fixed": True}, "their data differ"),
        ({"estimator__method": "smm"}, "needs method ml or sml, not smm"),
        ({"estimator__optimizer": "none"}, "needs a run that converged"),
    ],
)
def test_ratios_that_would_mean_nothing_are_refused(other, expected, run):
    folders = [run("one"), run("other", **other)]
    assert len(dynest.compare(folders).table.columns) == 4
    with pytest.raises(dynest.InputError, match=expected):
        dynest.compare(folders, lr=True)


def test_doubts_are_told(run):
    tilted = {"model__choices__a__payoff": "log(p[0]) + t", "parameters__p__fixed": True}
    folders = [
        run("null", **tilted, parameters__t={"value": 0, "lower": 0, "fixed": True}),
        run("free", **tilted, parameters__t={"value": 0.1, "lower": 0}),
    ]
    assert "t lies on a bound" in " ".join(dynest.compare(folders, lr=True).warnings)
    told = dynest.compare([folders[1], run("more", DATA + "a\n")]).warnings
    assert told == ("The runs did not all use the same data.",)


def test_folders_that_hold_no_estimate(run, load, tmp_path):
    dynest.save(dynest.solve(load(THREE)), tmp_path / "solved")
    one = run("one")
    for other, expected in [
        ("solved", "only estimates"),
        ("absent", "not exist"),
        ("one", "twice"),
    ]:
        with pytest.raises(dynest.InputError, match=expected):
            dynest.compare([one, tmp_path / other])


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex and booktabs")
def test_the_tables_compile_and_names_stay_text(run, tmp_path):
    name = 'a&b%$#_{x}^~"é≥ς\\input{nothing}'
    term = {"model__choices__a__payoff": "log(p[0]) + δ_1", "parameters__p__fixed": True}
    folders = [
        run(name, parameters__p__fixed=True),
        run("[2]", **term, parameters__δ_1={"linear": {"period < 2^1": 0}}),
    ]
    dynest.compare(folders, lr=True, out=tmp_path)
    shutil.copy(folders[1] / "estimate" / "parameters.tex", tmp_path)
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        r"\input{comparison}\par\input{parameters}\end{document}"
    )
    options = ["-halt-on-error", "-no-shell-escape", "-interaction=batchmode"]
    subprocess.run(["pdflatex", *options, "paper"], cwd=tmp_path, check=True)
    assert "Missing character" not in (tmp_path / "paper.log").read_text(errors="replace")

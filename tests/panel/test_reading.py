import numpy as np
import pytest

import dynest
from dynest.panel import delimited, fields
from dynest.panel.panel import Wanted
from dynest.panel.read import read_panel
from dynest.panel.source import Request
from dynest.runtime.journal import Journal
from dynest.spec.data import DataSection
from tests.specs import COIN

CLEAN = "id,period,x,choice\n1,0,1.5,heads\n1,1,,tails\n1,3,-2.25,heads\n2,0,4,\n2,1,5,tails\n"
WANTED = Wanted(("x", "y", "choice"), frozenset(["heads", "tails"]), frozenset())
NAN = np.nan


@pytest.fixture
def read(write, tmp_path):
    def panel_of(content=CLEAN, name="data.csv", **section):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        spec = dynest.load(write(COIN), set={"data": section}, data=tmp_path / name)
        return read_panel(spec, WANTED, Journal())

    return panel_of


def test_a_clean_file_gives_its_ids_periods_and_values(read):
    panel = read()
    assert panel.ids[panel.agent].tolist() == ["1", "1", "1", "2", "2"]
    assert panel.period.tolist() == [0, 1, 3, 0, 1]
    np.testing.assert_array_equal(panel.columns["x"].values, [1.5, NAN, -2.25, 4, 5])
    choices = [panel.columns["choice"].text(row) for row in range(5)]
    assert choices == ["'heads'", "'tails'", "'heads'", "blank", "'tails'"]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("lag(x)", [NAN, 1.5, NAN, NAN, 4]),
        ("lead(x)", [NAN, NAN, NAN, 5, NAN]),
        ("lead(lag(period))", [0, NAN, NAN, 0, NAN]),
        ("0 * x", [0, NAN, 0, 0, 0]),
        ("x > 0", [1, NAN, 0, 1, 1]),
        ("period == 1 or x > 0", [1, NAN, 0, 1, 1]),
        ("x == missing", [0, 1, 0, 0, 0]),
        ("where(x > 0, log(x) > 1, missing)", [0, NAN, NAN, 1, 1]),
        ("choice == 'heads'", [1, 0, 1, NAN, 0]),
    ],
)
def test_formulas_keep_missing_values_missing(formula, expected, read):
    np.testing.assert_array_equal(read(columns={"y": formula}).columns["y"].values, expected)


def test_where_is_applied_after_lags(read):
    panel = read(where="period == 1", columns={"y": "lag(x)"})
    assert panel.columns["y"].values.tolist() == [1.5, 4]


def test_without_an_id_every_row_is_an_agent(read):
    panel = read("x\n5\n5\n6\n")
    assert (panel.agent.tolist(), panel.period.tolist()) == ([0, 1, 2], [0, 0, 0])


def test_ids_are_text(read):
    assert len(read("id,x\n07,1\n7,1\n9007199254740993,1\n9007199254740992,1\n").ids) == 4


@pytest.mark.parametrize(
    ("content", "section", "expected"),
    [
        (CLEAN + "2,1,0,heads\n", {}, "data.csv:7: id 2, period 1 is also on line 6"),
        (CLEAN + "3,0.5,0,heads\n", {}, "data.csv:7: id 3: the period is 0.5"),
        (CLEAN + ",0,0,heads\n", {}, "data.csv:7: no id"),
        (CLEAN + "3,0", {}, "data.csv:7: this row has 2 fields"),
        (CLEAN + "3,0,1,heads,9\n", {}, "data.csv:7: this row has 5 fields"),
        ("id,x,x\n1,2,3\n", {}, "'x' appears 2 times"),
        ("id,x\n", {}, "no rows"),
        ("", {}, "empty"),
        (CLEAN.replace("-2.25", "oops"), {"columns": {"y": "x + 1"}}, "data.csv:4 holds 'oops'"),
        (
            CLEAN,
            {"columns": {"y": "log(x)"}},
            "id 1, period 3: 'y' is undefined, because of log(-2.25)",
        ),
        (CLEAN, {"columns": {"y": "[1, 2][period]"}}, "position 3 of a list"),
        (CLEAN, {"columns": {"y": "perod"}}, "Did you mean 'period'?"),
        (CLEAN, {"columns": {"choise": "x"}}, "Did you mean 'choice'?"),
        (CLEAN, {"id": "person"}, "unknown column 'person'"),
        (CLEAN, {"where": "period > 9"}, "keeps none"),
        (CLEAN, {"weight": "period + 1"}, "id 1, period 1: the weight changes"),
        (CLEAN, {"weight": "id - 1"}, "not a positive number"),
    ],
)
def test_faults_name_the_line(content, section, expected, read):
    with pytest.raises(dynest.InputError) as caught:
        read(content, **section)
    assert expected in str(caught.value)


@pytest.mark.parametrize("name", ["d.xlsx", "d.dta", "d.parquet", "d.csv"])
def test_damaged_files_are_refused_by_name(name, read):
    with pytest.raises(dynest.InputError, match=name):
        read(bytes(range(255, -1, -1)) * 4, name)


ODD = ["7", "0.5", "", "NA", "-", "abc", "TRUE", "9" * 20, " 1e3 ", "-inf", "1_0", '"a\nb"', '"8"']


@pytest.mark.parametrize("most_distinct", [0, 1])
@pytest.mark.parametrize("odd", [*ODD, "headsheadé"])
def test_a_long_file_read_in_pieces_is_the_same_as_a_short_one(
    odd, most_distinct, tmp_path, monkeypatch
):
    rows = [f"{n:03},heads,{odd if n == 17 else n},{'' if n < 9 else 'x'}" for n in range(30)]
    content = "\n".join(["id,choice,x,note", *rows[:5], "", *rows[5:]]).encode()
    request = Request(tmp_path / "long.csv", DataSection(), frozenset(["id"]), frozenset())

    def cells():
        file = delimited.read_delimited(content, request)
        shown = [[own.cell(n) for n in range(30)] for own in file.frame.columns.values()]
        if odd == "9" * 20:  # which pandas may hand over as text
            shown[2] = list(map(float, shown[2]))
        return shown, file.lines.tolist()

    short = cells()
    monkeypatch.setattr(fields, "MOST_SHORT_BYTES", 0)
    monkeypatch.setattr(fields, "_SAMPLED_BYTES", 50)
    monkeypatch.setattr(fields, "_MOST_DISTINCT", most_distinct)
    monkeypatch.setattr(delimited, "_WORDS_AT_ONCE", 0)
    for lines in (100, 10, 4):
        monkeypatch.setattr(delimited, "_FEWEST_LINES", lines)
        assert cells() == short


def test_a_quote_that_is_never_closed_is_refused(read):
    with pytest.raises(dynest.InputError, match="stray"):
        read('id,period,x,choice\n1,0,1,heads\n1,1,2,"tails\n')

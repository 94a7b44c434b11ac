"""Models and data that cannot be right are refused, with the cause and the place."""

import pytest

import dynest
from tests.specs import WAGES, WORK

EVENT = {"values": [0, 1]}
INFINITE = {"horizon": "infinite", "states": {"exper": {"next": "min(exper + work, 3)"}}}
THREE_SHOCKS = {name: {"sd": 1} for name in "efg"}


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"horizon": 5}, "'next' of 'exper' is 4 at period 3, exper = 3, choice = 'work'"),
        ({"horizon": "infinite"}, "'next' of 'exper' is 4 at exper = 3"),
        ({"states": {"exper": {"next": "exper - work"}}}, "'next' of 'exper' is -1"),
        ({"states": {"exper": {"initial": 0.5}}}, "initial value of 'exper' is 0.5"),
        ({"states": {"exper": {"initial": "bse"}}}, "Did you mean 'base'?"),
        ({"states": {"exper": {"next": "choice"}}}, "is a label, but the state holds numbers"),
        ({"states": {"exper": {"values": [0, 1, 1]}}}, "list 1 more than once"),
        ({"states": {"exper": {"values": {"from": 0, "to": 1, "step": 0.3}}}}, "in steps of 0.3"),
        (
            {"choices": {"home": {"available": "exper < 2"}, "work": {"available": "period < 2"}}},
            "no choice is available at period 2, exper = 2",
        ),
        ({"choices": {"work": {"available": "log(exper - 1) > 0"}}}, "because of log(-1)"),
        (
            {"choices": {"work": {"payoff": "sqrt(2 - exper)"}}},
            "at period 3, exper = 3, because of sqrt(-1)",
        ),
        ({"choices": {"work": {"payoff": "[0, 1][exper - 1]"}}}, "position -1 of a list"),
        ({"events": {"u": EVENT | {"probs": [0.5, 0.4]}}}, "sum to 0.9, not 1"),
        ({"events": {"u": EVENT | {"probs": [1.2, -0.2]}}}, "-0.2, but none may be negative"),
        ({"events": {"u": EVENT | {"prob": "0.4 * exper"}}}, "negative at period 3, exper = 3"),
        ({"events": {"u": EVENT | {"probs": [1]}}}, "number 1, but there are 2 values"),
        ({"events": {"u": {"sd": -1}}}, "the sd of 'u' is -1"),
        ({"traits": {"t": EVENT | {"probs": [0.3, 0.6]}}}, "sum to 0.9"),
        (
            {"states": {"z": EVENT | {"initial": 0, "markov": [[1, 0], [0.5, 0.4]]}}},
            "row 2 of 'z' sum to 0.9",
        ),
        (
            {"events": {"u": EVENT}, "choices": {"home": {"payoff": "u"}}},
            "cannot depend on the event 'u'",
        ),
        (
            {"shocks": {"e": {"sd": 1}}, "states": {"exper": {"values": None, "next": "e > 0"}}},
            "depends on something continuous",
        ),
        ({"shocks": {"e": {"sd": -1}}}, "must be 0 or more"),
        (
            {
                "shocks": THREE_SHOCKS,
                "correlations": [["e", "f", 0.9], ["e", "g", 0.9], ["f", "g", -0.9]],
            },
            "positive definite",
        ),
        ({"shocks": THREE_SHOCKS, "correlations": [["e", "h", 0.1]]}, "'h' is not a normal shock"),
        (INFINITE | {"discount": 1}, "must be in [0, 1)"),
        (INFINITE | {"choices": {"home": {"payoff": "period"}}}, "cannot depend on the period"),
        ({"define": {"a": "b + 1", "b": "a"}}, "a -> b -> a"),
        ({"define": {"exper": 1}}, "'exper' names both a state and a definition"),
        (
            {"traits": {"s": EVENT | {"logits": [0, "t"]}, "t": EVENT | {"logits": [0, "s"]}}},
            "in a circle",
        ),
        (
            {"taste_shocks": {"nested_logit": {"nests": {"n": {"choices": ["wrk"], "sigma": 1}}}}},
            "Did you mean 'work'?",
        ),
        (
            {"taste_shocks": {"nested_logit": {"nests": {"n": {"choices": ["work"], "sigma": 2}}}}},
            "(0, 1]",
        ),
    ],
)
def test_faulty_models(change, expected, refused):
    assert expected in refused(WORK, model=change)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(
    "formula", ["wage + log(4.5 - exper)", "log(wage + 8.5 - 2 * exper - u * u / 99)"]
)
def test_an_undefined_payoff_in_the_compiled_loop_names_the_state(formula, threads, load):
    spec = load(WAGES, model__choices__work__payoff=formula, solution__draws=400_000)
    with pytest.raises(
        dynest.InputError, match="payoff of 'work' is NaN or infinite at period 5, exper = 5"
    ):
        dynest.solve(spec, threads=threads)


def test_what_cannot_happen_is_no_fault(load):
    change = {
        "events": {"u": {"values": [0, 9], "probs": [1, 0]}},
        "states": {"exper": {"next": "exper + work + u"}},
        "choices": {"home": {"payoff": "log(exper)", "available": "exper > 0"}},
    }
    assert dynest.check(load(WORK, model=change)).size["n_states"] == 7


COUNTERS = {f"x{n}": {"initial": 0, "next": f"x{n} + c{n}"} for n in range(8)}
WIDE = {f"x{n}": {"initial": {"values": "0..999"}, "next": f"x{n}"} for n in range(5)}


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (
            {
                "horizon": 300,
                "states": {"exper": None, **COUNTERS},
                "define": {"exper": 0},
                "choices": {f"c{n}": {"payoff": 0} for n in range(8)},
            },
            "and growing",
        ),
        ({"states": WIDE}, "1,000,000,000 states at the start of life"),
        (
            {"events": {f"u{n}": {"values": "0..999"} for n in range(4)}},
            "2,000,000,000,000 combinations",
        ),
    ],
)
def test_a_model_too_large_is_refused_with_its_size(change, expected, refused, monkeypatch):
    monkeypatch.setenv("DYNEST_MEMORY_GB", "2")
    message = refused(WORK, model=change)
    assert "too large for memory" in message
    assert expected in message


def test_endless_states_are_refused(refused):
    change = {"horizon": "infinite", "states": {"exper": {"values": None}}}
    assert "grow without end" in refused(WORK, model=change)


def rows(*entries):
    return "id,period,exper,choice\n" + "".join(f"7,{entry}\n" for entry in entries)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (rows("0,9,work"), "data.csv:2: id 7, period 0: 'exper' is 9"),
        (rows("0,-1,work"), "'exper' is -1"),
        (rows("0,0,wrok"), "Did you mean 'work'?"),
        (rows("0,0,1"), "'choice' is 1"),
        (rows("4,0,work"), "id 7, period 4: this is outside the horizon"),
        (rows("0,0,home", "1,1,home"), "id 7, period 0: the move of 'exper' to 1"),
        (rows("0,0,home", "2,3,home"), "id 7, period 2: the model cannot be at exper = 3"),
        (
            rows("0,0,work", "1,1,work", "2,2,work"),
            "period 2: the choice 'work' is not available at exper = 2; it needs exper < 2",
        ),
        ("id,period,choice\n7,1,work\n", "enters after period 0"),
        ("id,period,choice\n7,0,\n7,1,work\n", "period 1: the state 'exper' is not in the data"),
        ("id,period,exper\n7,0,0\n", "no column 'choice'"),
    ],
)
def test_faulty_data(data, expected, refused):
    assert expected in refused(WORK, data, model__choices__work__available="exper < 2")


def test_all_bad_rows_are_counted_in_one_pass(refused):
    data = (
        "id,period,exper,choice\n" + "".join(f"{n},0,9,work\n" for n in range(10)) + "77,0,0,nap\n"
    )
    message = refused(WORK, data)
    assert "7 more rows" in message
    assert "id 77" in message


def test_traits_must_be_given_and_constant(refused):
    trait = {"model__traits": {"t": EVENT}}
    assert "no column for the trait 't'" in refused(WORK, rows("0,0,work"), **trait)
    data = "id,period,t,choice\n7,0,0,work\n7,1,1,work\n"
    assert "period 1: the trait 't' changes" in refused(WORK, data, **trait)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"model__taste_shocks": "none"}, "no shock moves these choices"),
        ({"model__choices__work__available": "exper < 9 * gain"}, "'gain' cannot be estimated"),
        (
            {
                "model__events": {"u": EVENT | {"probs": ["p", "q"]}},
                "parameters": {"p": 0.5, "q": 0.5},
            },
            "Use a simplex",
        ),
    ],
)
def test_what_ml_cannot_do(settings, expected, refused):
    assert expected in refused(WORK, rows("0,0,work"), **settings)


def test_a_fault_is_placed_in_a_model_with_both_events_and_draws(refused):
    assert "at period 5, exper = 3" in refused(
        WAGES, model__events={"u2": EVENT | {"prob": "0.4 * exper"}}
    )


def test_check_scores_the_data(refused):
    data = {"choice": ["work"], "wage": [-9]}
    assert "wage = -9" in refused(WAGES, data, dynest.check, model__taste_shocks="logit")


@pytest.mark.parametrize(
    ("first", "odds", "payoff", "warned"),
    [
        (2, "base", "base + gain * type", True),
        (0, "base", "base + gain * type", False),
        (2, "base * exper", "base + gain * type", False),
        (2, "base", "base + gain * exper", False),
    ],
)
def test_types_taken_as_independent_of_a_late_start_are_warned_of(
    first, odds, payoff, warned, load
):
    settings = {
        "model__traits__type": {"values": [0, 1], "latent": True, "logits": [0, odds]},
        "model__choices__work__payoff": payoff,
    }
    data = dynest.simulate(load(WORK, **settings)).tables["panel"].query(f"period >= {first}")
    warnings = dynest.check(load(WORK, data, **settings)).warnings
    assert any("miss the start of life of 1,000 agents" in each for each in warnings) == warned

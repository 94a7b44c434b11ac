import itertools

import numpy as np

from dynest.formula.compiled import CompiledProgram
from dynest.formula.evaluate import Program
from dynest.formula.expr import apply, variable
from dynest.runtime.journal import Journal

SPECIAL = [0.0, 1.0, -1.0, 2.0, -3.0, 0.5, -0.5, 1e-310, 800.0, -800.0, np.inf, -np.inf, np.nan]


def test_a_compiled_program_gives_what_numpy_gives():
    x, y, level, unit = map(variable, ("x", "y", "level", "unit"))
    cube = apply("pow", x, 3)
    exact = [(x * y + apply("exp", level)) - x * y + unit, apply("floor", cube)]
    outputs = [*exact, apply("exp", x), apply("log", x), apply("pow", x, y)]
    random = np.random.default_rng(0)
    pairs = np.vstack([list(itertools.product(SPECIAL, SPECIAL)), random.normal(1, 3, (500, 2))])
    given = dict(zip("xy", pairs.T.copy(), strict=True)) | {"unit": np.float64(0.1)}
    levels, rows = np.array([0.3, -1.0, 2.0]), random.integers(3, size=len(pairs))

    program = CompiledProgram(outputs, frozenset("xy"), frozenset(["level"]), [cube], Journal())
    found = program.room(len(rows))
    program(program.table(given | {"level": levels}, 3), given, found, rows)
    with np.errstate(all="ignore"):
        expected = np.array(Program(outputs)(given | {"level": levels[rows]}))
    np.testing.assert_array_equal(found[:2], expected[:2])
    np.testing.assert_allclose(found[2:], expected[2:], rtol=1e-12, atol=1e-300)

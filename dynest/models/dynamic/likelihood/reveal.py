"""The density of observed outcomes, and the normal shocks that they reveal.

An outcome that is a one-to-one function of a shock gives that shock's value. Its density is the
shock's, given the shocks before it, times the Jacobian. The other shocks are integrated over,
conditionally on the revealed ones. Outcomes with a single shock go first, so that their
densities need no integration.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from dynest.faults import refusal
from dynest.formula.calculus import derivative, solve_for
from dynest.formula.expr import ZERO, Expr, apply, substitute, total, variable
from dynest.models.dynamic.normals import cholesky, draw_key
from dynest.models.dynamic.structure import Outcome, Structure
from dynest.models.names import key_of, keys_in

LEAVE_OUT = "To leave it out of the likelihood, write '{}: missing' under data.columns."


@dataclass(frozen=True)
class Revelation:
    shocks: dict[str, Expr]
    """Each shock in terms of the data and of `dimensions` standard normal draws."""
    log_density: Expr
    dimensions: int


def data_key(key: str) -> str:
    return key_of("data", key)


def log_normal_density(score: Expr, sd: Expr) -> Expr:
    return -0.5 * (score * score) - apply("log", sd) - 0.5 * math.log(2 * math.pi)


def reveal(
    structure: Structure,
    formulas: Mapping[Outcome, Expr],
    in_payoffs: list[str],
    redundant: list[Outcome],
) -> Revelation:
    """`formulas` are the observed outcomes under the observed choice. Those that add nothing to
    the others are appended to `redundant`."""
    order: dict[str, tuple[Expr, str] | None] = {}
    by_size = sorted(formulas, key=lambda outcome: len(keys_in([formulas[outcome]], "normal")))
    for outcome in by_size:
        unknown = [key for key in keys_in([formulas[outcome]], "normal") if key not in order]
        if not unknown:
            if any(order[key] is None for key in keys_in([formulas[outcome]], "normal")):
                raise _refusal(outcome, "shares all its shocks with other outcomes")
            redundant.append(outcome)
            continue
        data = data_key(outcome.variable.key)
        # Solve for pure noise if there is any: the choice then varies smoothly with the draws.
        inverses = (
            (key, solve_for(formulas[outcome], key, variable(data)))
            for key in sorted(unknown, key=lambda key: key in in_payoffs)
        )
        key, inverse = next(((k, found) for k, found in inverses if found is not None), ("", ZERO))
        if not key:
            raise _refusal(outcome, "is not one-to-one in any of its normal shocks")
        order.update({other: None for other in unknown if other != key})
        order[key] = (inverse, data)
    order.update({key: None for key in in_payoffs if key not in order})
    return _conditioned(structure, order)


def _refusal(outcome: Outcome, problem: str) -> Exception:
    name = outcome.variable.name
    hint = f"If it is recorded only in some cases, say so with 'when'. {LEAVE_OUT.format(name)}"
    return refusal(
        f"the outcome '{name}' {problem}, so ml has no density for it", outcome.place, hint
    )


def _conditioned(structure: Structure, order: Mapping[str, tuple[Expr, str] | None]) -> Revelation:
    shocks: dict[str, Expr] = {}
    scores: list[Expr] = []
    log_density, dimensions = ZERO, 0
    factors = cholesky(list(order), structure.correlations)
    for (key, solved), row in zip(order.items(), factors, strict=True):
        sd = structure.normals[key]
        mean = total(weight * score for weight, score in zip(row, scores, strict=False))
        if solved is None:
            scores.append(variable(draw_key(dimensions)))
            shocks[key] = sd * (mean + row[-1] * scores[-1])
            dimensions += 1
        else:
            inverse, data = solved
            jacobian = substitute(derivative(inverse, data), shocks)
            shocks[key] = substitute(inverse, shocks)
            scores.append((shocks[key] / sd - mean) / row[-1])
            log_density += log_normal_density(scores[-1], sd * row[-1])
            log_density += apply("log", apply("abs", jacobian))
    return Revelation(shocks, log_density, dimensions)

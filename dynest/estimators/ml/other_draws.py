"""How much of an estimate is the noise of the likelihood's own draws."""

from typing import Any

from dynest.estimators.ending import End
from dynest.estimators.finer import newton_shifts, notable
from dynest.faults import InfeasibleError
from dynest.likelihood.interface import Likelihood


def under_other_draws(end: End, likelihood: Likelihood) -> dict[str, Any]:
    """The log likelihood there, and the Newton step that it adds, in standard errors."""
    position = end.position
    if end.inverse(end.curvature) is None or (other := likelihood.redrawn()) is None:
        return {}
    try:
        loglik, gradient = other.with_gradient(position.values)
    except InfeasibleError:
        end.journal.warn("With other draws the likelihood is 0 at the estimates. Raise 'draws'.")
        return {}
    shifts = newton_shifts(end, -gradient - position.derivatives.gradient)
    if large := notable(shifts):
        end.journal.warn(
            f"With other draws the log likelihood changes by {loglik + position.value:+.1f},"
            f" and {large} would move by that many standard errors. Raise 'draws'."
        )
    return {"other_draws": {"loglik": loglik, "shift": shifts}}

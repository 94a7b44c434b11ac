"""Compare a likelihood's exact scores with finite differences."""

import numpy as np

from dynest.models.build import build_model
from dynest.optimize.coordinates import Coordinates
from dynest.panel.read import read_panel
from dynest.runtime.journal import Journal
from dynest.runtime.threads import numerical_work


def central_differences(function, x, step=1e-5):
    steps = np.diag(step * np.maximum(np.abs(x), 1))
    return np.array([(function(x + h) - function(x - h)) / (2 * h.max()) for h in steps])


def assert_exact_gradient(spec, step=1e-5):
    with numerical_work():
        journal = Journal()
        model = build_model(spec, journal)
        likelihood = model.likelihood(read_panel(spec, model.wanted, journal))
        coordinates = Coordinates(model.parameters, model.parameters.values)
        x, values = coordinates.start, model.parameters.values
        exact = likelihood.scores(values).gradient @ coordinates.jacobian(x)
        by_agent = likelihood.weights @ likelihood.agent_scores(values) @ coordinates.jacobian(x)
        adjoint = likelihood.gradient(values) @ coordinates.jacobian(x)
        numeric = central_differences(lambda x: likelihood.loglik(coordinates.values(x)), x, step)
    assert np.abs(exact).max() > 1e-3
    np.testing.assert_allclose(exact, numeric, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose([by_agent, adjoint], [exact, exact], rtol=1e-8, atol=1e-9)

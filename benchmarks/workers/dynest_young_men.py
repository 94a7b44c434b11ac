"""Set up, solve and score a spec on its data. Arguments: the spec; any word, to stop early."""

import sys
from pathlib import Path

from measure import answer, median_seconds, peak_bytes, timed

from dynest.models.build import build_model
from dynest.panel.read import read_panel
from dynest.runtime.journal import Journal
from dynest.runtime.threads import numerical_work
from dynest.spec.load import load_spec


def set_up():
    spec, journal = load_spec(Path(sys.argv[1])), Journal()
    model = build_model(spec, journal)
    panel = read_panel(spec, model.wanted, journal)
    return model.likelihood(panel), model.parameters


with numerical_work():
    setup, (likelihood, parameters) = timed(set_up)
    values = parameters.values
    first, loglik = timed(lambda: likelihood.loglik(values))
    likelihood.gradient(values)
    if sys.argv[2:]:
        answer()
        sys.exit()
    seconds = median_seconds(lambda: likelihood.loglik(values), 3)
    answer(
        setup=setup + first - seconds,
        solve=median_seconds(lambda: likelihood.solve(values), 3),
        likelihood=seconds,
        gradient=median_seconds(lambda: likelihood.gradient(values), 3),
        memory=peak_bytes(),
        loglik=loglik,
    )

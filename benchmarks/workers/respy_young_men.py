"""Set up, solve and score the 1997 careers model on its data with respy."""

import respy
from measure import answer, peak_bytes, timed

parameters, options, data = respy.get_example_model("kw_97_basic")
setup, loglik = timed(lambda: respy.get_log_like_func(parameters, options, data))
first, mean = timed(lambda: loglik(parameters))
likelihood, _ = timed(lambda: loglik(parameters))
solve, _ = timed(lambda: loglik.keywords["solve"](parameters))
answer(
    setup=setup + first - likelihood,
    solve=solve,
    likelihood=likelihood,
    memory=peak_bytes(),
    loglik=mean * data.index.get_level_values(0).nunique(),
)

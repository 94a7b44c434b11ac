"""Set up and solve the 1994 careers model with respy."""

import respy
from measure import answer, median_seconds, peak_bytes, timed

parameters, options = respy.get_example_model("kw_94_one", with_data=False)
setup, solve = timed(lambda: respy.get_solve_func(parameters, options))
first, _ = timed(lambda: solve(parameters))
seconds = median_seconds(lambda: solve(parameters), 5)
answer(setup=setup + first - seconds, solve=seconds, memory=peak_bytes())

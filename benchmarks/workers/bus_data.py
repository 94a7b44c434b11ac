"""Rust's group 4 in the form that the peers take."""

import numpy as np
import pandas as pd


def group_four(path):
    rows = pd.read_csv(path).query("group == 4")
    state = rows["miles"] // 5000
    renewed = rows.groupby("bus")["replaced"].shift() == 1
    usage = state.groupby(rows["bus"]).diff().mask(renewed, np.ceil(rows["miles"] / 5000))
    return rows.assign(state=state, decision=rows["replaced"], usage=usage)

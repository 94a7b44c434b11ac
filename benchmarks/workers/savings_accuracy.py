"""What both sides of the savings benchmark mean by accuracy."""

import json
from pathlib import Path

import numpy as np

PERIODS = (0, 20, 35)
GRIDS = (12, 16, 24, 32, 40, 48, 56, 64, 80, 96, 128, 192, 256)
CASH = np.linspace(0.2, 10, 197)
REFERENCE = Path("savings_reference.json")


def error(policy):
    """The largest relative error in consumption, which is (period, cash)."""
    return float(np.abs(policy / np.array(json.loads(REFERENCE.read_text())) - 1).max())

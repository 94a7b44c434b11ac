"""Equilibria as tables, with their stability and steady states."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from dynest.arrays import Floats, Table
from dynest.models.game.anchor import share_columns
from dynest.models.game.newton import Trial
from dynest.models.grouping import group_rows


def steady_state(found: Trial) -> Floats:
    """The long-run chance of each cell, given the traits. NaN where it depends on the start."""
    valuation, arena = found.valuation, found.valuation.arena
    step = valuation.moves.links[0][0]
    flows = valuation.beliefs.chances(0)[..., None] * step.weights
    sources = np.broadcast_to(np.arange(arena.size)[:, None], flows.shape)
    links = (flows[flows > 0], (sources[flows > 0], step.successor[flows > 0]))
    chain = sparse.csr_array(links, shape=(arena.size, arena.size))
    _, group = csgraph.connected_components(chain, connection="strong")
    leaving = group[links[1][0]] != group[links[1][1]]
    closed = np.setdiff1d(group[links[1][0]], group[links[1][0][leaving]])
    traits = [arena.columns[trait.variable.key] for trait in arena.structure.traits]
    _, kind = group_rows(traits, arena.size)
    chances = np.zeros(arena.size)
    for members in (np.flatnonzero(group == each) for each in closed):
        chances[members] = _invariant(chain[members][:, members])
    return np.where(np.bincount(kind, chances)[kind] < 1.5, chances, np.nan)


def _invariant(chain: sparse.csr_array) -> Floats:
    size = chain.shape[0]
    balance = (sparse.eye_array(size, format="csr") - chain.T).tocsr()
    system = sparse.vstack([np.ones((1, size)), balance[1:]], format="csc")
    return np.maximum(linalg.splu(system).solve(np.eye(1, size)[0]), 0.0)


def equilibrium_tables(found: Trial, number: int, is_chosen: bool) -> tuple[Table, Table]:
    """Its rows of `solution.csv`, and its row of `equilibria.csv`."""
    valuation, arena = found.valuation, found.valuation.arena
    cells = np.flatnonzero(arena.possible.any(axis=0))
    shares = share_columns(arena, found.shares)
    results = {p.titled("value"): x for p, x in zip(arena.players, valuation.worth, strict=True)}
    results |= shares
    radius = found.replies.spectral_radius()
    summary: dict[str, object] = {
        "equilibrium": number,
        "selected": is_chosen,
        "stable": None if np.isnan(radius) else radius < 1,
        "spectral_radius": radius,
        "residual": np.abs(found.gaps).max(initial=0.0),
    }
    if arena.structure.horizon is None:
        results["steady_state"] = chances = steady_state(found)
        if not arena.structure.traits:
            summary |= {f"share[{name[2:]}]": chances @ x for name, x in shares.items()}
    table = {"equilibrium": np.full(len(cells), number)}
    for name, column in arena.table(valuation.point, cells).items():
        table[f"state_{name}" if name in {*results, "equilibrium"} else name] = column
    table |= {name: column[cells] for name, column in results.items()}
    return table, {name: np.array([value]) for name, value in summary.items()}

"""The inversion, the representation of values, and their derivatives."""

import numpy as np
import pytest
from scipy import integrate, stats

import dynest
from dynest.models.build import build_model
from dynest.models.ccp.arena import Arena
from dynest.models.ccp.moves import ALL
from dynest.models.ccp.replies import Differences, Replies
from dynest.models.ccp.shares import Shares, normalized
from dynest.models.ccp.valuation import Beliefs, Rule, Valuation
from dynest.models.dynamic.bellman import Bellman
from dynest.models.names import free_keys, point_of
from dynest.models.taste.logit import Logit, NestedLogit
from dynest.models.taste.normal import NormalTastes
from dynest.runtime.journal import Journal
from dynest.runtime.streams import Draws
from dynest.runtime.threads import numerical_work
from tests.choice_models import TASTES, machine, rivalry
from tests.derivatives import central_differences
from tests.random_models import random_spec

FAMILIES = {
    "logit": (Logit(), [1.7], 4),
    "nested": (NestedLogit((0, 1, 0, 1)), [0.4, 0.9], 4),
    "normal": (NormalTastes(), [0.8], 4),
    "probit": (NormalTastes(), [1.3], 2),
}
# Those with taste shocks and no normal shocks.
SEEDS = [s for s in range(60) if s % 4 < 3 and "e" not in random_spec(s)["model"]["shocks"]]


@pytest.fixture(autouse=True)
def quiet():
    with numerical_work():
        yield


def corrections(name, values, settings=None):
    family, usual, _ = FAMILIES[name]
    settings = [np.float64(x) for x in settings or usual]
    return family.inverse(np.log(family.emax(values, usual).in_values))(settings)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_inversion_gives_back_the_values(name):
    family, settings, size = FAMILIES[name]
    values = np.random.default_rng(0).normal(0, 1.2, (size, 50))
    values[0, :10] = -np.inf
    expected = np.where(values > -np.inf, family.emax(values, settings).result - values, 0)
    assert corrections(name, values).psi == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_expected_shocks_are_those_of_simulated_choosers(name):
    family, settings, size = FAMILIES[name]
    values, draws = np.linspace(0, 0.9, size)[:, None], Draws(0, "test", 400_000)
    shocks = family.shocks(settings, list("abcd")[:size], draws)
    taken = (values + shocks).argmax(axis=0)
    means = [shocks[j, taken == j].mean() for j in range(size)]
    assert corrections(name, values).shocks[:, 0] == pytest.approx(means, abs=0.025)


def test_a_probits_correction_by_integration():
    gap = np.sqrt(2) * 1.3 * stats.norm.ppf(1e-6)
    gain = integrate.quad(lambda x: (gap + x) * stats.norm.pdf(x, 0, 1.3 * 2**0.5), -gap, 40)[0]
    found = NormalTastes().inverse(np.log([[1e-6], [1 - 1e-6]]))([1.3]).psi[:, 0]
    assert found == pytest.approx([gain - gap, gain], rel=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_corrections_derivatives(name):
    (family, settings, size), random = FAMILIES[name], np.random.default_rng(1)
    logs = normalized(random.normal(size=(1, size, 6)))
    direction = random.normal(size=logs.shape)
    above, below = (normalized(logs + sign * 1e-6 * direction)[0] for sign in (1, -1))
    found = family.inverse(logs[0])(settings)
    numeric = family.inverse(above)(settings).psi - family.inverse(below)(settings).psi
    exact = np.einsum("jkx,kx->jx", found.in_logs, above - below)
    assert exact == pytest.approx(numeric, rel=1e-4, abs=1e-11)
    for n, step in enumerate(1e-4 * np.eye(len(settings))):
        moved = family.inverse(logs[0])(list(settings + step)).psi
        assert found.in_settings[n] == pytest.approx((moved - found.psi) / 1e-4, abs=1e-8)


def arena_of(spec):
    model = build_model(spec, Journal())
    shop = model.shop
    bellman = Bellman(shop.laws, shop.integration, Journal(), free_keys(model.parameters))
    return model, Arena(shop.space(), bellman)


def random_rule(arena, random):
    """Weights that sum to 1, some of them negative."""
    noise = random.uniform(-0.3, 0.3, arena.shape) * arena.available
    weights = np.exp(arena.even) * (1 - noise.sum(axis=1, keepdims=True)) + noise
    return Rule(weights, random.random(arena.chooses.shape) < 0.2)


@pytest.mark.parametrize("seed", SEEDS)
def test_random_decision_weights_give_the_solvers_values(seed, load):
    model, arena = arena_of(load(random_spec(seed)))
    sweep = model.shop.sweep(model.shop.solver(arena.space))
    solved = [(s.values, s.stage.average(s.continuation).shares) for s in sweep][::-1]
    shares = np.hstack([each.reshape(arena.shape[1], -1) for _, each in solved])
    offers = shares.sum(axis=0)
    beliefs = Beliefs(
        arena, np.log(shares / offers)[None], random_rule(arena, np.random.default_rng(seed))
    )
    valuation = Valuation(beliefs, model.structure.point)
    by_state = (valuation.worth[0] * offers).reshape(-1, arena.space.laws.n_offers).sum(axis=1)
    assert by_state == pytest.approx(np.concatenate([values for values, _ in solved]), abs=1e-9)
    gaps = np.where(arena.available, valuation.gaps, np.nan)
    assert np.nanmax(gaps, axis=1) == pytest.approx(np.nanmin(gaps, axis=1), abs=1e-9)


@pytest.mark.parametrize("horizon", ["infinite", 4])
@pytest.mark.parametrize("family", TASTES)
def test_random_decision_weights_give_an_equilibriums_values(family, horizon, load):
    spec = load(rivalry(family, horizon))
    (model, arena), table = arena_of(spec), dynest.solve(spec).tables["solution"]
    players = ["north", "south"]
    shares = [[table[f"p_{c}_{player}"] for c in ("keep", "mend", "renew")] for player in players]
    beliefs = Beliefs(arena, np.log(shares), random_rule(arena, np.random.default_rng(0)))
    expected = np.array([table[f"value_{player}"] for player in players])
    assert Valuation(beliefs, model.structure.point).worth == pytest.approx(expected, abs=1e-9)


def differences(table, arena):
    """Values count only where they are available, and only against each other."""
    mask = arena.available.reshape(*arena.shape, *[1] * (table.ndim - 3))
    return (table - (table * mask).sum(1, keepdims=True) / mask.sum(1, keepdims=True)) * mask


CHANGED = [
    *(random_spec(seed) for seed in SEEDS[:10]),
    machine("nested_logit"),
    rivalry("normal", 3),
    rivalry("nested_logit"),
]


@pytest.mark.parametrize("spec", CHANGED)
@pytest.mark.parametrize("by_rule", [False, True])
def test_derivatives_equal_finite_differences(spec, by_rule, load):
    (model, arena), random = arena_of(load(spec)), np.random.default_rng(2)
    rule, parameters = random_rule(arena, random) if by_rule else None, model.parameters
    logs = normalized(arena.even + random.normal(size=arena.shape))

    def at(logs, values=parameters.values):
        return Valuation(Beliefs(arena, logs, rule), point_of(parameters, values))

    step = 1e-6 * random.normal(size=len(parameters.free))
    in_simplex = np.array([parameters.entries[n].in_simplex for n in parameters.free])
    step[in_simplex] -= step[in_simplex].mean() if in_simplex.any() else 0
    moved = np.zeros(len(parameters))
    moved[parameters.free] = step
    numeric = at(logs, parameters.values + moved).gaps - at(logs, parameters.values - moved).gaps
    exact = np.add(*at(logs).slopes(range(len(step)), ALL)) @ (2 * step)
    assert differences(exact, arena) == pytest.approx(differences(numeric, arena), abs=1e-11)

    direction = random.normal(size=arena.shape)
    above, below = (normalized(logs + sign * 1e-6 * direction) for sign in (1, -1))
    change = np.where(arena.available, above - below, 0.0)[..., None]
    pushed, numeric = at(logs).push(change), at(above).values() - at(below).values()
    assert differences(pushed[..., 0], arena) == pytest.approx(
        differences(numeric, arena), abs=1e-11
    )

    cells = np.arange(0, arena.size, 2)
    weights = differences(random.normal(size=(*arena.shape, 1)), arena)[:, :, cells]
    pulled = at(logs).pull(weights, cells)
    assert np.sum(pulled * change) == pytest.approx(
        np.sum(weights * pushed[:, :, cells]), abs=1e-14
    )


@pytest.mark.parametrize(
    "spec", [rivalry("nested_logit", 4), rivalry("normal"), machine("logit", 3)]
)
def test_newtons_system_against_a_matrix_of_differences(spec, load):
    (model, arena), random = arena_of(load(spec)), np.random.default_rng(3)
    point, packing = model.structure.point, Differences(arena.available)

    def valuation(flat):
        logs = Shares(arena)(point, packing.unpacked(flat[:, None])[..., 0]).logs
        return Valuation(Beliefs(arena, logs), point)

    start, right = random.normal(size=packing.size), random.normal(size=(packing.size, 2))
    matrix = central_differences(
        lambda x: packing.packed(valuation(x).values()[..., None])[:, 0], start
    ).T
    replies = Replies(valuation(start))
    expected = np.linalg.solve(np.eye(packing.size) - matrix, right)
    assert packing.packed(replies.solve(packing.unpacked(right))) == pytest.approx(
        expected, abs=1e-6
    )
    if len(arena.players) > 1:
        assert replies.spectral_radius() == pytest.approx(
            np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-5
        )

"""The tables that stand in for a batch's log posteriors, against the formulas."""

import numpy as np
import pytest

import lifetest as lt
from lifetest._surface import core_of
from lifetest.likelihoods.objective import Objective
from lifetest.samplers.batch_envelopes import Envelopes
from lifetest.samplers.batch_proposals import Members, can_tabulate
from lifetest.samplers.interpolation import TOLERANCE, Density

COUNT, SHAPE, SAMPLES = 10_000, 400.0, np.array([1, 0])
Gamma = lt.priors.Gamma


class Formula(Objective):
    """An objective with one multiplier, which counts the points that it is asked for."""

    def __init__(self, size, log_density):
        self.unknowns, self.collapsed, self.shapes = range(size), (size,), np.full((1, 2), SHAPE)
        self.log_density, self.asked = log_density, 0

    def value_and_rates(self, points, samples):
        self.asked += points[0].size
        shift = samples.reshape(-1, *[1] * (points.ndim - 2))
        return self.log_density(points) - 1e6 * shift, (1e-9 * (1 + shift + np.exp(points[:1])))


def smooth(x):
    return -np.square(x).sum(axis=0) / 2 - 5 * np.logaddexp(0, x.sum(axis=0) / 2)


def tabulated(formula, divisor=None):
    size = len(formula.unknowns)
    density = Density(formula, SAMPLES, divisor=divisor)
    return density.tabulated(np.zeros((2, size)), np.ones((2, size)), 8.0, COUNT)


def share_evaluated(formula, points):
    """Asserts that every value is right, and gives the share that the formula was asked for."""
    values, rates = tabulated(formula).value_and_rates(points)
    asked = formula.asked
    exact_values, exact_rates = formula.value_and_rates(points, SAMPLES)
    np.testing.assert_allclose(values, exact_values, rtol=0, atol=TOLERANCE)
    np.testing.assert_allclose(rates, exact_rates, rtol=TOLERANCE / np.sqrt(SHAPE))
    return asked / points[0].size


def points_of(size):
    return np.random.default_rng(1).standard_t(6, (size, 2, COUNT))


@pytest.mark.parametrize("size", [1, 2])
def test_a_smooth_density_needs_few_exact_values(size):
    assert share_evaluated(Formula(size, smooth), points_of(size)) < 0.2


@pytest.mark.parametrize("size", [1, 2])
def test_points_beyond_the_table_are_evaluated_exactly(size):
    assert share_evaluated(Formula(size, smooth), points_of(size) + 40) >= 1


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize(
    "fault",
    [
        lambda x: -np.abs(x[0] - 0.3),
        lambda x: 0.05 * (x[-1] > 3),
        lambda x: np.where(x[0] < -2, -np.inf, 0),
        lambda x: 1e6 * x[0],
    ],
    ids=["kink", "jump in a tail", "wall", "steep"],
)
def test_the_cells_around_a_fault_are_evaluated_exactly(size, fault):
    assert share_evaluated(Formula(size, lambda x: smooth(x) + fault(x)), points_of(size)) > 0


def test_a_divisor_is_taken_from_every_value():
    formula, points = Formula(2, smooth), points_of(2)
    density = tabulated(formula, lambda j, values, members: (1 + j + members) * np.cos(values))
    divisors = np.array([[1, 2], [2, 3]])[..., None] * np.cos(points)
    exact = formula.value_and_rates(points, SAMPLES)[0] - divisors.sum(axis=0)
    np.testing.assert_allclose(density.value_and_rates(points)[0], exact, rtol=0, atol=TOLERANCE)


MODELS = {
    "weibull": {"k": Gamma(2, 1), "scale": Gamma(2, 0.02)},
    "log-normal": {"mu": lt.priors.Normal(4, 3), "sigma": Gamma(2, 2)},
    "gamma": {"alpha": Gamma(2, 1), "lam": Gamma(2, 20)},
    "ceg": {"lam": Gamma(1, 1), "theta": lt.priors.Beta(1, 1)},
    "gompertz": {"alpha": Gamma(1, 2), "beta": Gamma(1, 20)},
    "lindley": {"theta": Gamma(2, 1)},
}


@pytest.mark.parametrize("count", [4000, 20_000], ids=["coarse", "fine"])
@pytest.mark.parametrize("family", MODELS)
def test_the_steps_over_a_real_posterior_are_above_it(family, count):
    model = lt.Model(lt.datasets.load("bearings"), family, priors=MODELS[family])
    (target,) = core_of(model).targets
    assert can_tabulate(target)
    members = Members.of(target, np.array([0]), [np.random.default_rng(1)]).tabulated(count)
    steps = Envelopes.over(members.density)
    points, log_weights, _ = steps.candidates(members.streams, count)
    found = members.density.value_and_rates(points)[0][0]
    np.testing.assert_allclose(found, target.objective.value(points[:, 0]), atol=TOLERANCE, rtol=0)
    assert log_weights.max() < TOLERANCE
    if steps.fits[0]:
        # Their mean is the acceptance rate, with an error below 0.5 / sqrt(count).
        assert np.exp(log_weights).mean() == pytest.approx(steps.acceptance[0], abs=0.04)


def steps_over(log_density, size):
    density = Density(Formula(size, log_density), np.zeros(1, dtype=int))
    return Envelopes.over(density.tabulated(np.zeros((1, size)), np.ones((1, size)), 32.0, 4000))


@pytest.mark.parametrize(
    ("log_density", "size"),
    [
        (lambda x: -2 * np.log1p(x[0] ** 2 / 3), 1),
        (lambda x: -(x[0] ** 2) / 2 - 2000 * (x[1] - x[0]) ** 2, 2),
        (lambda x: -((x[0] - 1) ** 2) / 2, 1),
        (lambda x: np.full(x.shape[1:], -np.inf), 2),
    ],
    ids=["heavy tails", "thin ridge", "mode elsewhere", "nothing"],
)
def test_steps_that_do_not_fit_say_so(log_density, size):
    assert not steps_over(log_density, size).fits[0]


def test_direct_draws_are_void_if_the_density_passes_a_step():
    steps = steps_over(lambda x: -np.square(x).sum(axis=0) / 2, 2)
    assert steps.draw_directly([np.random.default_rng(1)], 4000)[1][0]
    too_low = steps._replace(ceilings=steps.ceilings - 0.05)
    assert not too_low.draw_directly([np.random.default_rng(1)], 4000)[1][0]

"""The compiled loops of a study's batches, and the staircase, against SciPy and ArviZ."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

import lifetest as lt
from lifetest import _compat
from lifetest._surface import core_of
from lifetest.inference.summaries import hpd
from lifetest.samplers import draw_loops
from lifetest.samplers.staircase import draw_on_staircase
from lifetest.studies.methods.batch_summaries import intervals_of, pareto_k
from tests.test_interpolation import steps_over

SEED, LEAST_P = np.uint64(1), 0.001


def assert_uniform(shares):
    """With bins of their own for the tails, which Kolmogorov's test would not notice."""
    edges = special.expit(np.linspace(-7, 7, 41))
    edges = np.concatenate([[0], edges, [1]])
    counts = np.histogram(shares, edges)[0]
    assert stats.chisquare(counts, np.diff(edges) * len(shares)).pvalue > LEAST_P
    assert abs(np.corrcoef(shares[1:], shares[:-1])[0, 1]) < 4 / np.sqrt(len(shares))


def test_the_generator_is_splitmix64():
    # Its published first outputs from the seed 1234567.
    published = np.array([6457827717110365317, 3203168211198807973, 9817491932198370423])
    draw_loops.fill_uniform(np.uint64(1234567), found := np.empty(3))
    np.testing.assert_allclose(found, published / 2**64, rtol=1e-14)


def test_an_alias_table_keeps_every_mass():
    masses = np.random.default_rng(1).random(500) ** 20 * (np.arange(500) % 7 > 0)
    chances, aliases = draw_loops.alias_table(masses)
    own = chances.clip(0, 1)
    shares = (own + np.bincount(aliases, 1 - own, 500)) / 500
    np.testing.assert_allclose(shares, masses / masses.sum(), atol=1e-13)


@pytest.mark.parametrize("count", [25_000, 400_000], ids=["few steps", "many"])
@pytest.mark.parametrize(("a", "b"), [(0.05, 3.0), (1.0, 1.0), (21.0, 0.3), (1e5, 2e3)])
def test_gammas_and_betas(a, b, count):
    draw_loops.draw_gamma_or_beta(SEED, False, a, b, found := np.empty(count))
    assert_uniform(stats.gamma(a, scale=1 / b).cdf(np.exp(found)))
    draw_loops.draw_gamma_or_beta(SEED, True, a, b, found)
    below, above = (
        special.betainc(a, b, special.expit(found)),
        special.betaincc(b, a, special.expit(-found)),
    )
    assert_uniform(np.where(found < 0, below, above))


def test_direct_draws_of_a_skewed_and_correlated_pair():
    # x is a standardised log gamma variable, and y is normal around 0.8 x.
    def log_density(x):
        return 9 * (x[0] / 3 - np.expm1(x[0] / 3)) - ((x[1] - 0.8 * x[0]) / 0.6) ** 2 / 2

    steps = steps_over(log_density, 2)
    ((x,), (y,)), is_sound = steps.draw_directly([np.random.default_rng(1)], 400_000)
    assert steps.fits[0]
    assert is_sound[0]
    assert_uniform(stats.gamma(9).cdf(9 * np.exp(x / 3)))
    assert_uniform(stats.norm.cdf((y - 0.8 * x) / 0.6))


@pytest.mark.parametrize(
    ("resamples", "width", "moves"), [(False, 1, 3), (True, 2, 3), (True, 50, 1)]
)
def test_chains_turn_a_wide_normal_into_a_narrow_one(resamples, width, moves):
    chains, draws, tune = 4, 5000, 50
    points = np.random.default_rng(1).normal(0, 2, chains * (1 + (draws + tune) * width * moves))
    weights, kept = (
        stats.norm.pdf(points, 0.5) / stats.norm.pdf(points, 0, 2),
        np.empty((chains, draws), int),
    )
    accepted = draw_loops.follow_chains(SEED, weights, resamples, width, moves, kept)
    assert stats.kstest(points[kept[:, ::5]].ravel(), stats.norm(0.5).cdf).pvalue > LEAST_P
    if moves == 1:
        assert accepted == pytest.approx((np.diff(kept) != 0).mean(), abs=1e-3)


@pytest.mark.parametrize("level", [0.5, 0.95])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_shortest_intervals_are_those_of_a_single_fit(level, is_weighted):
    rng = np.random.default_rng(1)
    values = rng.standard_normal((5, 2, 1000)) ** 3
    values[1], values[2] = np.round(values[1], 1), 1e9 + values[2]
    values[3, :, :30], values[4, :, :600] = -np.inf, np.inf
    weights = rng.dirichlet(np.full(1000, 0.3), 2) if is_weighted else None
    found = intervals_of(values, weights, level, "hpd")
    for j, k in np.ndindex(values.shape[:2]):
        expected = hpd(values[j, k], level, weights[k] if is_weighted else None)
        np.testing.assert_allclose(found[:, j, k], expected, rtol=1e-11)


@pytest.mark.parametrize("spread", [0.3, 1.5, 4.0])
@pytest.mark.parametrize("count", [100, 4000])
def test_the_pareto_shape_is_arvizs(spread, count):
    log_weights = np.random.default_rng(1).normal(0, spread, count)
    found = pareto_k(special.softmax(log_weights))
    # The two generations of ArviZ round the tail's length differently.
    assert found == pytest.approx(_compat.pareto_k(log_weights), abs=0.02)


def test_the_staircase_draws_a_gamma_posterior():
    # With k = 1 and this prior, the reciprocal of the scale has a gamma posterior.
    data, prior = lt.LifeData.right_censored([1.0, 2.5, 4.0], [1, 1, 1]), lt.priors.Gamma(0, 0)
    model = lt.Model(data, "weibull", fixed={"k": 1}, priors={"scale": prior})
    (log_scales,) = draw_on_staircase(*core_of(model).targets, 400_000, np.random.default_rng(1))
    assert_uniform(stats.gamma(3, scale=1 / 7.5).cdf(np.exp(-log_scales)))


def test_the_staircase_leaves_a_long_tail_to_the_grid():
    data, prior = lt.LifeData.right_censored([1.0, 2.5], [0, 0]), lt.priors.Gamma(0.05, 1)
    model = lt.Model(data, "lindley", priors={"theta": prior})
    assert draw_on_staircase(*core_of(model).targets, 100, np.random.default_rng(1)) is None


def test_single_fits_do_not_load_numba():
    program = (
        "import sys, lifetest as lt; lt.methods.Bayes; "
        "lt.Model(lt.datasets.load('bearings'), 'weibull').sample(method='direct'); "
        "sys.exit('numba' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0

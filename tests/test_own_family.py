"""Every estimator and sampler on a family that is defined here, by its cumulative hazard alone."""

import numpy as np
import pytest
from cases import QUIETLY, assert_matches, exact_posterior
from scipy import optimize

import lifetest as lt

FAMILY = lt.Family(
    "linear-hazard",
    {"a": "positive", "b": "positive"},
    cumulative_hazard=lambda t, a, b: a * t + (b * t) ** 2,
)
TRUTH, PLAN = {"a": 0.5, "b": 0.8}, lt.plans.Progressive("30, 0*298, 30")
DATA = PLAN.simulate(FAMILY, TRUTH, random_seed=1)
MODEL = lt.Model(DATA, FAMILY)


@pytest.mark.parametrize("method", ["newton", "em", "sem"])
def test_maximum_likelihood(method):
    t, weights = DATA.times, 1 + np.array(PLAN.removals)

    def cost(x):
        return weights @ (x[0] * t + (x[1] * t) ** 2) - np.log(x[0] + 2 * x[1] ** 2 * t).sum()

    best = optimize.minimize(cost, [1, 1], method="Nelder-Mead", options={"xatol": 1e-9}).x
    fit = MODEL.mle(method, random_seed=1)
    slack = 1e-6 + (4 * fit.monte_carlo_errors if method == "sem" else 0)
    assert ((fit.estimates - best).abs() < slack).all()


@pytest.mark.parametrize("method", ["wald", "profile", "bootstrap-t", "bootstrap-percentile"])
def test_intervals_agree_in_a_large_sample(method):
    fit = MODEL.mle()
    gaps = fit.interval(0.8, method=method, random_seed=1) - fit.interval(0.8)
    assert gaps.abs().lt(0.35 * fit.standard_errors, axis=0).all(axis=None)


@pytest.mark.parametrize("method", ["direct", "metropolis", "importance", "nuts", "weighted"])
def test_samplers(method):
    if method == "weighted":
        posterior = MODEL.importance_sample(random_seed=1)
    else:
        posterior = MODEL.sample(
            2000, chains=2, method=method, random_seed=1, cores=1, progressbar=False
        )
    assert_matches(posterior, exact_posterior(MODEL))


def test_steps_in_spawned_processes():
    import pymc as pm

    options = QUIETLY | {"cores": 2, "mp_ctx": "spawn", "chains": 2, "random_seed": 1}
    idata = pm.sample(2000, tune=10, step=MODEL.step(), model=MODEL.to_pymc(), **options)
    assert_matches(lt.Posterior(idata), exact_posterior(MODEL))


def test_the_rest():
    fit, exact = MODEL.mle(), MODEL.integrate()
    assert ((MODEL.lindley() - exact.estimate()).abs() < 0.05 * fit.standard_errors).all()
    assert fit.goodness_of_fit(resamples=199, random_seed=1)["p_value"].min() > 0.01
    assert fit.shrink(TRUTH)["shrunk"].all()
    assert lt.compare_families(DATA, [FAMILY, "exponential"]).index[0] == FAMILY.name
    expected = lt.evaluate_plan(PLAN, FAMILY, dict(fit.estimates))
    np.testing.assert_allclose(expected.standard_errors, fit.standard_errors, rtol=0.1)
    duration = fit.predict_test(random_seed=1, draws=400).loc["duration"]
    assert duration["lower"] < expected.duration < duration["upper"]

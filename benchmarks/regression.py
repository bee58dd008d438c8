"""A Weibull regression from the data frame to standard errors, and a small one's posterior."""

import time
import tracemalloc
from collections.abc import Iterator

import lifelines
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import surpyval

import lifetest as lt
from benchmarks.harness import Row, race
from benchmarks.samplers import CHAINS, DRAWS, by_nutpie, measured, paired


def sample(n, covariates):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(n, covariates))
    lives = 100 * np.exp(x @ np.linspace(0.3, -0.2, covariates)) * rng.weibull(1.8, n)
    ends = rng.uniform(50, 250, n)
    frame = pd.DataFrame(x, columns=[f"x{j}" for j in range(covariates)])
    return frame.assign(time=np.minimum(lives, ends), failed=(lives <= ends).astype(int))


def names_in(frame):
    return list(frame.columns[:-2])


def model_of(frame, **options):
    data = lt.LifeData.right_censored(frame["time"], frame["failed"])
    names = names_in(frame)
    data = data.with_covariates({name: frame[name] for name in names})
    return lt.Model(data, "weibull", life=" + ".join(names), **options)


def by_lifetest(frame):
    """The slopes on log time, and their standard errors."""
    fit = model_of(frame).mle()
    return [*fit.estimates.to_numpy()[2:], *fit.standard_errors.to_numpy()[2:]]


def by_lifelines(frame):
    fit, names = lifelines.WeibullAFTFitter().fit(frame, "time", "failed"), names_in(frame)
    return [*fit.params_["lambda_"][names], *fit.standard_errors_["lambda_"][names]]


def by_surpyval(frame):
    """Its coefficients speed time up, so they have the other sign."""
    x = frame[names_in(frame)].to_numpy()
    fit = surpyval.WeibullAFT.fit(frame["time"].to_numpy(), x, 1 - frame["failed"].to_numpy())
    return [*-fit.params[2:], *np.asarray(fit.standard_errors())[2:]]


FITTERS = {"lifetest": by_lifetest, "SurPyval": by_surpyval, "lifelines": by_lifelines}


def maxima() -> Iterator[Row]:
    for n, covariates, rounds, target in ((100, 2, 7, 15), (100_000, 10, 3, 5)):
        frame = sample(n, covariates)
        entrants = {name: lambda fit=fit, frame=frame: fit(frame) for name, fit in FITTERS.items()}
        times, answers = race(entrants, rounds)
        job = f"regression, {n:,} rows, {covariates} covariates"
        for place, name in enumerate(sorted(set(times) - {"lifetest"}, key=times.get)):
            np.testing.assert_allclose(answers[name], answers["lifetest"], 2e-3, 1e-5)
            yield Row(job, name, times["lifetest"], times[name], None if place else target)


def cost(n):
    frame = sample(n, 10)
    times, _ = race({"job": lambda: by_lifetest(frame)}, 3)
    tracemalloc.start()
    by_lifetest(frame)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return times["job"], peak


def growth() -> Iterator[Row]:
    (seconds, memory), less = cost(10**6), cost(10**5)
    job, peer = "regression, a million rows", "10 × 100,000 rows"
    yield Row(job, peer, seconds, 10 * less[0])
    yield Row(job, peer, memory, 10 * less[1], unit="MB")


def by_hand(frame):
    x, log_time = frame[names_in(frame)].to_numpy(), np.log(frame["time"].to_numpy())
    with pm.Model() as model:
        k, scale = pm.LogNormal("k", 0, 1), pm.LogNormal("scale", 5, 2)
        slopes = pm.Normal("life", 0, 1, shape=x.shape[1])
        log_total = k * (log_time - pm.math.log(scale) - x @ slopes)
        log_hazard = pm.math.log(k) + log_total - log_time
        pm.Potential(
            "test", (frame["failed"].to_numpy() * log_hazard - pm.math.exp(log_total)).sum()
        )
    return model


def posterior() -> Iterator[Row]:
    """As in `samplers`. Our time runs from the data frame; nutpie's leaves out compiling."""
    frame = sample(100, 2)
    priors = {"k": lt.priors.LogNormal(0, 1), "scale": lt.priors.LogNormal(5, 2)}
    priors |= {f"life:{name}": lt.priors.Normal(0, 1) for name in names_in(frame)}
    options = {"priors": priors, "reference": dict.fromkeys(names_in(frame), 0)}

    def ours(seed):
        began = time.perf_counter()
        found = model_of(frame, **options).sample(DRAWS, chains=CHAINS, random_seed=seed)
        spent = time.perf_counter() - began
        return found.idata, spent

    compiled = nutpie.compile_pymc_model(by_hand(frame))
    close = model_of(frame, **options).importance_sample(200_000, random_seed=1)
    peers = {"nutpie": lambda seed: by_nutpie(compiled, seed)}
    speeds, _ = measured({"lifetest": ours}, peers, close.summary().sort_index(), seconds=10)
    rates = paired(speeds["lifetest"], speeds["nutpie"])
    yield Row("regression's posterior, 100 rows", "nutpie on a Potential", *rates, 3, "/s")


def run() -> Iterator[Row]:
    yield from maxima()
    yield from growth()
    yield from posterior()

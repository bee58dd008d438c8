"""The four papers' models as a PyMC user would write them, with a Potential.

As a script, it is what `lifetest fit` replaces: the posterior of one sample.
"""

import json
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt


def arrays(table):
    """The times as a column, and the failures and the units leaving, by row and component."""
    label = table.get("group", table.get("cause", pd.Series(1, table.index)))
    failed = pd.get_dummies(label).to_numpy(float)
    leaving = (failed if "group" in table else 1) + table.filter(like="removed").to_numpy(float)
    return table[["time"]].to_numpy(), failed, leaving


def gompertz(t, failed, leaving, shared=False, model=None):
    with model or pm.Model() as model:
        alpha, beta = (
            pm.Gamma("alpha", 1, 2, shape=2),
            pm.Gamma("beta", 1, 2, shape=() if shared else 2),
        )
        log_hazard, total = pt.log(alpha * beta) + beta * t, alpha * pt.expm1(beta * t)
        pm.Potential("test", (failed * log_hazard - leaving * total).sum())
    return model


def ceg(t, failed, leaving):
    with pm.Model() as model:
        lam, theta = pm.Gamma("lam", 1, 1), pm.Beta("theta", 1, 1)
        log_base = pt.log(theta + (1 - theta) * pt.exp(-lam * t))
        log_hazard, total = pt.log(lam * theta) - log_base, lam * t + log_base
        pm.Potential("test", (failed * log_hazard - leaving * total).sum())
    return model


def lindley(t, failed, leaving):
    with pm.Model() as model:
        theta = pm.Gamma("theta", 2, 1, shape=2)
        log_hazard = pt.log(theta**2 * (1 + t) / (1 + theta + theta * t))
        total = theta * t - pt.log1p(theta * t / (1 + theta))
        pm.Potential("test", (failed * log_hazard - leaving * total).sum())
    return model


if __name__ == "__main__":
    with gompertz(*arrays(pd.read_csv(sys.argv[1])), shared=True):
        idata = pm.sample(chains=4, nuts_sampler="pymc", random_seed=1, progressbar=False)
    print(json.dumps(float(np.mean(idata.posterior["beta"]))))

"""Reference cases: maximum likelihood in 40-digit arithmetic, posteriors by grid integration."""

import json
from pathlib import Path

import numpy as np

import lifetest as lt

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
INTERIOR = [name for name, case in REFERENCE.items() if "boundary" not in case]
POSTERIORS = [name for name, case in REFERENCE.items() if "posterior" in case]
LOSSES = {
    "mean": lt.SquaredError(),
    "linex(0.5)": lt.Linex(0.5),
    "linex(-0.5)": lt.Linex(-0.5),
    "entropy(0.5)": lt.GeneralEntropy(0.5),
    "entropy(-0.5)": lt.GeneralEntropy(-0.5),
}
QUIETLY = {"progressbar": False, "cores": 1, "compute_convergence_checks": False}


def model_of(name, **options):
    case, kinds = REFERENCE[name], {"gamma": lt.priors.Gamma, "beta": lt.priors.Beta}
    priors = {key: kinds[kind](a, b) for key, (kind, a, b) in case.get("priors", {}).items()}
    data = lt.datasets.load(case["data"])
    return lt.Model(data, case["family"], shared=case.get("shared"), priors=priors, **options)


def assert_matches(posterior, expected):
    """Means within 4.5 Monte Carlo errors, and likewise the mass outside the reference interval."""
    summary, draws = posterior.summary(), posterior.draws
    weights = (
        np.full(len(draws), 1 / len(draws)) if posterior.weights is None else posterior.weights
    )
    for label, right in expected.items():
        row = summary.loc[label]
        assert row["mcse_mean"] < 0.06 * right["sd"]
        assert abs(row["mean"] - right["mean"]) < 4.5 * row["mcse_mean"], label
        size = posterior.effective_size or row["ess_tail"]
        for end, share in zip(right["equal_tailed_95"], (0.025, 0.975), strict=True):
            below = weights[draws[label] < end].sum()
            assert abs(below - share) < 4.5 * np.sqrt(0.025 * 0.975 / size), label


def exact_posterior(model):
    """The quadrature's answer, laid out like a reference posterior."""
    posterior = model.integrate()
    ends = posterior.interval(method="equal-tailed")
    return {
        label: {"mean": row["mean"], "sd": row["sd"], "equal_tailed_95": list(ends.loc[label])}
        for label, row in posterior.summary().iterrows()
    }


def covered_by_the_paper(family):
    """A model whose posterior lies where the papers' proposals do."""
    if family == "gompertz":
        data = lt.LifeData.joint(
            [0.3, 0.38, 0.44], ["a", "b", "a"], {"a": [0, 0, 1], "b": [1, 0, 1]}
        )
        priors = {"alpha": lt.priors.Gamma(1, 20), "beta": lt.priors.Gamma(4, 1.5)}
        return lt.Model(data, family, shared="beta", priors=priors)
    data = lt.LifeData.progressive([0.2, 0.5], [1, 0])
    return lt.Model(
        data, family, priors={"lam": lt.priors.Gamma(4, 1), "theta": lt.priors.Beta(6, 1)}
    )

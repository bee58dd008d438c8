"""A warning for right-truncated data whose answer lies where the likelihood underflows.

Truncation divides by the chance of failing before the limit. Such data often cannot rule out ever
longer lives, and once that chance is below the least float the likelihood is taken for 0.
"""

import numpy as np

from lifetest._arguments import Array
from lifetest.covariates.regression import Exposure
from lifetest.inference.problem import Problem

_MOST_ROWS, _MOST_DRAWS = 200, 10_000  # that are checked, evenly spread
_NEARLY_UNDERFLOWS = 1e-250
_HARMLESS_SHARE = 1e-3  # of the posterior


def underflow_warnings(problem: Problem, values: Array, shares: Array) -> list[str]:
    """`values` are by parameter and draw, and `shares` are the draws' weights."""
    layout, records = problem.layout, problem.sample.records
    limits = records.right_truncation
    if limits is None:
        return []
    step = 1 + len(shares) // _MOST_DRAWS
    values, shares = values[:, ::step], shares[::step]
    is_near = np.zeros(len(shares), dtype=bool)
    for group in range(layout.labels.n_groups):
        index = np.flatnonzero((records.of_group(group)[0] > 0) & (limits < np.inf))
        index = index[np.argsort(limits[index])][:: 1 + len(index) // _MOST_ROWS]
        if not index.size:
            continue
        under = None
        if layout.regression is not None and records.condition is not None:
            under = Exposure(layout.regression, records.condition[index])
        no_effects = [0.0] * len(layout.hierarchy)
        lifetime = layout.lifetimes(values[..., None], None, under, no_effects)[group]
        is_near |= (lifetime.cumulative_hazard(limits[index]) < _NEARLY_UNDERFLOWS).any(axis=-1)
    if shares @ is_near <= _HARMLESS_SHARE * shares.sum():
        return []
    return [
        "These right-truncated data allow lives so long that the chance of failing before the "
        "limit is too small to compute. Longer ones were left out, so estimates and upper bounds "
        "on life may be too low. Give a prior that rules such lives out, or add the units that "
        "did not fail."
    ]

"""Standard errors by the delta method, and the intervals that use them, for a batch of fits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from lifetest._arguments import Array
from lifetest.estimators.estimands import Parameters
from lifetest.estimators.maximum import Maximum
from lifetest.families.ranges import Range
from lifetest.likelihoods.layout import Layout


class Quantities(NamedTuple):
    """Estimates by quantity and sample, on the natural scale and on one without bounds."""

    estimate: Array
    error: Array
    free: Array
    free_error: Array
    ranges: list[Range]

    def natural(self, free: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.array([r.natural(u) for r, u in zip(self.ranges, free, strict=True)])

    def interval(self, level: float, method: str) -> tuple[Array, Array]:
        z = special.ndtri((1 + level) / 2)
        with np.errstate(invalid="ignore"):
            if method == "wald":
                return self.estimate - z * self.error, self.estimate + z * self.error
            half = z * self.free_error
            return self.natural(self.free - half), self.natural(self.free + half)


def fitted_parameters(layout: Layout, maximum: Maximum) -> Parameters:
    return Parameters(layout.names, layout.natural(maximum.free), layout, maximum.absent)


def of_parameters(layout: Layout, maximum: Maximum) -> Quantities:
    errors = maximum.free_errors()
    return Quantities(
        maximum.estimates(layout),
        errors * maximum.slopes(layout),
        maximum.free,
        errors,
        layout.ranges,
    )


def of_function(
    layout: Layout,
    maximum: Maximum,
    function: Callable[[Parameters], Array],
    positive: Array | None = None,
) -> Quantities:
    """`function` gives quantities along its first axis. Those that are `positive`, by default
    those never estimated below 0, have the log as their unbounded scale."""
    count, size = maximum.free.shape
    step = 1e-4 * np.clip(np.nan_to_num(maximum.free_errors(), nan=1.0), 1e-4, 1)
    offsets = np.hstack([np.zeros((count, 1)), np.eye(count), -np.eye(count)])
    free = (maximum.free[:, None] + offsets[..., None] * step[:, None]).reshape(count, -1)
    absent = np.tile(maximum.absent, 2 * count + 1)
    values = function(Parameters(layout.names, layout.natural(free), layout, absent))
    values = values.reshape(len(values), 2 * count + 1, size)
    estimate = values[:, 0]
    if positive is None:
        positive = (estimate < 0).sum(axis=1) == 0
    with np.errstate(all="ignore"):
        # Relative differences, so that a quantity such as 1e-200 does not underflow when squared.
        scale = np.where(np.isfinite(estimate) & (estimate != 0), np.abs(estimate), 1.0)
        above, below = values[:, 1 : count + 1], values[:, count + 1 :]
        slopes = np.where(above == below, 0.0, above - below) / (2 * step) / scale[:, None]
        relative = np.sqrt(np.einsum("qin,ijn,qjn->qn", slopes, maximum.covariance, slopes).clip(0))
        # A quantity that moves with a parameter at the edge has no standard error.
        moves = (np.abs(slopes * np.nan_to_num(maximum.edge, nan=1.0)) > 0).any(axis=1)
        runs = np.abs((slopes * _drift(maximum)).sum(axis=1)) > 1e-3
        relative = np.where(moves & runs, np.nan, relative)
        logs = np.where(positive[:, None], np.log(estimate), estimate)
    free_error = np.where(positive[:, None], relative, relative * scale)
    ranges = [Range.POSITIVE if p else Range.REAL for p in positive]
    return Quantities(estimate, relative * scale, logs, free_error, ranges)


def _drift(maximum: Maximum) -> Array:
    """The direction in which each fit at a boundary is still moving, on the free scale."""
    at_edge = np.flatnonzero((maximum.edge != 0).any(axis=0))
    drift = np.nan_to_num(maximum.edge, nan=1.0)
    if at_edge.size:
        covariance = np.nan_to_num(maximum.covariance[..., at_edge].transpose(2, 0, 1))
        across = covariance @ np.linalg.pinv(covariance, rcond=1e-13, hermitian=True)
        drift[:, at_edge] -= np.einsum("nij,jn->in", across, drift[:, at_edge])
    return drift

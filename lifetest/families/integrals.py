"""A lifetime's mean and its causes' cumulative incidence, by quadrature between its quantiles.

The lifetime's parameters are scalars, or columns with one row for each set of values.
"""

import numpy as np

from lifetest._arguments import Array
from lifetest.families.lifetime import Lifetime

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_EARLY = np.array([1e-13, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 0.01, 0.05, 0.15, 0.4, 1.0])
_LATE = np.array([2.0, 3.5, 6, 10, 16, 25, 36, 50, 70, 100, 140, 200, 280, 400, 560])
_SHORTEST, _LONGEST = 1e-300, 1e300


def _panels(edges: Array) -> tuple[Array, Array]:
    """Gauss-Legendre times, and the log of their weights for dt, between successive edges."""
    logs = np.log(edges)
    half = np.diff(logs, axis=-1)[..., None] / 2
    y = logs[..., :-1, None] + half * (1 + _NODES)
    shape = (*edges.shape[:-1], -1)
    return np.exp(y).reshape(shape), (y + np.log(half * _WEIGHTS)).reshape(shape)


def mean_life(lifetime: Lifetime) -> Array:
    with np.errstate(all="ignore"):
        edges = np.clip(lifetime.inverse(np.append(_EARLY, _LATE)), _SHORTEST, _LONGEST)
        edges = np.maximum.accumulate(edges, axis=-1)
        t, log_weights = _panels(edges)
        body = np.exp(log_weights - lifetime.cumulative_hazard(t)).sum(axis=-1)
        # Beyond the last edge, survival falls as a power of time, or faster.
        end = edges[..., -1:]
        power = end * lifetime.hazard(end)
        rest = np.exp(np.log(end) - lifetime.cumulative_hazard(end)) / (power - 1)
        return (
            edges[..., 0] + body + np.where(power <= 1 + 1e-10, np.inf, np.nan_to_num(rest))[..., 0]
        )


def cumulative_incidence(lifetime: Lifetime, cause: int, times: Array) -> Array:
    """The chance of failing from `cause` by each time, along the last axis."""
    with np.errstate(all="ignore"):
        times = np.clip(times, 0, _LONGEST)
        reached = lifetime.cumulative_hazard(times)
        first = np.where(reached > 0, reached, 1.0).min(axis=-1, keepdims=True).clip(max=1)
        levels = np.append(_EARLY, _LATE[:7]) + 0 * first
        ladder = lifetime.inverse(np.concatenate([first * _EARLY[:-1], levels], axis=-1))
        edges = np.concatenate([times + 0 * first, ladder], axis=-1)
        edges = np.clip(edges, _SHORTEST, ladder[..., -1:].clip(_SHORTEST, _LONGEST))
        order = np.argsort(edges, axis=-1)
        t, log_weights = _panels(np.take_along_axis(edges, order, axis=-1))
        density = lifetime.risks[cause].log_hazard(t) - lifetime.cumulative_hazard(t)
        parts = np.nan_to_num(np.exp(log_weights + density)).reshape(
            *order.shape[:-1], -1, len(_NODES)
        )
        totals = np.concatenate([0 * first, np.cumsum(parts.sum(axis=-1), axis=-1)], axis=-1)
        found = np.take_along_axis(totals, np.argsort(order, axis=-1)[..., : len(times)], axis=-1)
        return np.where(reached > 0, np.minimum(found, 1), 0.0)

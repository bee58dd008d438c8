"""Bayes estimates and credible intervals from the draws of many samples.

Values are by quantity, sample and draw. Weights, if there are any, are by sample and draw, and each
sample's sum to 1.
"""

import numpy as np

from lifetest._arguments import Array
from lifetest.inference.draws import MEAN
from lifetest.inference.summaries import hpd, quantiles
from lifetest.losses import Loss, estimate_from, log_mean_exp, moment_of
from lifetest.studies.methods import summary_loops

_FEW_DRAWS = 0.02  # an average that this share of the draws carries is not to be trusted
_LEAST_TAIL = 5  # weights, to fit a shape to
_PRIOR_SHAPE, _PRIOR_WEIGHTS = 0.5, 10  # the prior is worth so many
_NEAR_ZERO = 1e-5  # a log moment below this needs the more careful sum


def estimates_of(
    values: Array, weights: Array | None, loss: Loss, infinite: Array
) -> tuple[Array, Array]:
    """By quantity and sample: the estimates, and whether a few draws decide each.

    `infinite` marks those whose moment is known to be infinite.
    """
    count = values.shape[2]
    shares = np.full((1, count), 1 / count) if weights is None else weights
    with np.errstate(all="ignore"):
        moment = _means if moment_of(loss) is None else _other_estimates
        found, terms, can_be_thin = moment(values, shares, loss, infinite)
        # Kish's effective number of the draws that carry each average.
        carrying = 1 / np.vecdot(terms, terms)
    return found, can_be_thin & (carrying < _FEW_DRAWS / np.vecdot(shares, shares))


def _means(values: Array, shares: Array, loss: Loss, infinite: Array) -> tuple[Array, Array, Array]:
    """The estimates, each draw's share of them, and whether those shares mean anything."""
    terms = values * shares
    found = np.where(infinite, np.inf, terms.sum(axis=2))
    terms *= 1 / found[..., None]
    return found, terms, np.isfinite(found) & (values.min(axis=2) >= 0)


def _other_estimates(
    values: Array, shares: Array, loss: Loss, infinite: Array
) -> tuple[Array, Array, Array]:
    """As `_means`, for a loss whose estimate comes from the log of a moment."""
    kind, power = moment_of(loss) or MEAN
    logs = power * (values if kind == "linear" else np.log(values))
    terms = logs + np.log(shares)
    peak = terms.max(axis=2)
    terms -= peak[..., None]
    totals = np.exp(terms, out=terms).sum(axis=2)
    terms *= 1 / totals[..., None]
    log_moments = peak + np.log(totals)
    for k in np.flatnonzero(~(np.abs(log_moments) > _NEAR_ZERO).all(axis=0)):
        log_moments[:, k] = log_mean_exp(logs[:, k], shares[k if len(shares) > 1 else 0])
    log_moments[infinite] = np.inf
    return estimate_from(loss, log_moments), terms, np.isfinite(log_moments)


def pareto_k(weights: Array) -> float:
    """The shape of the weights' upper tail, by Zhang and Stephens's (2009) estimate with the prior
    of Vehtari and others (2024). A call of ArviZ's costs as much as the sampling."""
    count = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    top = np.sort(np.partition(weights, -count - 1)[-count - 1 :])
    excess = top[top > top[0]] - top[0]
    if (count := len(excess)) < _LEAST_TAIL:
        return np.inf
    trials, quartile = 30 + int(np.sqrt(count)), excess[int(count / 4 + 0.5) - 1]
    with np.errstate(all="ignore"):
        slopes = (np.sqrt(trials / (np.arange(trials) + 0.5)) - 1) / (3 * quartile) - 1 / excess[-1]
        shapes = np.log1p(np.outer(slopes, excess)).sum(axis=1) / count
        profile = count * (np.log(slopes / shapes) - shapes)
        chances = np.exp(profile - profile.max())
        summed = np.log1p(slopes @ chances / chances.sum() * excess).sum()
    shape = (summed + _PRIOR_WEIGHTS * _PRIOR_SHAPE) / (count + _PRIOR_WEIGHTS)
    return float(shape) if np.isfinite(shape) else np.inf


def intervals_of(values: Array, weights: Array | None, level: float, method: str) -> Array:
    """By end, quantity and sample."""
    if method == "hpd" and weights is None:
        return _plain_hpds(values, level)
    ends = np.empty((2, *values.shape[:2]))
    for k in range(values.shape[1]):
        own = None if weights is None else weights[k]
        if method == "hpd" and own is not None:
            ends[..., k] = np.transpose([_weighted_hpd(row, level, own) for row in values[:, k]])
        else:
            ends[..., k] = quantiles(values[:, k], [(1 - level) / 2, (1 + level) / 2], own).T
    return ends


def _plain_hpds(values: Array, level: float) -> Array:
    """As `summaries.hpd`, which is left the draws that are not all finite."""
    in_order, span = np.sort(values), int(level * values.shape[2])
    pairs = np.array([in_order[..., : values.shape[2] - span], in_order[..., span:]])
    with np.errstate(invalid="ignore"):
        lengths = pairs[1] - pairs[0]
    ends = np.take_along_axis(pairs, lengths.argmin(axis=2)[None, ..., None], axis=3)[..., 0]
    for j, k in np.argwhere(~np.isfinite(lengths).all(axis=2)):
        ends[:, j, k] = hpd(values[j, k], level)
    return ends


def _weighted_hpd(values: Array, level: float, weights: Array) -> Array | tuple[float, float]:
    index_mask, keys = 2 ** len(values).bit_length() - 1, np.empty(len(values), dtype=np.int64)
    values = np.ascontiguousarray(values)
    summary_loops.write_keys(values.view(np.int64), index_mask, keys)
    keys.sort()
    if not np.isfinite(values[keys[0] & index_mask] - values[keys[-1] & index_mask]):
        return hpd(values, level, weights)
    return summary_loops.shortest(keys, index_mask, values, weights, level)

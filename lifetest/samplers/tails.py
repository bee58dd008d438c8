"""Whether a posterior, or one of its moments, has a finite integral.

A posterior can fall by a factor of e^1000 and still level off, so no grid or chain would notice.
The test here follows each parameter far out along the ridge of the others.
"""

from typing import NamedTuple

import numpy as np

from lifetest._arguments import Array
from lifetest.families.ranges import Range
from lifetest.likelihoods.newton import Outcome, maximize_holding
from lifetest.likelihoods.objective import Objective
from lifetest.priors import Beta, Gamma, LogNormal, Normal
from lifetest.samplers.target import Target, covariance_root

_DISTANCES = 0.2 * 1.5 ** np.arange(20)


class Tails(NamedTuple):
    heavy: Array  # by unknown, direction (down, up) and sample: the integral diverges there
    least_rates: Array  # by multiplier and sample: the least gamma rate met on the way


def follow_tails(objective: Objective, mode: Array, samples: Array) -> Tails:
    size, count = len(mode), len(samples)
    held, sign, column = (
        a.ravel() for a in np.meshgrid(range(size), [-1, 1], range(count), indexing="ij")
    )
    held, column = held.astype(int), column.astype(int)
    least_rates = objective.value_and_rates(mode, samples)[1]
    point, trend = mode[:, column], np.zeros((size, len(held)))
    live = np.arange(len(held))
    trend[held, live] = sign
    # The power of the distance at which the density falls; below -1 the integral converges.
    power, height = np.full(len(held), -np.inf), np.full(len(held), np.inf)
    for distance, stride in zip(_DISTANCES, np.diff(_DISTANCES, prepend=0), strict=True):
        if not len(live):
            break
        own = samples[column[live]]
        guess = point[:, live] + stride * trend[:, live]
        summit = maximize_holding(objective, held[live], guess, own, 1e-6)
        value, rates = objective.value_and_rates(summit.point, own)
        np.fmin.at(least_rates.T, column[live], rates.T)
        value = value + np.linalg.slogdet(covariance_root(summit.hessian))[1]
        good = (summit.outcome == Outcome.PEAK) & (np.abs(value) < 1e15)
        live, reached, value = live[good], summit.point[:, good], value[good]
        power[live] = (value - height[live]) / np.log(1.5) if distance > 0.2 else -np.inf
        trend[:, live] = (reached - point[:, live]) / stride
        point[:, live], height[live] = reached, value
    return Tails((power > -1.05).reshape(size, 2, count), least_rates)


def improper_tail(target: Target) -> list[str | None]:
    """For each sample, where the posterior fails to fall off, in words; None if it is proper."""
    objective, count = target.objective, target.likelihood.size
    found: list[str | None] = [None] * count
    if all(prior.proper for prior in target.priors):
        return found

    def words(i: int, upward: bool) -> str:
        parameter = target.likelihood.parameters[i]
        return f"{parameter.label} goes to {parameter.range.value[int(upward)]:g}"

    peaked = np.flatnonzero(target.peaked)
    heavy = follow_tails(objective, target.mode.point[:, peaked], peaked).heavy
    for row, upward, column in np.argwhere(heavy)[::-1]:
        found[peaked[column]] = words(objective.unknowns[row], upward)
    for sample in np.flatnonzero(~target.peaked):
        empty = np.flatnonzero(objective.shapes[:, sample] <= 0)
        if empty.size or not target.size:
            found[sample] = words(
                objective.collapsed[empty[0] if empty.size else 0], not empty.size
            )
        else:
            start = target.likelihood.starts[objective.unknowns, sample, 0]
            moved = target.mode.point[:, sample] - start
            row = int(np.abs(moved).argmax())
            found[sample] = words(objective.unknowns[row], moved[row] > 0)
    return found


def _surely_finite(target: Target, i: int, kind: str, c: float) -> bool:
    """Whether the moment is bounded, or finite under the prior and so under the posterior."""
    bounds, prior = target.likelihood.parameters[i].range, target.priors[i]
    if bounds is Range.UNIT and (kind == "linear" or c > 0):
        return True
    if bounds is Range.POSITIVE and kind == "linear" and c < 0:
        return True
    if not all(other.proper for other in target.priors):
        return False
    if isinstance(prior, Gamma):
        return prior.shape + c > 0 if kind == "log" else c < prior.rate
    if isinstance(prior, Beta):
        return prior.a + c > 0
    return isinstance(prior, LogNormal if kind == "log" else Normal)


def moment_is_infinite(target: Target, i: int, kind: str, c: float) -> Array:
    """For each sample, whether E[x^c] ("log") or E[exp(c x)] ("linear") of parameter i is."""
    infinite = np.zeros(target.likelihood.size, dtype=bool)
    if _surely_finite(target, i, kind, c):
        return infinite
    samples = np.flatnonzero(target.peaked)
    mode = target.mode.point[:, samples]
    tilted = Objective(target.objective.likelihood, target.priors, tilt=(i, kind, c))
    tails = follow_tails(tilted, mode, samples)
    infinite[samples] = tails.heavy.any(axis=(0, 1)) | (tails.least_rates < 0).any(axis=0)
    return infinite | (tilted.shapes <= 0).any(axis=0)

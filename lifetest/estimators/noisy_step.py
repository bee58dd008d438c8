"""The M-step of stochastic EM, for every sample of a batch.

Each maximum is near the last, and needs few digits, so two or three plain steps of Newton's method
find nearly all. A parameter between two bounds moves on the log of its place between them. The top
of that scale is no plateau, as the logit's is, so one step shows that a maximum lies beyond it.
"""

import numpy as np
from scipy import special

from lifetest._arguments import Array
from lifetest.likelihoods.newton import Ending, maximize, tolerance_for, uphill_direction
from lifetest.likelihoods.objective import Objective

# A gain below this is a step of about a thousandth of a standard error. Taking that step squares
# the error, which leaves it far below the noise.
_TOLERANCE = 1e-6
_PLAIN_STEPS = 5
_SHORT, _LONG = 0.05, 1.0  # the most for a last step, which no plateau has; and for any plain step
_NEAR_THE_TOP = 12.0  # a logit: where a step beyond the upper bound ends


def noisy_maxima(objective: Objective, start: Array) -> tuple[Array, Array]:
    """The points, by unknown and sample, and whether each is an interior maximum."""
    parameters = [objective.likelihood.parameters[i] for i in objective.unknowns]
    bounded = [j for j, own in enumerate(parameters) if np.isfinite(own.range.ends).all()]
    points, live = start.copy(), np.arange(start.shape[1])
    is_peak, is_decided = np.zeros((2, len(live)), dtype=bool)
    if not len(start):
        return points, ~is_peak
    for _ in range(_PLAIN_STEPS):
        point = points[:, live]
        moved, gain, length, is_beyond = _plain_step(objective, point, live, bounded)
        is_sound = length < _LONG
        is_at_top = is_beyond & (point[bounded] >= _NEAR_THE_TOP).any(axis=0)
        has_arrived = (gain < _TOLERANCE) & (length < _SHORT) & ~is_beyond
        is_done = is_sound & (has_arrived | is_at_top)
        points[:, live], is_peak[live], is_decided[live] = moved, has_arrived, is_done
        if not (live := live[is_sound & ~is_done]).size:
            break
    if (rest := np.flatnonzero(~is_decided)).size:
        careful = maximize(
            lambda trials, going: objective.derivatives(trials, rest[going]),
            start[:, rest],
            tolerance_for(objective)[rest],
        )
        points[:, rest], is_peak[rest] = careful.point, careful.ending == Ending.PEAK
    return points, is_peak


def _plain_step(
    objective: Objective, point: Array, samples: Array, bounded: list[int]
) -> tuple[Array, Array, Array, Array]:
    """By sample: where Newton's step leads, its gain, its length (infinite unless the function is
    concave there), and whether it was cut short at an upper bound."""
    _, gradient, hessian = objective.derivatives(point, samples)
    for j in bounded:  # the chain rule's second term, in units of the logit
        hessian[j, j] += gradient[j] * special.expit(point[j])
    step, is_concave = uphill_direction(gradient, hessian)
    moved, gain = point + step, (gradient * step).sum(axis=0) / 2
    is_beyond = np.zeros(len(samples), dtype=bool)
    for j in bounded:
        step[j] *= special.expit(-point[j])
        log_place = special.log_expit(point[j]) + step[j]
        is_beyond |= log_place >= 0
        moved[j] = np.fmin(log_place - np.log(-np.expm1(log_place)), _NEAR_THE_TOP)
    return moved, gain, np.where(is_concave, np.abs(step).max(axis=0), np.inf), is_beyond

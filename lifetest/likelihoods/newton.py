"""Newton's method with a trust radius, on many independent problems at once.

Where the Hessian is not negative definite, its eigenvalues are replaced by minus their sizes, so
that every step leads uphill (Nocedal and Wright, 2006, section 3.4). Arrays have the unknowns along
their first axes and the problems along their last.
"""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from lifetest._arguments import Array
from lifetest.likelihoods import lone_newton, rough_peak, scalar_newton
from lifetest.likelihoods.likelihood import Likelihood
from lifetest.likelihoods.objective import Objective

#: From points and the indices of their problems to the value, the gradient and the Hessian.
Derivatives: TypeAlias = Callable[[Array, Array], Sequence[Array]]
#: From the problems' indices, values and expected gains to those that are not worth finishing.
Abandon: TypeAlias = Callable[[Array, Array, Array], Array]

_MOST_STARTS = 4
_ROWS_FOR_A_START, _LONG = 4000, 30_000  # long data start from the peak of a few of their rows
_SMALLEST_RADIUS = 1e-13
_MOST_IDLE_STEPS = 10  # with no gain to speak of, before the function counts as flat


class Ending(enum.IntEnum):
    """Why a climb stopped, from the best understood to the least."""

    PEAK = 0
    EDGE = 1  # the steps stay long while their gain vanishes: the supremum is at infinity
    FLAT = 2  # there is nothing to gain, but no curvature either
    LOST = 3  # it ran out of steps, or the function could not be computed


class Optimum(NamedTuple):
    """Where each climb ended."""

    point: Array
    value: Array
    hessian: Array
    ending: Array

    def take(self, index: Array) -> "Optimum":
        return Optimum(*(array[..., index] for array in self))


class _State(NamedTuple):
    """The climbs that are still going."""

    problem: Array  # the index of each one's problem
    tolerance: Array
    point: Array
    value: Array
    gradient: Array
    hessian: Array
    radius: Array  # no unknown moves further than this in one step
    boost: Array  # the multiple of Newton's step to try
    idle_steps: Array
    last_size: Array  # of the last step that was taken; infinite after a refusal
    last_gain: Array


class _Step(NamedTuple):
    """Newton's full step from each point."""

    direction: Array
    concave: Array  # whether the Hessian is negative definite
    gain: Array  # the rise that the quadratic approximation promises
    size: Array  # the largest move of any unknown


def maximize(
    derivatives: Derivatives,
    start: Array,
    tolerance: Array | float,
    *,
    rough: bool = False,
    iterations: int = 300,
    abandon: Abandon | None = None,
) -> Optimum:
    """Climb until a step would gain less than `tolerance`, and unless `rough`, is short too."""
    with np.errstate(all="ignore"):
        state = _first_state(derivatives, start, tolerance)
        endings = np.zeros(len(state.problem), dtype=int)
        optimum = Optimum(start.copy(), state.value.copy(), state.hessian.copy(), endings)
        for iteration in range(iterations if len(start) else 0):
            step = _newton_step(state.gradient, state.hessian)
            lost = ~(step.gain + state.value < np.inf) | (state.radius < _SMALLEST_RADIUS)
            lost |= iteration == iterations - 1
            if abandon is not None:
                lost |= abandon(
                    state.problem, state.value, np.where(step.concave, step.gain, np.inf)
                )
            gains_little = step.gain < state.tolerance
            if gains_little.any() or lost.any():
                state, done = _record_endings(optimum, state, step, gains_little, lost, rough)
                if done.all():
                    break
                if done.any():
                    state = _State(*(array[..., ~done] for array in state))
                    step = _Step(*(array[..., ~done] for array in step))
            state = _advance(derivatives, state, step)
    optimum.ending[~np.isfinite(optimum.value)] = Ending.LOST
    return optimum


def _first_state(derivatives: Derivatives, start: Array, tolerance: Array | float) -> _State:
    count = start.shape[1]
    index, unknown = np.arange(count), np.full(count, np.inf)
    value, gradient, hessian = derivatives(start, index)
    return _State(
        index,
        tolerance + np.zeros(count),
        start,
        value,
        gradient,
        hessian,
        radius=np.full(count, scalar_newton.FIRST_RADIUS),
        boost=np.ones(count),
        idle_steps=np.zeros(count),
        last_size=unknown,
        last_gain=unknown,
    )


def _newton_step(gradient: Array, hessian: Array) -> _Step:
    direction, concave = uphill_direction(gradient, hessian)
    gain = (gradient * direction).sum(axis=0) / 2
    return _Step(direction, concave, gain, np.abs(direction).max(axis=0))


def uphill_direction(gradient: Array, hessian: Array) -> tuple[Array, Array]:
    """Newton's step with every curvature taken as downward, and whether they all were."""
    if len(gradient) == 1:
        return gradient / (np.abs(hessian[0]) + 1e-300), hessian[0, 0] < 0
    if len(gradient) == 2:  # Cramer's rule spares a batch one call to LAPACK for each problem
        (a, b), (_, c) = hessian
        determinant = a * c - b * b
        concave = (a < 0) & (determinant > scalar_newton.SINGULAR * a * c)
        step = np.array([b * gradient[1] - c * gradient[0], b * gradient[0] - a * gradient[1]])
        step /= determinant
        if concave.all():
            return step, concave
    else:
        if gradient.shape[1] == 1:  # a factor is several times quicker than eigenvectors
            lone = lone_newton.concave_step(gradient[:, 0], hessian[..., 0])
            if lone is not None:
                return lone[:, None], np.ones(1, dtype=bool)
        step, concave = np.full(gradient.shape, np.nan), np.zeros(gradient.shape[1], dtype=bool)
    rest = np.flatnonzero(~concave & np.isfinite(hessian).all(axis=(0, 1)))
    matrices = -hessian[..., rest].transpose(2, 0, 1)
    # Scaled to a unit diagonal, the eigenvalues do not depend on the unknowns' units.
    diagonal = np.abs(np.einsum("nii->ni", matrices))
    scale = np.sqrt(np.maximum(diagonal, 1e-20 * np.abs(matrices).max(axis=2)) + 1e-200)
    curvature, axes = np.linalg.eigh(matrices / scale[:, None] / scale[:, :, None])
    along = np.einsum("nij,ni->nj", axes, gradient[:, rest].T / scale)
    step[:, rest] = (np.einsum("nij,nj->ni", axes, along / (np.abs(curvature) + 1e-15)) / scale).T
    concave[rest] = curvature[:, 0] > 0
    return step, concave


def _record_endings(
    optimum: Optimum, state: _State, step: _Step, gains_little: Array, lost: Array, rough: bool
) -> tuple[_State, Array]:
    """Writes the climbs that have ended into `optimum`, and says which they are."""
    # A tiny gain that grows is an escape from a plateau, not the end of the climb.
    is_idle = gains_little & (step.gain <= 1.5 * state.last_gain)
    idle_steps = np.where(is_idle, state.idle_steps + 1, 0)
    is_short = step.size < scalar_newton.SHORT_STEP * (1 + np.abs(state.point).max(axis=0))
    stays_long = (step.size > scalar_newton.LONG_STEP) & (step.size > 0.3 * state.last_size)
    peak = gains_little & step.concave & (is_short | rough)
    edge = gains_little & step.concave & stays_long
    flat = gains_little & (is_short | lost | (idle_steps > _MOST_IDLE_STEPS))
    done = peak | edge | flat | lost
    if done.any():
        ended = state.problem[done]
        # At a peak the last step is as good as free, and doubles the correct digits.
        polished = np.where(peak & (step.size < 1), state.point + step.direction, state.point)
        otherwise = np.where(edge, Ending.EDGE, np.where(flat, Ending.FLAT, Ending.LOST))
        optimum.point[:, ended] = polished[:, done]
        optimum.value[ended] = state.value[done]
        optimum.hessian[..., ended] = state.hessian[..., done]
        optimum.ending[ended] = np.where(peak, Ending.PEAK, otherwise)[done]
    return state._replace(idle_steps=idle_steps), done


def _advance(derivatives: Derivatives, state: _State, step: _Step) -> _State:
    """Tries each step, cut to its trust radius. One that leads downhill is refused, and the radius
    shrinks; otherwise it may grow."""
    length = np.minimum(state.boost * step.size, state.radius)
    point = state.point + step.direction * (length / step.size)
    value, gradient, hessian = derivatives(point, state.problem)
    rise = value - state.value
    rounding = 1e-13 * np.abs(state.value) + 1e-3 * np.minimum(state.tolerance, 1e-6)
    accepted = (rise > -rounding) & np.isfinite(rise + hessian.sum(axis=(0, 1)))
    # More gain than promised is the mark of an exponential slope, where Newton's method crawls.
    crawls = (rise > 1.2 * step.gain) & (step.gain > 1e3 * np.minimum(state.tolerance, 1e-3))
    most_boost = np.maximum(4, np.log(step.gain) / 2)
    boost = np.where(crawls, np.minimum(2 * state.boost, most_boost), 1.0)
    most_radius = scalar_newton.MOST_RADIUS + np.abs(point).max(axis=0) / 4
    radius, size = np.minimum(np.maximum(state.radius, 2 * length), most_radius), step.size
    if not accepted.all():
        point, value = (
            np.where(accepted, point, state.point),
            np.where(accepted, value, state.value),
        )
        gradient = np.where(accepted, gradient, state.gradient)
        hessian = np.where(accepted, hessian, state.hessian)
        radius, boost = np.where(accepted, radius, length / 4), np.where(accepted, boost, 1.0)
        size = np.where(accepted, size, np.inf)
    position = (point, value, gradient, hessian)
    return _State(
        state.problem, state.tolerance, *position, radius, boost, state.idle_steps, size, step.gain
    )


def maximize_holding(
    objective: Objective,
    held: int | Array,
    start: Array,
    samples: Array,
    tolerance: float,
    *,
    iterations: int = 60,
    abandon: Abandon | None = None,
) -> Optimum:
    """Roughly maximise over all unknowns but the `held` one, which may differ between problems.

    The optimum has whole points, and the Hessian of the other unknowns alone.
    """
    size, count = start.shape
    position = np.arange(size - 1)[:, None]
    others = position + (position >= held) + np.zeros(count, dtype=int)

    def derivatives(moved: Array, live: Array) -> Sequence[Array]:
        point, rows, columns = start[:, live], others[:, live], np.arange(len(live))
        point[rows, columns] = moved
        value, gradient, hessian = objective.derivatives(point, samples[live])
        return value, gradient[rows, columns], hessian[rows[:, None], rows, columns]

    begin = start[others, np.arange(count)]
    optimum = maximize(
        derivatives, begin, tolerance, rough=True, iterations=iterations, abandon=abandon
    )
    point = start.copy()
    point[others, np.arange(count)] = optimum.point
    return optimum._replace(point=point)


def tolerance_for(objective: Objective) -> Array:
    """For each sample, a gain too small to matter, yet far above a gradient's rounding error."""
    likelihood = objective.likelihood
    failures = sum(totals.failures for totals in likelihood.totals)
    return 1e-10 * (1 + failures / 4 + np.zeros(likelihood.size))


def _in_plain_floats(objective: Objective, starts: Array) -> Optimum | None:
    """The highest peak of one small problem, if every start leads to a clear one."""
    derivatives = objective.scalar_derivatives()
    if derivatives is None:
        return None
    peaks, tolerance = [], float(tolerance_for(objective)[0])
    with np.errstate(all="ignore"):
        for start in starts.T.tolist():
            nearer = rough_peak.nearer_start(objective, start, tolerance)
            peak = scalar_newton.clear_peak(derivatives, nearer, tolerance)
            if peak is None:
                return None
            peaks.append(peak)
    value, point, hessian = (np.array(part)[..., None] for part in max(peaks))
    return Optimum(point, value, hessian, np.array([Ending.PEAK.value]))


def _lone_peak(objective: Objective, start: Array) -> Optimum | None:
    """The peak of one sample, if the start leads to a clear one."""
    derivatives, likelihood = objective.lone_derivatives(), objective.likelihood
    if derivatives is None:
        return None
    rows = likelihood.records.time.shape[1]
    is_plain = objective.structure == likelihood.structure and not objective.structure.is_hierarchy
    if rows > _LONG and is_plain and likelihood.layout.regression is not None:
        few = likelihood.records.map(lambda array: array[:, :: rows // _ROWS_FOR_A_START])
        rough = _lone_peak(Objective(Likelihood(likelihood.layout, likelihood.block, few)), start)
        start = start if rough is None else rough.point[:, 0]
    with np.errstate(all="ignore"):
        peak = lone_newton.clear_peak(derivatives, start, float(tolerance_for(objective)[0]))
    if peak is None:
        return None
    point, value, hessian = (np.asarray(part)[..., None] for part in peak)
    return Optimum(point, value, hessian, np.array([Ending.PEAK.value]))


def highest_optimum(objective: Objective) -> Optimum:
    """For each sample, the best result from the family's starting points."""
    starts, size = objective.starts, objective.likelihood.size
    if starts.shape[2] > _MOST_STARTS:
        best = np.argsort(-objective.value(starts), axis=1, kind="stable")[:, :_MOST_STARTS]
        starts = np.take_along_axis(starts, best[None], axis=2)
    count = starts.shape[2]
    if size == 1 and (optimum := _in_plain_floats(objective, starts[:, 0])) is not None:
        return optimum
    is_lone = size == count == 1 and len(starts) > 2
    if is_lone and (optimum := _lone_peak(objective, starts[:, 0, 0])) is not None:
        return optimum
    samples = np.repeat(np.arange(size), count)
    tolerance = tolerance_for(objective)[samples]
    optimum = maximize(
        lambda points, live: objective.derivatives(points, samples[live]),
        starts.reshape(len(starts), size * count),
        tolerance,
    )
    if count == 1:
        return optimum
    # Among optima of the same height, the best understood one wins.
    height = np.where(np.isfinite(optimum.value), optimum.value, -np.inf)
    merit = height - 100 * tolerance * optimum.ending
    return optimum.take(np.arange(size) * count + merit.reshape(size, count).argmax(axis=1))

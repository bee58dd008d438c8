"""EM and stochastic EM for a batch of samples, which take their iterations together.

These are the algorithms of `em`, for the ordinary case. A sample that needs any of that module's
further care is left unsettled, for a single fit.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lifetest._arguments import Array
from lifetest.data.records import Records, concatenate
from lifetest.estimators.em import ARRIVED, IMPUTATIONS, StochasticEM, beside_maximum
from lifetest.estimators.maximum import Maximum, Status, invert
from lifetest.estimators.missing_data import NODES, WEIGHTS, cut_off, followed_rise, may_not_end
from lifetest.estimators.noisy_step import noisy_maxima
from lifetest.likelihoods.layout import Layout
from lifetest.likelihoods.likelihood import Likelihood
from lifetest.likelihoods.newton import Ending, maximize, tolerance_for
from lifetest.likelihoods.objective import Objective
from lifetest.likelihoods.search import may_have_several_maxima

_MOST_ITERATIONS = 60  # of accelerated EM, which seldom needs 20
_MOST_IMPUTED = 10_000_000  # in a whole batch
_PLAIN_COLUMNS = {"time", "failed", "removed", "cause", "group", "entry", "lower"}


class BatchRun(NamedTuple):
    """Where a sample is not `settled`, or is at a boundary, its maximum is still Newton's."""

    maximum: Maximum
    settled: Array
    faults: dict[int, str]  # the warning of each settled sample that has one


def applies(layout: Layout, records: Records) -> bool:
    """Whether every removed unit can be followed by quadrature, in the memory that there is."""
    is_plain = layout.regression is None and records.arrays().keys() <= _PLAIN_COLUMNS
    is_smooth = all(family.smooth for family in layout.families)
    imputed = int(np.count_nonzero(records.removed)) * IMPUTATIONS * layout.labels.n_causes
    return is_plain and is_smooth and imputed <= _MOST_IMPUTED


class _MissingData:
    """Every sample's failures and removed units. Free values are by parameter and sample."""

    def __init__(self, layout: Layout, records: Records) -> None:
        self.layout, self.is_cut_short = layout, may_not_end(layout)
        self.blocks = [block for block in layout.blocks if block.of_lifetimes and block.parameters]
        plain = replace(records, removed=np.zeros_like(records.failed))
        self.seen = plain if layout.labels.causes else replace(plain, cause=None)
        #: For each group, its rows of removed units in order of time, and then empty rows.
        self.removed: list[Records] = []
        for g in range(layout.labels.n_groups):
            counts = records.of_group(g)[1]
            order = np.argsort(np.where(counts > 0, records.time, np.inf), axis=1, kind="stable")
            order = order[:, : np.count_nonzero(counts, axis=1).max()]
            group = None if records.group is None else np.full(counts.shape, g)
            arrays = replace(self.seen, removed=counts, group=group).arrays().items()
            self.removed.append(Records(**{n: np.take_along_axis(a, order, 1) for n, a in arrays}))
        lasts = [own.time.max(axis=1, where=own.removed > 0, initial=0) for own in self.removed]
        self.last_removal = np.max(lasts, axis=0)

    def _completed(
        self, free: Array, samples: Array, streams: Sequence[np.random.Generator] | None
    ) -> Records:
        """The failures, and each removed unit's possible ends: by quadrature, or drawn."""
        parts = [self.seen.take(samples)]
        lifetimes = self.layout.lifetimes(self.layout.natural(free)[..., None])
        for lifetime, rows in zip(lifetimes, self.removed, strict=True):
            rows, causes = rows.take(samples), len(lifetime.risks)
            if not rows.time.size:
                continue
            width = len(NODES) if streams is None else IMPUTATIONS
            if streams is None:
                extra = np.tile(NODES, rows.time.shape[1])
            else:
                extra, uniforms = _draws(rows.removed, streams, causes > 1)
            reached = lifetime.cumulative_hazard(rows.time)
            if self.is_cut_short:
                rise = followed_rise(lifetime, reached, self.last_removal[samples, None])
                end = np.fmax(lifetime.inverse(reached + rise), rows.time)
                end = np.where(rise > 0, end, rows.time)
                parts.append(_ending(rows, end, 0.0, rows.removed * np.exp(-rise), 0))
                rows = replace(rows, removed=rows.removed * -np.expm1(-rise))
                extra = cut_off(extra, rise.repeat(width, axis=1))
            rows = rows.map(lambda column, width=width: column.repeat(width, axis=1))  # type: ignore[misc]
            time = lifetime.inverse(reached.repeat(width, axis=1) + extra)
            if self.is_cut_short:
                time = np.fmax(np.fmin(time, end.repeat(width, axis=1)), rows.time)
            shares = lifetime.shares(time) if causes > 1 else np.ones((1, 1, 1))
            if streams is None:
                weights = np.tile(WEIGHTS, time.shape[1] // width)
                ends = [(cause, shares[cause] * weights) for cause in range(causes)]
            else:
                ends = [((np.cumsum(shares[:-1], axis=0) < uniforms).sum(axis=0), 1 / width)]
            for cause, chance in ends:
                failed = np.where(rows.removed > 0, rows.removed * chance, 0.0)
                parts.append(_ending(rows, time, failed, 0.0, cause))
        return concatenate(parts)

    def step(
        self, free: Array, samples: Array, streams: Sequence[np.random.Generator] | None = None
    ) -> tuple[Array, Array]:
        """An iteration, and where it found a maximum. Elsewhere the values stay as they were."""
        records, moved = self._completed(free, samples, streams), free.copy()
        found = np.ones(len(samples), dtype=bool)
        for block in self.blocks:
            objective, own = Objective(Likelihood(self.layout, block, records)), [*block.parameters]
            start = free[own][objective.unknowns]
            if streams is None:
                optimum = maximize(objective.derivatives, start, tolerance_for(objective))
                point, is_peak = optimum.point, optimum.ending == Ending.PEAK
            else:
                point, is_peak = noisy_maxima(objective, start)
            found &= is_peak
            moved[own] = objective.completed(point)
        found &= np.isfinite(moved).all(axis=0)
        return np.where(found, moved, free), found


def _ending(
    rows: Records, time: Array, failed: Array | float, removed: Array | float, cause: Array | int
) -> Records:
    """The rows of removed units, with an imputed end."""
    return replace(
        rows,
        time=time,
        failed=np.broadcast_to(failed, time.shape),
        removed=np.broadcast_to(removed, time.shape),
        cause=None if rows.cause is None else np.broadcast_to(cause, time.shape),
        lower=None if rows.lower is None else time,
    )


def _draws(
    counts: Array, streams: Sequence[np.random.Generator], has_causes: bool
) -> tuple[Array, Array]:
    """Exponentials for the lifetimes and uniforms for their causes, as a single fit draws them."""
    extra, uniforms = np.ones((2, len(counts), counts.shape[1] * IMPUTATIONS))
    sizes = (np.count_nonzero(counts, axis=1) * IMPUTATIONS).tolist()
    for k, (rng, size) in enumerate(zip(streams, sizes, strict=True)):
        rng.standard_exponential(out=extra[k, :size])
        if has_causes:
            rng.random(out=uniforms[k, :size])
    if not has_causes:  # any order will do, and formulas with two branches are quickest in this one
        extra.reshape(-1, IMPUTATIONS).sort()
    return extra, uniforms


class _Observed:
    """The likelihood of the data themselves, with the start that EM takes from it."""

    def __init__(self, missing: _MissingData, records: Records, newton: Maximum) -> None:
        self.start, self.blocks = newton.free.copy(), []
        for block in missing.blocks:
            likelihood, own = Likelihood(missing.layout, block, records), list(block.parameters)
            collapsed, whole = Objective(likelihood), Objective(likelihood, collapse=False)
            if may_have_several_maxima(collapsed):
                self.start[own] = beside_maximum(whole, newton, own)
            else:
                best = collapsed.value(collapsed.starts).argmax(axis=1)
                starts = collapsed.starts[:, np.arange(len(best)), best]
                self.start[own] = collapsed.completed(starts)
            self.blocks.append((own, whole))

    def loglik(self, free: Array, samples: Array) -> Array:
        return np.sum([whole.value(free[own], samples) for own, whole in self.blocks], axis=0)

    def has_arrived(self, free: Array, samples: Array) -> Array:
        """Whether Newton's step to the maximum is negligible."""
        arrived = np.ones(len(samples), dtype=bool)
        for own, whole in self.blocks:
            _, score, hessian = whole.derivatives(free[own], samples)
            covariance, regular = invert(np.nan_to_num(-hessian.transpose(2, 0, 1)))
            step = np.einsum("nij,jn->ni", covariance, score)
            arrived &= regular & (np.abs(step).max(axis=1) <= ARRIVED)
        return arrived


def _kinds(layout: Layout, newton: Maximum) -> tuple[Array, Array]:
    """The samples with an interior maximum, and a mask of those at a boundary."""
    status = newton.block_status[[block.of_lifetimes for block in layout.blocks]].max(axis=0)
    return np.flatnonzero(status < Status.BOUNDARY), status == Status.BOUNDARY


def em(layout: Layout, records: Records, newton: Maximum) -> BatchRun:
    """Each iteration extrapolates two EM steps (Varadhan and Roland, 2008).

    At the maximum Louis's information is the observed one, so the covariance is `newton`'s.
    """
    going, settled = _kinds(layout, newton)
    missing, result = _MissingData(layout, records), newton.free.copy()
    with np.errstate(all="ignore"):
        observed = _Observed(missing, records, newton)
        free, reach = observed.start[:, going], np.full(len(going), 4.0)
        is_moving = np.ones(len(going), dtype=bool)
        for _ in range(_MOST_ITERATIONS):
            if len(going):
                arrived = observed.has_arrived(free, going)
                result[:, going[arrived]], settled[going[arrived]] = free[:, arrived], True
                keep = is_moving & ~arrived
                going, free, reach = going[keep], free[:, keep], reach[keep]
            if not len(going):
                break
            once, moved_once = missing.step(free, going)
            twice, moved_twice = missing.step(once, going)
            first, second = np.nan_to_num([once - free, twice - 2 * once + free])
            ratio = np.square(first).sum(axis=0) / (np.square(second).sum(axis=0) + 1e-300)
            length = np.clip(np.sqrt(ratio), 1, reach)
            leap, landed = missing.step(free + 2 * length * first + length**2 * second, going)
            height = observed.loglik(twice, going)
            gains = landed & (observed.loglik(leap, going) >= height - 1e-13 * np.abs(height))
            free, is_moving = np.where(gains, leap, twice), moved_once & moved_twice
            reach = np.where(gains, np.maximum(reach, 4 * length), np.maximum(1.5, length / 4))
        # Another peak than Newton's calls for a single fit's warning.
        elsewhere = (np.abs(result - newton.free) > 1e-4).any(axis=0)
    result[:, elsewhere] = newton.free[:, elsewhere]
    return BatchRun(replace(newton, free=result), settled & ~elsewhere, {})


def sem(
    layout: Layout, records: Records, newton: Maximum, streams: Sequence[np.random.Generator]
) -> BatchRun:
    """Each sample has a random stream and a length of run of its own, as in a single fit."""
    samples, settled = _kinds(layout, newton)
    if not len(samples):
        return BatchRun(newton, settled, {})
    runs = []
    for own in samples[:, None]:
        likelihoods = [Likelihood(layout, block, records.take(own)) for block in layout.blocks]
        runs.append(StochasticEM(layout, likelihoods, newton.take(own), None))
    totals, burn_ins = np.transpose([(run.total, run.burn_in) for run in runs])
    missing, free = _MissingData(layout, records), np.transpose([run.problem.start for run in runs])
    sums, stalled = np.zeros(free.shape), np.zeros(len(runs), dtype=int)
    with np.errstate(all="ignore"):
        for iteration in range(totals.max()):
            going = np.flatnonzero(iteration < totals)
            own_streams = [streams[i] for i in samples[going]]
            free[:, going], moved = missing.step(free[:, going], samples[going], own_streams)
            stalled[going] += ~moved
            sums += np.where((burn_ins <= iteration) & (iteration < totals), free, 0.0)
    maximum, faults = newton.take(np.arange(len(settled))), {}  # a copy
    for k, i in enumerate(samples.tolist()):
        run = runs[k].finish(sums[:, k] / (totals - burn_ins)[k], stalled[k], np.empty(0))
        for name in ("free", "covariance", "loglik"):
            getattr(maximum, name)[..., i] = getattr(run.maximum, name)[..., 0]
        settled[i] = True
        if run.problem:
            faults[i] = run.problem
    return BatchRun(maximum, settled, faults)

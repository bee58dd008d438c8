"""The removed units as missing data: completed samples, the M-step and Louis's information."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lifetest._arguments import Array
from lifetest.data.records import Records, concatenate
from lifetest.errors import EstimationError
from lifetest.likelihoods.layout import Layout
from lifetest.likelihoods.likelihood import Likelihood
from lifetest.likelihoods.newton import Outcome, maximize, tolerance_for
from lifetest.likelihoods.objective import Objective

# A double-exponential rule for the mean of a function of a unit exponential.
_Z = np.arange(-3.375, 4, 0.125)
NODES = np.exp(_Z - np.exp(-_Z))
_WEIGHTS = NODES * (1 + np.exp(-_Z)) * np.exp(-NODES)
_WEIGHTS /= _WEIGHTS.sum()
_MOST_IMPUTED = 20_000_000


class Imputed(NamedTuple):
    """Possible failures of the removed units. `failed` is each one's chance."""

    rows: Records
    origin: Array


class Information(NamedTuple):
    """On the free scale, for all the model's parameters."""

    complete: Array
    missing: Array
    noise: Array  # the variance of the score when each removed row is imputed once

    @property
    def observed(self) -> Array:
        return self.complete - self.missing


class MissingData:
    def __init__(self, layout: Layout, records: Records, width: int) -> None:
        rows, _ = records.split()
        self.layout = layout
        self.seen, self.removed = rows.take(rows.failed > 0), rows.take(rows.removed > 0)
        self.blocks = [block for block in layout.blocks if block.components and block.parameters]
        if len(self.removed.time) * width * layout.labels.n_causes > _MOST_IMPUTED:
            raise EstimationError(
                f"{len(self.removed.time):,} rows of removed units are too many to impute. "
                "method='newton' gives the same estimate."
            )

    def impute(
        self, free: Array, rng: np.random.Generator | None = None, draws: int = 0
    ) -> Imputed:
        """Beyond its removal, a unit's extra cumulative hazard is a unit exponential. It is
        covered by quadrature, or with `rng`, by that many draws for each row."""
        rows, causes = self.removed, self.layout.labels.n_causes
        parts = []
        for g, lifetime in enumerate(self.layout.lifetimes(self.layout.natural(free))):
            index = (
                np.arange(len(rows.time)) if rows.group is None else np.flatnonzero(rows.group == g)
            )
            extra = NODES if rng is None else rng.standard_exponential((len(index), draws))
            time = lifetime.inverse(lifetime.cumulative_hazard(rows.time[index, None]) + extra)
            if rng is None:
                chance, cause = lifetime.shares(time) * _WEIGHTS, np.arange(causes)[:, None, None]
            else:
                chance, cause = np.full(time.shape, 1 / draws), lifetime.draw_causes(time, rng)
            parts.append(
                [a.ravel() for a in np.broadcast_arrays(index[:, None], time, chance, cause)]
            )
        origin, time, chance, cause = map(np.concatenate, zip(*parts, strict=True))
        imputed = replace(
            rows.take(origin),
            time=time,
            failed=chance,
            removed=0 * chance,
            cause=None if rows.cause is None else cause,
            lower=None if rows.lower is None else time,
        )
        return Imputed(imputed, origin)

    def _completed(self, imputed: Imputed) -> list[Likelihood]:
        rows = replace(
            imputed.rows, failed=imputed.rows.failed * self.removed.removed[imputed.origin]
        )
        records = concatenate([self.seen.take(None), rows.take(None)])
        return [Likelihood(self.layout, block, records) for block in self.blocks]

    def maximized(self, free: Array, imputed: Imputed) -> Array | None:
        """The M-step; None if the completed sample has no interior maximum."""
        free = free.copy()
        for likelihood in self._completed(imputed):
            objective, own = Objective(likelihood), list(likelihood.block.parameters)
            start = free[own][objective.unknowns, None]
            summit = maximize(objective.derivatives, start, tolerance_for(objective))
            if summit.outcome[0] != Outcome.PEAK:
                return None
            free[own] = objective.completed(summit.point)[:, 0]
        return free if np.isfinite(free).all() else None

    def information(self, free: Array) -> Information:
        """Louis's principle: the complete sample's information, less the variance of its score."""
        imputed, counts = self.impute(free), self.removed.removed
        chance, origin = imputed.rows.failed, imputed.origin
        units = replace(imputed.rows, failed=np.ones(len(origin)), entry=None).map(
            lambda a: a[:, None]
        )
        found = Information(*np.zeros((3, len(free), len(free))))
        for likelihood in self._completed(imputed):
            own = list(likelihood.block.parameters)
            square = np.ix_(own, own)
            found.complete[square] = -Objective(likelihood, collapse=False).derivatives(
                free[own, None]
            )[2][..., 0]
            if len(origin):
                each = Objective(Likelihood(self.layout, likelihood.block, units), collapse=False)
                scores = each.derivatives(np.repeat(free[own, None], len(origin), axis=1), order=1)[
                    1
                ]
                scores = np.where(chance > 0, scores, 0.0)
                scores -= np.array([np.bincount(origin, chance * s) for s in scores])[:, origin]
                found.missing[square] = scores * (chance * counts[origin]) @ scores.T
                found.noise[square] = scores * (chance * counts[origin] ** 2) @ scores.T
        return found

"""Independence Metropolis-Hastings and importance resampling, for any continuous PyMC model."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.util import get_value_vars_from_user_vars

from lifetest._arguments import Array, choice, whole
from lifetest.errors import DataError
from lifetest.families.ranges import Range
from lifetest.priors import Prior, as_prior
from lifetest.samplers import chains, proposals
from lifetest.samplers.compiled import Conditional, over_columns
from lifetest.samplers.stepping import STRETCH, StretchStep
from lifetest.samplers.target import covariance_root

_FIRST_REFIT = 100
_CANDIDATES = {"metropolis": 3, "importance": 10}


class _IndependenceStep(StretchStep):
    _method: ClassVar[str]

    def __init__(
        self,
        vars: Any = None,
        *,
        proposal: Mapping[Any, Any] | None = None,
        candidates: int | None = None,
        model: Any = None,
        rng: Any = None,
        initial_point: Mapping[str, Array] | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        if proposal is not None and not (isinstance(proposal, Mapping) and proposal):
            raise DataError(
                "proposal must map variables to distributions, as in {'beta': lt.priors.Gamma(2, "
                "2)}. For the papers' proposals use model.step(proposal='paper')."
            )
        free = {rv.name: rv for rv in model.free_RVs}
        given = {
            choice(getattr(k, "name", k), free, "variable"): d for k, d in (proposal or {}).items()
        }
        if vars is None:
            vars = [free[name] for name in given] or model.value_vars
        own = get_value_vars_from_user_vars(vars, model)
        names = [model.values_to_rvs[var].name for var in own]
        if discrete := [n for n, var in zip(names, own, strict=True) if "float" not in var.dtype]:
            raise DataError(
                f"{', '.join(discrete)} is discrete. Pass the continuous variables as the first "
                "argument."
            )
        if given and set(given) != set(names):
            raise DataError(
                f"proposal needs a distribution for each of {', '.join(names)}, and no others."
            )
        default = 1 if given and self._method == "metropolis" else _CANDIDATES[self._method]
        self._candidates = default if candidates is None else whole(candidates, "candidates")
        self._conditional = conditional = Conditional(
            model, own, initial_point or model.initial_point(), **(compile_kwargs or {})
        )
        self._stated: _Stated | None = None
        if given:
            if any(getattr(model.rvs_to_transforms[free[n]], "ndim_supp", 0) for n in names):
                raise DataError(
                    "A variable with a multivariate transform cannot take a proposal; leave it out."
                )
            sizes = [part.stop - part.start for part in conditional.slices]
            self._stated = _Stated([_adapter(given[name], name) for name in names], sizes)
            self._to_point, self._from_point = conditional.natural_scale()
        else:
            self._log_density = conditional.log_density()
        self._setup(own, conditional.shapes, rng)

    def _start_chain(self, rng: Any) -> None:
        super()._start_chain(rng)
        self._fitted: proposals.StudentMixture | None = None
        self._history: list[Array] = []

    def _advance(self, start: Array, point: Mapping[str, Array]) -> chains.Stretch:
        others = [np.asarray(point[name]) for name in self._conditional.other_names]
        # Other steps change the conditional density, so then nothing can be computed ahead.
        length = 1 if others else STRETCH
        if self._stated is not None:
            return self._advance_stated(self._stated, start, others, length)
        target = functools.partial(over_columns, self._log_density, others=others)
        if self._fitted is None:
            self._fitted = proposals.adapt(target, _laplace(target, start), self.rng)
        if others and self.tune:
            start = self._learn(self._fitted, target, start)
        chain = chains.IndependenceChain(target, self._fitted, self._method, self._candidates)
        return chain.run(start, length, self.rng)

    def _learn(
        self, fitted: proposals.StudentMixture, target: proposals.LogDensity, start: Array
    ) -> Array:
        """Beside other steps the proposal must cover the marginal, not one conditional, so it is
        refitted to the chain. A random-walk move keeps the chain going where it is still poor."""
        self._history.append(start)
        if (count := len(self._history)) >= _FIRST_REFIT and count % _FIRST_REFIT == 0:
            self._refit()
        jump = fitted.roots[-1] @ self.rng.standard_normal(len(start)) * self.rng.random() * 2
        pair = np.column_stack([start, start + jump / np.sqrt(len(start))])
        here, there = target(pair)
        return pair[:, int(there - here > -self.rng.standard_exponential())]

    def _refit(self) -> None:
        recent = np.array(self._history[len(self._history) // 3 :]).T
        if (distinct := len(np.unique(recent[0]))) > 5 * len(recent):
            weights = np.full(recent.shape[1], 1 / recent.shape[1])
            self._fitted = proposals.fit_mixture(recent, weights, distinct / 4)

    def _advance_stated(
        self, stated: "_Stated", start: Array, others: list[Array], length: int
    ) -> chains.Stretch:
        offers = over_columns(
            self._to_point, stated.draw(self.rng, length * self._candidates), others
        )
        points = np.column_stack([offers, start])
        found = over_columns(self._from_point, points, others)
        with np.errstate(invalid="ignore"):
            log_weights = found[-1] - stated.log_density(found[:-1])
        if log_weights[-1] == np.inf:
            raise DataError(
                "The proposal has no density at the chain's current point, so it could never "
                "leave. Use a proposal that covers the whole range."
            )
        log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
        return chains.moves(self._method, points, log_weights, length, self.rng)


class MetropolisHastings(_IndependenceStep):
    """Independence Metropolis-Hastings, a step method for `pm.sample(step=...)`.

    Parameters
    ----------
    vars
        The variables to update together. By default those in `proposal`, or else all.
    proposal
        A distribution for each variable, on its natural scale: from `lt.priors`, PyMC (`.dist()`)
        or SciPy. Without it, a mixture of Student's t is fitted while tuning, then frozen.
    candidates
        The moves tried in each iteration: 3 with a fitted proposal, and 1 with a given one.

    The statistics are `acceptance`, and `weight_ess` of each iteration's candidates.
    """

    name = "metropolis_hastings"
    _method = "metropolis"


class ImportanceResampling(_IndependenceStep):
    """Iterated sampling-importance-resampling, a step method for `pm.sample(step=...)`.

    Each iteration draws `candidates` points (10 by default) and picks one of them or the current
    point, in proportion to their importance weights. Keeping the current point is what makes the
    step exact. The arguments and statistics are those of `MetropolisHastings`.
    """

    name = "importance_resampling"
    _method = "importance"


class _Stated:
    """Users' proposals on the natural scale, one after another along the first axis."""

    def __init__(self, parts: Sequence[Any], sizes: Sequence[int]) -> None:
        self.parts, self.sizes = parts, sizes

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return np.vstack(
            [
                part.rvs(size=(count, size), random_state=rng).T
                for part, size in zip(self.parts, self.sizes, strict=True)
            ]
        )

    def log_density(self, points: Array) -> Array:
        pieces = np.split(points, np.cumsum(self.sizes)[:-1])
        return np.sum(
            [part.logpdf(x.T).sum(axis=1) for part, x in zip(self.parts, pieces, strict=True)],
            axis=0,
        )


class _LikeScipy:
    def __init__(self, prior: Prior) -> None:
        self.prior, self.logpdf = prior, prior.logpdf

    def rvs(self, size: tuple[int, int], random_state: np.random.Generator) -> Array:
        return self.prior._range.natural(self.prior._draw_free(random_state, size))


def _adapter(given: Any, name: str) -> Any:
    if hasattr(given, "rvs") and hasattr(given, "logpdf"):
        return given
    prior = given if isinstance(given, Prior) else as_prior(given, Range.REAL, name)
    if not prior.proper:
        raise DataError(f"The proposal for {name} must be a proper distribution, not {prior}.")
    return _LikeScipy(prior)


def _laplace(target: proposals.LogDensity, start: Array) -> proposals.StudentMixture:
    """A first proposal around the mode, from values of the density alone."""
    from scipy.optimize import minimize

    def cost(x: Array) -> float:
        return float(np.nan_to_num(-target(x[:, None])[0], nan=1e100, posinf=1e100))

    size = len(start)
    with np.errstate(all="ignore"):
        mode = minimize(cost, start, method="BFGS", options={"maxiter": 200}).x
        # Each coordinate's step is where the density falls by about a tenth.
        ladder = 4.0 ** np.arange(-14, 12)
        moves = (np.eye(size)[..., None] * ladder).reshape(size, -1)
        fall = -cost(mode) - (target(mode[:, None] + moves) + target(mode[:, None] - moves)) / 2
        steps = np.diag(ladder[np.maximum((fall.reshape(size, -1) < 0.1).sum(axis=1) - 1, 0)])
        corners = [
            target(
                (mode[:, None, None] + a * steps[:, :, None] + b * steps[:, None]).reshape(size, -1)
            )
            * a
            * b
            for a in (1, -1)
            for b in (1, -1)
        ]
        hessian = (
            np.sum(corners, axis=0).reshape(size, size)
            / 4
            / np.outer(np.diag(steps), np.diag(steps))
        )
    if not (np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian).max() < 0):
        # A funnel has no mode worth the name.
        return proposals.student(start, np.eye(size))
    return proposals.student(mode, covariance_root(hessian[..., None])[0])

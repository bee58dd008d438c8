"""A model as the core sees it: a sample, its parameters and their priors."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lifetest import _seam
from lifetest._arguments import Array
from lifetest.errors import EstimationError, ImproperPosteriorError, warn
from lifetest.estimators.maximum import Maximum, Rivals, fit_with_rivals
from lifetest.likelihoods.defaults import block_priors, default_prior
from lifetest.likelihoods.layout import Layout
from lifetest.likelihoods.likelihood import Likelihood
from lifetest.likelihoods.objective import Objective
from lifetest.plans.sample import Sample
from lifetest.priors.prior import Prior, has_closed_form
from lifetest.priors.quantiles import OnQuantile, joined
from lifetest.priors.stated import Stated
from lifetest.samplers.grids import MOST_UNKNOWNS
from lifetest.samplers.modes import mode_warnings
from lifetest.samplers.quadrature import Quadrature
from lifetest.samplers.tails import improper_tail, moment_is_infinite
from lifetest.samplers.target import Target

if TYPE_CHECKING:
    import pymc


@dataclass(eq=False)
class Problem:
    """Whatever several methods need is worked out on first use, and kept."""

    sample: Sample
    layout: Layout
    given: Mapping[int, Prior]  # the user's priors, by parameter
    is_pooled: bool = False  # see `pooled`

    @property
    def can_be_negative(self) -> Array:
        """By parameter."""
        return np.array([bounds.ends[0] < 0 for bounds in self.layout.ranges])

    @functools.cached_property
    def likelihoods(self) -> list[Likelihood]:
        """One for each block of linked parameters. The blocks are fitted and sampled apart."""
        records = self.sample.records.take(None)
        blocks = self.layout.blocks
        return [Likelihood(self.layout, own, records, pooled=self.is_pooled) for own in blocks]

    @functools.cached_property
    def _without_batch_effects(self) -> Problem:
        spreads = {own.sd for own in self.layout.hierarchy if isinstance(own.sd, int)}
        for i in spreads:
            if not self.priors[i].proper:
                raise ImproperPosteriorError(
                    f"{self.layout.names[i]} needs a proper prior: the likelihood stays above 0 as "
                    "it goes to 0, and may fall only slowly as it grows. Try lt.priors.Gamma(1, 1)."
                )
        given = {**self.given, **{i: self.priors[i] for i in spreads}}
        pooled = Problem(self.sample, self.layout, given, is_pooled=True)
        pooled.priors = self.priors
        return pooled

    @property
    def pooled(self) -> Problem:
        """The same parameters and priors, as if a hierarchy's batches were alike. It is quick, and
        exists for any number of groupings, so it serves for starting points and checks."""
        is_needed = self.layout.hierarchy and not self.is_pooled
        return self._without_batch_effects if is_needed else self

    @functools.cached_property
    def priors(self) -> list[Prior]:
        """By parameter: the given prior, or else the default."""
        found = {
            i: prior
            for own in self.likelihoods
            for i, prior in zip(own.block.parameters, block_priors(own, self.given), strict=True)
        }
        return joined([found[i] for i in range(len(found))])

    @property
    def stated_priors(self) -> dict[str, Prior]:
        """The independent priors, by label: "B10" is in place of the parameter that it sets."""
        return {
            prior.quantile.label if isinstance(prior, OnQuantile) else name: (
                prior.prior if isinstance(prior, OnQuantile) else prior
            )
            for name, prior in zip(self.layout.names, self.priors, strict=True)
        }

    def log_prior(self, values: Array) -> dict[str, Array]:
        """The log density of each of the `stated_priors`, at natural `values` by parameter."""
        stated, free = list(values), self.layout.free(values)
        for i, prior in enumerate(self.priors):
            if isinstance(prior, OnQuantile):
                stated[i] = prior.quantile.time(free[i], values)
        pairs = zip(self.stated_priors.items(), stated, strict=True)
        return {label: prior.logpdf(x) for (label, prior), x in pairs}

    @property
    def has_proper_priors(self) -> bool:
        """Whether the evidence exists."""
        return all(prior.proper for prior in self.priors)

    @property
    def has_pymc_prior(self) -> bool:
        return not all(isinstance(prior, Stated) for prior in self.stated_priors.values())

    @property
    def has_closed_form(self) -> bool:
        """Whether every prior can be a part of the likelihood's formula."""
        return all(map(has_closed_form, self.priors))

    def prior_table(self) -> pd.DataFrame:
        """Each parameter's prior in words, and whether it was given or is the default."""
        sources = ["given" if i in self.given else "default" for i in range(len(self.priors))]
        index = pd.Index(list(self.stated_priors), name="parameter")
        return pd.DataFrame(
            {"prior": map(str, self.stated_priors.values()), "source": sources}, index
        )

    @functools.cached_property
    def maxima(self) -> tuple[Maximum, list[Rivals]]:
        """The highest maximum of the likelihood, and the others that were met in each block."""
        return fit_with_rivals(self.layout, self.likelihoods)

    @property
    def maximum(self) -> Maximum:
        return self.maxima[0]

    @functools.cached_property
    def targets(self) -> list[Target]:
        """Every Bayesian method starts here, so none can run on an improper posterior."""
        return [
            require_proper(Target(own, [self.priors[i] for i in own.block.parameters]))
            for own in self.likelihoods
        ]

    @functools.cached_property
    def quadratures(self) -> list[Quadrature]:
        return [quadrature_of(target) for target in self.targets]

    @functools.cached_property
    def pymc_form(self) -> _seam.pymc_model.Built:
        """The PyMC model that the user is given, and may add to, with its step methods."""
        return _seam.pymc_model.build(self)

    def to_pymc(self) -> pymc.Model:
        """That model, with a warning if plain NUTS would miss part of its posterior."""
        built = self.pymc_form
        for message in mode_warnings(self.pooled.targets):
            warn(f"{message} NUTS stays in one mode; step=model.step() moves between them.")
        return built.pymc

    def gather(self, free: Sequence[Array]) -> Array:
        """The natural values of all parameters, from each block's free values."""
        order = np.argsort([i for block in self.layout.blocks for i in block.parameters])
        return self.layout.natural(np.concatenate(free)[order])

    def infinite_moments(self, kind: str, c: float) -> Array:
        """By parameter x: whether E[exp(c x)] ("linear") or E[x^c] ("log") is infinite."""
        infinite = np.zeros(len(self.layout.names), dtype=bool)
        for target in self.pooled.targets:
            for local, i in enumerate(target.likelihood.block.parameters):
                if kind == "linear" or not self.can_be_negative[i]:
                    infinite[i] = moment_is_infinite(target, local, kind, c)[0]
        return infinite

    def loglik_free(self, free: Array) -> Array:
        """The lifetimes' log-likelihood at `free`, which is by parameter and point."""
        total = np.zeros(free.shape[1])
        for likelihood in self.likelihoods:
            if likelihood.block.of_lifetimes:
                points = free[list(likelihood.block.parameters)]
                total += Objective(_quickest(likelihood, points), collapse=False).value(points)
        return total

    def __getstate__(self) -> dict[str, object]:
        """Compiled code cannot be pickled, so what was worked out is left behind."""
        kept = ("sample", "layout", "given", "priors")
        return {name: value for name, value in vars(self).items() if name in kept}


def _quickest(likelihood: Likelihood, points: Array) -> Likelihood:
    """The condensed form of long data, if it is exact at the outermost of the `points`."""
    if points.shape[1] == 1:
        return likelihood  # condensing would cost more than it saves
    outermost = np.unique([points.argmin(axis=1), points.argmax(axis=1)])
    return likelihood.stand_in(points[:, outermost])


def require_proper(target: Target) -> Target:
    """The target itself, if its posterior has a finite integral."""
    tail = improper_tail(target)[0]
    if tail is None:
        return target
    likelihood = target.likelihood
    vague = [i for i, prior in enumerate(target.priors) if not prior.proper]
    working = ", ".join(
        f"{target.labels[i]!r}: lt.priors.{default_prior(likelihood, i)}" for i in vague
    )
    raise ImproperPosteriorError(
        f"The posterior is improper: it does not fall off as {tail}, so it has no mean or interval "
        f"and any draws would be meaningless. These priors work: priors={{{working}}}."
    )


def quadrature_of(target: Target) -> Quadrature:
    """The block's quadrature, or an error that says which sampler to use instead."""
    names = ", ".join(target.labels[i] for i in target.objective.unknowns)
    if target.size > MOST_UNKNOWNS:
        raise EstimationError(
            f"Quadrature and the direct sampler handle up to {MOST_UNKNOWNS} linked parameters, "
            f"besides conjugate ones, and here there are {target.size}: {names}. Use "
            "model.sample(), which chooses between method='metropolis' and method='nuts', or "
            "model.importance_sample()."
        )
    target.require_peak()
    quadrature = Quadrature(target)
    if np.isnan(quadrature.log_evidence()[0]):
        raise unresolved(target)
    return quadrature


def unresolved(target: Target) -> EstimationError:
    """The error for a posterior on which finer grids do not agree."""
    return EstimationError(
        f"No grid resolves the posterior of {', '.join(target.labels)}: it has a jump, or tails "
        "too long to cover. Use smooth and more informative priors, or model.sample(method='nuts')."
    )

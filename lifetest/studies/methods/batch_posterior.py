"""The posteriors of a batch, under the user's priors or under each sample's own defaults."""

from __future__ import annotations

import collections
import contextlib
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from lifetest._arguments import Array
from lifetest._surface import core_of
from lifetest.errors import EstimationError
from lifetest.inference.posterior_checks import problem_warnings
from lifetest.inference.problem import Problem
from lifetest.likelihoods.thresholds import thresholds
from lifetest.priors.by_sample import form_of, stacked
from lifetest.priors.prior import Prior, has_closed_form
from lifetest.priors.stated import Stated
from lifetest.samplers.grids import MOST_UNKNOWNS
from lifetest.samplers.members import MemberQuadrature, has_several_modes
from lifetest.samplers.quadrature import Quadrature
from lifetest.samplers.target import Target
from lifetest.studies.batches import Batch


@dataclass
class BatchPosterior:
    """Only the `usable` samples are under their own priors. The others need single fits."""

    batch: Batch
    priors: list[Prior]  # by parameter
    usable: Array
    #: By sample: a warning about its default priors, if a single fit would give one.
    warnings: dict[int, str] = field(default_factory=dict)
    _quadratures: dict[int, Quadrature] = field(default_factory=dict)

    @functools.cached_property
    def targets(self) -> list[Target]:
        """By block."""
        likelihoods = self.batch.likelihoods
        return [Target(own, [self.priors[i] for i in own.block.parameters]) for own in likelihoods]

    def quadrature(self, block: int, usable: Array) -> Quadrature:
        """The block's grids. They are laid once, for the samples that the first call names."""
        if block not in self._quadratures:
            self._quadratures[block] = Quadrature(self.targets[block], usable)
        return self._quadratures[block]


def under_defaults(batch: Batch, given: Mapping[str, object] | None) -> BatchPosterior | None:
    """None if the model needs more checks than its grids allow, or has no sample to batch."""
    has_threshold = any(any(thresholds(own)) for own in batch.likelihoods)
    if batch.layout.regression is not None or batch.layout.labels.tied or has_threshold:
        return None
    problems = _alike(batch, given)
    if not problems:
        return None
    # Any other sample borrows the priors of one of these, and its results are not used.
    lender = next(iter(problems.values()))
    by_parameter = zip(*(problems.get(i, lender).priors for i in range(batch.size)), strict=True)
    usable = np.isin(np.arange(batch.size), list(problems))
    posterior = BatchPosterior(batch, list(map(stacked, by_parameter)), usable)
    if any(target.size > MOST_UNKNOWNS for target in posterior.targets):
        return None
    blocks = [posterior.quadrature(b, usable) for b in range(len(posterior.targets))]
    for block in blocks:
        usable &= np.isfinite(block.log_evidence())
    for i in np.flatnonzero(usable).tolist():
        if any(has_several_modes(target, i) for target in posterior.targets):
            usable[i] = False
            continue
        # The checks are a single fit's own, with the batch's modes and grids handed over.
        problem = problems[i]
        problem.quadratures = [MemberQuadrature(block, i) for block in blocks]
        problem.targets = [own.target for own in problem.quadratures]
        if warnings := problem_warnings(problem):
            posterior.warnings[i] = warnings[-1]
    return posterior


def _alike(batch: Batch, given: Mapping[str, object] | None) -> dict[int, Problem]:
    """By sample: the single models whose priors are proper, and of the commonest closed forms."""
    by_form: dict[tuple[object, ...], dict[int, Problem]] = collections.defaultdict(dict)
    for i in range(batch.size):
        with contextlib.suppress(EstimationError):
            problem = core_of(batch.model(i, given))
            is_plain = all(map(_can_be_stacked, problem.priors))
            if is_plain and problem.layout.blocks == batch.layout.blocks:
                by_form[tuple(map(form_of, problem.priors))][i] = problem
    return max(by_form.values(), key=len, default={})


def _can_be_stacked(prior: Prior) -> bool:
    return isinstance(prior, Stated) and has_closed_form(prior) and prior.proper

"""Fills a study's outcome from the draws of a whole batch."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from lifetest._arguments import Array
from lifetest.errors import DataError
from lifetest.estimators.estimands import Estimand, evaluate
from lifetest.estimators.parameter_sets import ParameterSets
from lifetest.inference.draws import needs_positive_values
from lifetest.likelihoods.layout import Layout
from lifetest.likelihoods.search import may_have_several_maxima
from lifetest.losses import Loss
from lifetest.samplers.grids import MOST_UNKNOWNS
from lifetest.samplers.tails import improper_tail
from lifetest.samplers.target import Target
from lifetest.studies.batches import Batch, Outcome, Part, State
from lifetest.studies.methods import batch_draws
from lifetest.studies.methods.batch_draws import Sampled
from lifetest.studies.methods.batch_posterior import BatchPosterior
from lifetest.studies.methods.batch_summaries import estimates_of, intervals_of
from lifetest.studies.methods.bayesian import NO_ESTIMATE, infinite_moments


class Request(NamedTuple):
    """What is wanted of each replicate, as `Bayes` has it."""

    losses: Sequence[Loss]
    interval: str | None
    algorithm: str
    proposal: str
    draws: int


def fill_together(
    outcome: Outcome, posterior: BatchPosterior, parts: list[Part], request: Request
) -> set[int]:
    """Fills the replicates whose posterior is proper and has one mode, and says which."""
    batch, targets, ordinary = posterior.batch, posterior.targets, posterior.usable.copy()
    for target in targets:
        if request.algorithm == "direct" and target.size > MOST_UNKNOWNS:
            return set()
        if not _needs_modes(target, request):
            continue
        ordinary &= target.peaked & [tail is None for tail in improper_tail(target)]
        for piece in target.pieces[1:]:
            ordinary &= ~piece.peaked
    infinite = np.array([infinite_moments(batch, targets, loss) for loss in request.losses])
    sampler, faults = (request.algorithm, request.proposal, request.draws), {}
    for sampled in batch_draws.sample_together(batch, targets, np.flatnonzero(ordinary), *sampler):
        known = infinite[..., sampled.replicates]
        found = [_record(outcome, batch, part, sampled, known, request) for part in parts]
        for i, of_draws, *of_parts in zip(sampled.replicates, sampled.faults, *found, strict=True):
            faults[int(i)] = of_draws or max(of_parts)
    if warned := sorted(i for i, fault in faults.items() if fault):
        is_warned = np.isin(np.arange(batch.size), warned)
        for part in parts:
            outcome.mark(part.rows, is_warned, State.WARNED, faults[warned[0]])
    return set(faults)


def _needs_modes(target: Target, request: Request) -> bool:
    """The papers' importance sampler starts from none, and so needs them only to be warned."""
    if (request.algorithm, request.proposal) != ("weighted", "paper"):
        return True
    is_proper = all(prior.proper for prior in target.priors)
    return not is_proper or may_have_several_maxima(target.objective)


def _record(
    outcome: Outcome, batch: Batch, part: Part, sampled: Sampled, infinite: Array, request: Request
) -> list[str]:
    """Writes one part of some replicates' results, and says what is wrong with each, if anything.

    `infinite` is by loss, parameter and replicate.
    """
    replicates, values, weights, _ = sampled
    faults = np.full(len(replicates), "", dtype=object)
    signed = np.array([bounds.ends[0] < 0 for bounds in batch.layout.ranges])
    if part.estimands is not None:
        values = _estimands_of(part.estimands, batch.layout, values)
        signed = np.zeros(len(values), dtype=bool)
        infinite = np.zeros((len(request.losses), *values.shape[:2]), dtype=bool)
    for estimates, loss, known in zip(outcome.estimates, request.losses, infinite, strict=True):
        found, thin = estimates_of(values, weights, loss, known)
        found[signed & needs_positive_values(loss)] = np.nan
        estimates[part.rows, replicates] = found
        faults[thin.any(axis=0)] = f"Under {loss}, a few extreme draws decide an estimate."
        faults[~np.isfinite(found).all(axis=0)] = NO_ESTIMATE
    if request.interval is not None:
        ends = intervals_of(values, weights, batch.level, request.interval)
        outcome.ends[:, part.rows, replicates] = ends
    return list(faults)


def _estimands_of(estimands: Mapping[str, Estimand], layout: Layout, values: Array) -> Array:
    """One replicate at a time, since an estimand may need an integral for each draw."""
    found = np.empty((len(estimands), *values.shape[1:]))
    for k in range(values.shape[1]):
        found[:, k] = evaluate(estimands, ParameterSets(layout.names, values[:, k], layout))
        for name, count in zip(estimands, np.isnan(found[:, k]).sum(axis=1), strict=True):
            if count:
                raise DataError(f"{name} is not a number for {count} of the draws.")
    return found

"""Posterior draws for a whole batch under common priors."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lifetest._arguments import Array
from lifetest.errors import EstimationError
from lifetest.inference.posterior_checks import ENOUGH_DRAWS, MOST_R_HAT
from lifetest.inference.problem import unresolved
from lifetest.inference.weighted import fault_of
from lifetest.samplers import batch_chains, batch_proposals
from lifetest.samplers.batch_proposals import Members
from lifetest.samplers.block_chains import PAPER_EFFORT, TUNED_EFFORT
from lifetest.samplers.direct import draw_directly
from lifetest.samplers.members import MemberQuadrature
from lifetest.samplers.quadrature import Quadrature
from lifetest.samplers.target import Target
from lifetest.studies.batches import Batch
from lifetest.studies.methods.batch_summaries import pareto_k
from lifetest.studies.methods.bayesian import CHAINS, LEAST_TUNING, tuning_for

# The candidates of all the samples that are worked on together. Their arrays should stay in the
# cache; but chains that take each step together need many samples to share the step.
_CACHE_SIZED, _MOST_IN_STEP = 220_000, 1_000_000
_HOPELESS_ACCEPTANCE = 0.02


class Sampled(NamedTuple):
    """The draws of some replicates."""

    replicates: Array
    values: Array  # natural, by parameter, replicate and draw
    weights: Array | None  # by replicate and draw; each replicate's sum to 1
    faults: list[str]  # by replicate: why its draws should not be trusted, if that is so


def sample_together(
    batch: Batch, targets: list[Target], samples: Array, algorithm: str, proposal: str, draws: int
) -> Iterator[Sampled]:
    """The draws of those `samples` on which the sampler works. Each must have just one mode."""
    if algorithm == "direct":
        yield from _directly(batch, targets, samples, draws)
        return
    efforts = PAPER_EFFORT if proposal == "paper" else TUNED_EFFORT
    candidates = draws * (efforts[algorithm].candidates if algorithm in efforts else 1)
    is_in_step = (algorithm, proposal) == ("metropolis", "paper")
    most = _CACHE_SIZED if _are_tabulated(targets) and not is_in_step else _MOST_IN_STEP
    for blocks in _in_groups(batch, targets, samples, most // candidates):
        try:
            if algorithm == "weighted":
                yield _by_weights(batch, blocks, proposal, draws)
            else:
                yield _by_chains(batch, blocks, algorithm, proposal, draws // CHAINS)
        except EstimationError:
            continue  # single fits will show which of these are to blame


def _are_tabulated(targets: list[Target]) -> bool:
    return all(
        batch_proposals.is_exact(own) or batch_proposals.can_tabulate(own) for own in targets
    )


def _in_groups(
    batch: Batch, targets: list[Target], samples: Array, at_once: int
) -> Iterator[list[Members]]:
    """A few samples at a time, as members of each block."""
    at_once = max(at_once, 1)
    for first in range(0, len(samples), at_once):
        own = samples[first : first + at_once]
        streams = [batch.stream(i) for i in own.tolist()]
        yield [Members.of(target, own, streams) for target in targets]


def _natural(batch: Batch, free: Sequence[Array]) -> Array:
    """The values of all parameters, from each block's free ones."""
    places = [i for block in batch.layout.blocks for i in block.parameters]
    rows, values = (row for own in free for row in own), np.empty((len(places), *free[0].shape[1:]))
    with np.errstate(over="ignore"):
        for i, row in zip(places, rows, strict=True):
            values[i] = batch.layout.ranges[i].natural(row)
    return values


def _directly(batch: Batch, targets: list[Target], samples: Array, draws: int) -> Iterator[Sampled]:
    """Under the steps of each sample's table, or if those do not fit, of its quadrature grid."""
    count, is_left = draws // CHAINS * CHAINS, np.isin(np.arange(batch.size), samples)
    fault = f"{draws} draws are too few for accurate intervals." * (draws < ENOUGH_DRAWS)
    tabulated = samples if _are_tabulated(targets) else samples[:0]
    for blocks in _in_groups(batch, targets, tabulated, _CACHE_SIZED // draws):
        found = [batch_proposals.direct_draws(members, count) for members in blocks]
        has_draws = np.all([own for _, own in found], axis=0)
        own, values = blocks[0].samples[has_draws], _natural(batch, [free for free, _ in found])
        is_left[own] = False
        if own.size:
            values = values if has_draws.all() else values[:, has_draws]
            yield Sampled(own, values, None, [fault] * len(own))
    quadratures = [Quadrature(target, is_left) for target in targets if is_left.any()]
    for i in np.flatnonzero(is_left).tolist():
        rng, free = batch.stream(i), []
        try:
            for member in (MemberQuadrature(own, i) for own in quadratures):
                if np.isnan(member.log_evidence()[0]):
                    raise unresolved(member.target)
                free.append(draw_directly(member, count, rng)[:, None])
        except EstimationError:
            continue
        yield Sampled(np.array([i]), _natural(batch, free), None, [fault])


def _by_weights(batch: Batch, blocks: list[Members], kind: str, draws: int) -> Sampled:
    found = [batch_proposals.importance_draws(members, kind, draws) for members in blocks]
    samples, values = blocks[0].samples, _natural(batch, [free for free, _ in found])
    log_weights = sum((own for _, own in found[1:]), found[0][1])
    peaks = log_weights.max(axis=1, keepdims=True)
    if not (kept := np.isfinite(peaks[:, 0])).all():
        samples, values = samples[kept], values[:, kept]
        log_weights, peaks = log_weights[kept], peaks[kept]
    weights = np.exp(log_weights - peaks)
    weights *= 1 / weights.sum(axis=1, keepdims=True)
    # A draw without weight may have any value, so it takes that of the heaviest.
    for k in np.flatnonzero(weights.min(axis=1) == 0):
        values[:, k, weights[k] == 0] = values[:, k, weights[k].argmax(), None]
    faults = [fault_of(own, functools.partial(pareto_k, own)) for own in weights]
    faults = [fault and f"{fault}." for fault in faults]
    return Sampled(samples, values, weights, faults)


def _by_chains(batch: Batch, blocks: list[Members], method: str, kind: str, draws: int) -> Sampled:
    # A tuned chain forgets its start within a few iterations.
    tune = tuning_for(draws) if kind == "paper" else LEAST_TUNING
    found = [batch_chains.run_chains(own, method, kind, (CHAINS, draws), tune) for own in blocks]
    free = np.concatenate([own.free for own in found])
    r_hats, sizes = batch_chains.mixing(free.reshape(*free.shape[:2], CHAINS, draws))
    acceptance, faults = np.min([own.acceptance for own in found], axis=0), []
    for r_hat, size, accepted in zip(r_hats.max(0), sizes.min(0), acceptance, strict=True):
        is_sound = r_hat <= MOST_R_HAT and size >= ENOUGH_DRAWS and accepted >= _HOPELESS_ACCEPTANCE
        fault = (
            f"Do not trust this posterior: R-hat is {r_hat:.4g}, the effective sample size is "
            f"{size:.0f}, and {accepted:.2%} of the proposals were accepted."
        )
        faults.append("" if is_sound else fault)
    return Sampled(blocks[0].samples, _natural(batch, [free]), None, faults)

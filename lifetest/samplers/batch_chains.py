"""The Markov chains of `block_chains`, for every sample of a batch at once.

The kernels are those of `chains`.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load on first use

from lifetest._arguments import Array
from lifetest.samplers import batch_proposals, draw_loops
from lifetest.samplers.batch_papers import PaperProposals
from lifetest.samplers.batch_proposals import Members
from lifetest.samplers.block_chains import PAPER_EFFORT, TUNED_EFFORT
from lifetest.samplers.chains import metropolis_thresholds


class BatchChains(NamedTuple):
    """One block's chains."""

    free: Array  # by parameter, sample and draw, chain after chain
    acceptance: Array  # by sample


def run_chains(
    members: Members, method: str, kind: str, shape: tuple[int, int], tune: int
) -> BatchChains:
    """`shape` is (chains, draws), and `tune` more iterations are run first and dropped."""
    (chains, draws), target, count = shape, members.target, len(members.samples)
    if batch_proposals.is_exact(target):
        points = batch_proposals.exact_draws(members, chains * draws)
        return BatchChains(members.complete(points), np.ones(count))
    if kind == "paper" and method == "metropolis" and target.size > 1:
        return _by_coordinates(members, _starts(members, chains), draws, tune)
    effort = (PAPER_EFFORT if kind == "paper" else TUNED_EFFORT)[method]
    candidates = chains * (tune + draws) * effort.candidates
    if kind == "paper":
        starts = _starts(members, chains)
        found = batch_proposals.papers_candidates(members, method, candidates, starts)
    else:  # a tuned proposal is a little wider than the posterior, and so gives good starts
        found = batch_proposals.tuned_candidates(members, chains + candidates)
    moves = effort.candidates if method == "metropolis" else effort.rounds
    kernel = method == "importance", effort.candidates // moves, moves
    kept, acceptance = np.empty((count, chains, draws), dtype=int), np.empty(count)
    weights = found.log_weights  # in place, since they may be many
    with np.errstate(all="ignore"):
        weights -= weights[:, chains:].max(axis=1, keepdims=True)
        np.exp(weights, out=weights)
    for k, rng in enumerate(members.streams):
        seed = draw_loops.seed_from(rng)
        acceptance[k] = draw_loops.follow_chains(seed, weights[k], *kernel, kept[k])
    kept = kept.reshape(1, count, -1)
    points, rates = (np.take_along_axis(own, kept, axis=2) for own in (found.points, found.rates))
    return BatchChains(members.complete(points, rates), acceptance)


def _starts(members: Members, chains: int) -> Array:
    """Draws from Laplace's approximations, by unknown, sample and chain."""
    target, samples = members.target, members.samples
    offsets = np.array([rng.standard_normal((target.size, chains)) for rng in members.streams])
    return target.mode.point[:, samples, None] + (target.root[samples] @ offsets).swapaxes(0, 1)


def _by_coordinates(members: Members, starts: Array, draws: int, tune: int) -> BatchChains:
    """Metropolis-within-Gibbs, as in `chains.CoordinateChain`. All the chains step together."""
    (size, count, chains), length = starts.shape, tune + draws
    proposals = PaperProposals.of(members.target, "metropolis", members.samples)

    def log_densities(points: Array) -> Array:
        owners = np.arange(count)[:, None]
        return np.array([proposals.log_density(j, own, owners) for j, own in enumerate(points)])

    drawn = proposals.draw(members.streams, length * chains)
    logs, current_log_proposals = log_densities(drawn), log_densities(starts)
    noisy = [metropolis_thresholds(-logs[:, k], rng) for k, rng in enumerate(members.streams)]
    candidates, log_proposals, thresholds = (
        np.ascontiguousarray(own.reshape(size, count, length, chains).transpose(2, 0, 1, 3))
        for own in (drawn, logs, np.stack(noisy, axis=1))
    )

    # With a chain in each column, NumPy's loops are long ones.
    owners, objective = members.samples.repeat(chains), members.target.objective

    def log_density(points: Array) -> Array:
        return objective.value(points.reshape(size, -1), owners).reshape(count, chains)

    state, current, accepted = starts.copy(), log_density(starts), np.zeros((count, chains))
    visited = np.empty((size, count, chains, length))
    for i in range(length):
        for j in range(size):
            trial = state.copy()
            trial[j] = candidates[i, j]
            log_target = log_density(trial)
            with np.errstate(invalid="ignore"):
                moves = log_target + thresholds[i, j] > current - current_log_proposals[j]
            np.putmask(state[j], moves, trial[j])
            np.putmask(current, moves, log_target)
            np.putmask(current_log_proposals[j], moves, log_proposals[i, j])
            if i >= tune:
                accepted += moves
        visited[..., i] = state
    free = members.complete(visited[..., tune:].reshape(size, count, -1))
    return BatchChains(free, accepted.mean(axis=1) / (size * draws))


def mixing(draws: Array) -> tuple[Array, Array]:
    """Split R-hat and the effective sample size (Geyer, 1992) of arrays that end in chains and
    draws; NaN if they never move. ArviZ's would take longer than the sampling, one at a time."""
    half = draws.shape[-1] // 2
    halves = draws[..., : 2 * half].reshape(*draws.shape[:-2], -1, half)
    means, padded = (
        halves.mean(axis=-1, keepdims=True),
        scipy.fft.next_fast_len(2 * half, real=True),
    )
    with np.errstate(all="ignore"):
        # Single precision is ample for an autocorrelation.
        spectra = scipy.fft.rfft((halves - means).astype(np.float32), padded)
        power = (np.square(spectra.real) + np.square(spectra.imag)).mean(axis=-2)
        autocovariances = scipy.fft.irfft(power, padded)[..., : half // 2 * 2] / half
        within = autocovariances[..., :1] * half / (half - 1)
        total = autocovariances[..., :1] + means.var(axis=-2, ddof=1)
        correlations = 1 - (within - autocovariances) / total
        pairs = correlations[..., ::2] + correlations[..., 1::2]
        time = 2 * np.minimum.accumulate(pairs, axis=-1).clip(min=0).sum(axis=-1) - 1
        return np.sqrt(total / within)[..., 0], halves.shape[-2] * half / time.clip(min=0.5)

"""A proposal for each sample of a batch, and the weights of its candidates.

Every sample has a random stream of its own, so its draws do not depend on the rest of the batch.
Arrays run over unknowns, then samples, then points.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lifetest._arguments import Array
from lifetest.priors.densities import log_gamma_draws
from lifetest.samplers import batch_envelopes, batch_papers, interpolation
from lifetest.samplers.batch_envelopes import Envelopes, Streams
from lifetest.samplers.batch_papers import PaperProposals
from lifetest.samplers.block_proposals import exact_proposal, proposal_for
from lifetest.samplers.interpolation import Density
from lifetest.samplers.members import member_of
from lifetest.samplers.proposals import Proposal
from lifetest.samplers.target import Target
from lifetest.samplers.tuning import misses_a_tail

_FREEDOM = 6.0  # of the Student's t; its tails are heavier than a posterior's on the free scale
_TUNING_ROUNDS, _TUNING_DRAWS = 2, 150  # the draws are for each unknown, and for one more
_RIDGE = 0.02  # the share of a proposal's covariance that its successor keeps, to stay regular
_LEAST_EFFICIENCY = 0.5  # of one t's weights; below it, a sample gets a single fit's mixture


class Members(NamedTuple):
    """Some samples of a batch's target, each with one mode, and their random streams."""

    target: Target
    streams: Streams
    density: Density

    @classmethod
    def of(cls, target: Target, samples: Array, streams: Streams) -> Members:
        return cls(target, streams, Density(target.objective, samples))

    @property
    def samples(self) -> Array:
        return self.density.samples

    def take(self, members: Array) -> Members:
        if len(members) == len(self.samples):
            return self
        return Members(self.target, [self.streams[k] for k in members], self.density.take(members))

    def tabulated(self, points: int) -> Members:
        """With a table of each whole posterior, to be read at so many points."""
        modes, roots = self.target.mode.point.T[self.samples], self.target.root[self.samples]
        extent = modes, np.linalg.norm(roots, axis=2), batch_envelopes.REACH
        return self._replace(density=self.density.tabulated(*extent, points))

    def complete(self, points: Array, rates: Array | None = None) -> Array:
        """All the block's free values, as `Target.complete` gives them for one sample."""
        objective = self.target.objective
        free = points
        if objective.collapsed:
            free = np.empty((len(self.target.priors), *points.shape[1:]))
            free[objective.unknowns] = points
            rates = self.density.value_and_rates(points)[1] if rates is None else rates
            draws = [
                log_gamma_draws(rng, objective.shapes[:, [i]], rates[:, 0].shape)
                for i, rng in zip(self.samples, self.streams, strict=True)
            ]
            with np.errstate(divide="ignore", invalid="ignore"):
                free[list(objective.collapsed)] = np.stack(draws, axis=1) - np.log(rates)
        return self.target.coordinates.to_free(free)


class Candidates(NamedTuple):
    """Draws from each sample's proposal. A sample's log weights lack a constant."""

    points: Array
    log_weights: Array
    rates: Array


class _Student(NamedTuple):
    """One multivariate Student's t, whose log density lacks its constant."""

    centre: Array
    root: Array

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.centre[:, None] + self.root @ _standard_draws(rng, len(self.centre), count)

    def log_density(self, points: Array) -> Array:
        return _standard_log_density(np.linalg.inv(self.root) @ (points - self.centre[:, None]))


def _standard_draws(rng: np.random.Generator, size: int, count: int) -> Array:
    scale = np.sqrt(_FREEDOM / 2 / rng.standard_gamma(_FREEDOM / 2, count))
    return rng.standard_normal((size, count)) * scale


def _standard_log_density(standard: Array) -> Array:
    squares = np.einsum("i...,i...->...", standard, standard)
    return -(_FREEDOM + len(standard)) / 2 * np.log(1 + squares / _FREEDOM)


def is_exact(target: Target) -> bool:
    """Whether the proposals are the posteriors themselves."""
    return exact_proposal(target) is not None


def can_tabulate(target: Target) -> bool:
    return target.is_smooth and 0 < target.size <= interpolation.MOST_UNKNOWNS


def exact_draws(members: Members, count: int) -> Array:
    """Of the unknowns, if the target `is_exact`."""
    exact = [exact_proposal(members.target, i) for i in members.samples]
    return _draw_from([own for own in exact if own is not None], members.streams, count)


def papers_candidates(
    members: Members, method: str, count: int, starts: Array | None = None
) -> Candidates:
    """Draws from the papers' proposals, after any `starts`, which are weighed in the same way."""
    proposals = PaperProposals.of(members.target, method, members.samples)
    points = proposals.draw(members.streams, count, 0 if starts is None else starts.shape[2])
    if starts is not None:
        points[..., : starts.shape[2]] = starts
    weights = members.density._replace(divisor=proposals.log_density)
    if can_tabulate(members.target):
        extent = proposals.modes.T, proposals.scales.T, batch_papers.REACH
        weights = weights.tabulated(*extent, count)
    return Candidates(points, *weights.value_and_rates(points))


def tuned_candidates(members: Members, count: int) -> Candidates:
    """From the steps over each posterior's table where those fit, and else from `_tuned`."""
    if not can_tabulate(members.target):
        return _weighed(members, _tuned(members), count)
    members = members.tabulated(count)
    steps = Envelopes.over(members.density)
    stepped, others, parts = np.flatnonzero(steps.fits), np.flatnonzero(~steps.fits), []
    if stepped.size:
        streams = members.take(stepped).streams
        parts.append(Candidates(*steps.take(stepped).candidates(streams, count)))
    if others.size:
        parts.append(_weighed(members.take(others), _tuned(members.take(others)), count))
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.append(stepped, others))
    return Candidates(
        *(np.concatenate(own, -2).take(order, -2) for own in zip(*parts, strict=True))
    )


def _tuned(members: Members) -> list[Proposal]:
    """Laplace's approximations, moved to the mean and covariance of their own weighted draws."""
    (target, streams, density), samples = members, members.samples
    centres, roots, size = target.mode.point[:, samples].T, target.root[samples], target.size
    count = _TUNING_DRAWS * (size + 1)
    for _ in range(_TUNING_ROUNDS):
        standard = np.array([_standard_draws(rng, size, count) for rng in streams])
        points = (centres[..., None] + roots @ standard).swapaxes(0, 1)
        log_weights = density.value_and_rates(points)[0]
        log_weights -= _standard_log_density(standard.swapaxes(0, 1))
        with np.errstate(invalid="ignore"):
            weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
        weights = np.nan_to_num(weights / weights.sum(axis=1, keepdims=True))
        means = standard @ weights[..., None]
        deviations = standard - means
        covariances = (deviations * weights[:, None]) @ deviations.swapaxes(1, 2)
        centres = centres + (roots @ means)[..., 0]
        roots = roots @ np.linalg.cholesky(covariances + _RIDGE * np.eye(size))
    squares = np.square(weights).sum(axis=1)
    suits = (squares > 0) & (squares * count * _LEAST_EFFICIENCY < 1)
    students = list(map(_Student, centres, roots))
    suits &= ~misses_a_tail(target, samples, students)
    return [
        students[k]
        if suits[k]
        else proposal_for(member_of(target, i), "importance", "tuned", streams[k])
        for k, i in enumerate(samples)
    ]


def _draw_from(proposals: Sequence[Proposal], streams: Streams, count: int) -> Array:
    pairs = zip(proposals, streams, strict=True)
    return np.stack([proposal.draw(rng, count) for proposal, rng in pairs], axis=1)


def _weighed(members: Members, proposals: Sequence[Proposal], count: int) -> Candidates:
    """A point whose weight cannot be computed gets none."""
    points = _draw_from(proposals, members.streams, count)
    log_weights, rates = members.density.value_and_rates(points)
    with np.errstate(invalid="ignore"):
        for k, proposal in enumerate(proposals):
            log_weights[k] -= proposal.log_density(points[:, k])
    log_weights[~np.isfinite(log_weights)] = -np.inf
    return Candidates(points, log_weights, rates)


def importance_draws(members: Members, kind: str, count: int) -> tuple[Array, Array]:
    """The block's free values, and their log weights by sample and draw."""
    if is_exact(members.target):
        return members.complete(exact_draws(members, count)), np.zeros(
            (len(members.samples), count)
        )
    if kind == "paper":
        found = papers_candidates(members, "importance", count)
    else:
        found = tuned_candidates(members, count)
    return members.complete(found.points, found.rates), found.log_weights


def direct_draws(members: Members, count: int) -> tuple[Array, Array]:
    """Independent draws of the block's free values, and the members that have them. The target must
    be one that `is_exact` or `can_tabulate`."""
    has_draws = np.ones(len(members.samples), dtype=bool)
    if is_exact(members.target):
        return members.complete(exact_draws(members, count)), has_draws
    members = members.tabulated(count)
    steps = Envelopes.over(members.density)
    stepped, has_draws = np.flatnonzero(steps.fits), steps.fits.copy()
    own = members.take(stepped)
    free = np.zeros((len(members.target.priors), len(has_draws), count))
    if stepped.size:
        points, has_draws[stepped] = steps.take(stepped).draw_directly(own.streams, count)
        if len(stepped) == len(has_draws):
            return own.complete(points), has_draws
        free[:, stepped] = own.complete(points)
    return free, has_draws

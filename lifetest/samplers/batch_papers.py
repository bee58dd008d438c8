"""The papers' proposals, gammas and betas, for every sample of a batch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifetest._arguments import Array
from lifetest.samplers import draw_loops
from lifetest.samplers.batch_envelopes import Streams
from lifetest.samplers.block_proposals import paper_offers
from lifetest.samplers.target import Target

REACH = 7.5  # of a table that is to hold nearly all their draws, in units of `scales`


class PaperProposals(NamedTuple):
    """On the free scale. Log densities lack their constants."""

    is_beta: list[bool]  # by unknown; if not, it is a gamma
    first: Array  # by unknown and member: a gamma's shape, or a beta's a
    second: Array  # a gamma's rate, or a beta's b

    @classmethod
    def of(cls, target: Target, method: str, samples: Array) -> PaperProposals:
        offers = [paper_offers(target, i, method, samples) for i in target.objective.unknowns]
        numbers = np.array([[offer[1:] for offer in own] for own in offers], dtype=float)
        return cls([own[0][0] == "beta" for own in offers], numbers[..., 0], numbers[..., 1])

    @property
    def modes(self) -> Array:
        return np.log(self.first / self.second)

    @property
    def scales(self) -> Array:
        """The standard deviations of Laplace's approximations."""
        return np.sqrt(1 / self.first + np.array(self.is_beta)[:, None] / self.second)

    def draw(self, streams: Streams, count: int, spare: int = 0) -> Array:
        """By unknown, member and draw, after `spare` places that are left for the caller."""
        points = np.empty((*self.first.shape, spare + count))
        for j, is_beta in enumerate(self.is_beta):
            for k, rng in enumerate(streams):
                numbers = is_beta, self.first[j, k], self.second[j, k]
                seed = draw_loops.seed_from(rng)
                draw_loops.draw_gamma_or_beta(seed, *numbers, points[j, k, spare:])
        return points

    def log_density(self, unknown: int, free: Array, members: Array) -> Array:
        """Of one unknown's values. The `members` that own them broadcast against them."""
        first, second = self.first[unknown, members], self.second[unknown, members]
        if self.is_beta[unknown]:
            return first * free - (first + second) * np.logaddexp(0, free)
        with np.errstate(over="ignore"):
            return first * free - second * np.exp(free)

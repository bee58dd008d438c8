"""Evenly spaced nodes that are stretched in the tails, and refined until they resolve a density.

The trapezoid rule converges exponentially on a smooth density, and what is left of the density's
spectrum near the nodes' highest frequency says how far it has got.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from lifetest._arguments import Array

Result = TypeVar("Result")

EDGE_MASS = 1e-9
TABLE_RIPPLE = 1e-4  # enough to read quantiles between the nodes
SUM_RIPPLE = 4e-3  # enough for a sum, whose error is about the square of this
_BEND = 3.0  # nodes are about evenly spaced within this many standard deviations
_MOST_NODES, _MOST_POINTS, _POINTS_AT_ONCE = 4000, 3_000_000, 500_000


def stretch(z: Array) -> Array:
    return _BEND * np.sinh(z / _BEND)


def log_stretch_slope(z: Array) -> Array:
    return np.log(np.cosh(z / _BEND))


class Mesh(NamedTuple):
    step: float
    reach: float
    copies: int = 1  # the number of axes that use it

    @property
    def nodes(self) -> Array:
        half = int(np.ceil(self.reach / self.step - 1e-9))
        return self.step * np.arange(-half, half + 1)

    def improved(self, short: bool, coarse: bool) -> "Mesh":
        return self._replace(step=self.step / (1 + coarse), reach=self.reach + 2.4 * short)


@functools.cache
def _waves(count: int) -> Array:
    phase = np.pi * np.arange(count)
    return np.column_stack([np.cos(0.9 * phase), np.sin(0.9 * phase), np.cos(phase)])


def ripple(weights: Array) -> Array:
    """The size of the spectrum near the highest frequency, along the last axis."""
    return np.sqrt(np.square(weights @ _waves(weights.shape[-1])).sum(axis=-1))


def edge_mass(weights: Array) -> Array:
    return weights[..., 0] + weights[..., -1]


def refine(
    attempt: Callable[[Array, tuple[Mesh, ...]], tuple[Callable[[Array], Result], Array, Array]],
    samples: Array,
    meshes: tuple[Mesh, ...],
    cost: int = 1,
) -> list[Result]:
    """Results for groups of samples, each on the first meshes that resolve it.

    `attempt` gives a function that picks out the samples that passed, and for each mesh and sample
    whether it was too short or too coarse. A sample that no mesh resolves is in no result.
    """
    results, pending = [], {meshes: samples}
    while pending:
        meshes = min(pending, key=lambda key: sum(len(mesh.nodes) for mesh in key))
        samples = pending.pop(meshes)
        points = int(np.prod([len(mesh.nodes) ** mesh.copies for mesh in meshes]))
        if points > _MOST_POINTS or any(len(m.nodes) > _MOST_NODES or m.reach > 36 for m in meshes):
            continue
        stride = max(1, _POINTS_AT_ONCE // (points * cost))
        for first in range(0, len(samples), stride):
            part = samples[first : first + stride]
            pick, short, coarse = attempt(part, meshes)
            code = 4 ** np.arange(len(meshes)) @ (short + 2 * coarse)
            for value in set(code.tolist()):
                members = code == value
                if not value:
                    results.append(pick(members))
                    continue
                i = members.argmax()
                better = tuple(
                    m.improved(bool(short[a, i]), bool(coarse[a, i])) for a, m in enumerate(meshes)
                )
                pending[better] = np.append(pending.get(better, part[:0]), part[members])
    return results

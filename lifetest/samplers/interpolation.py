"""Each sample's log posterior, read from a table of its exact values.

A sampler asks for thousands of values of a smooth function of one or two unknowns, and each is a
sum over the rows. A polynomial through the nearest nodes of a table is many times quicker. It is
used only in the cells where the table's own differences show its error to be negligible. Any other
point gets its exact value.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from lifetest._arguments import Array
from lifetest.likelihoods.objective import Objective
from lifetest.samplers import table_loops
from lifetest.samplers.table_loops import STENCIL, Axis

#: The error allowed in the log density, and in a multiplier as a share of its standard deviation.
TOLERANCE = 1e-3
MOST_UNKNOWNS = 2

# Between the middle nodes, by the number of unknowns: for few points, and for many.
_STEPS, _MANY = {1: (0.06, 0.06), 2: (0.3, 0.2)}, 8000
_TICKS_IN_A_STEP = 4
_CAUTION, _CAUTION_IF_LARGE = 3.0, 15.0  # the true error may be so many times its estimate
_MOST_GAUGED = 0.5  # a greater error shows a series that does not converge, and could be anything
_VAST = 1e100  # stands for an infinite error, where that is multiplied by 0
_NO_LEVELS = np.empty(0)
_CACHE_SIZED = 32_768  # rows times points

#: From an unknown's place, its values and the members that own them, to a log density.
Divisor: TypeAlias = Callable[[int, Array, Array], Array]


@functools.cache
def axis_for(step: float, reach: float) -> Axis:
    """Nodes out to about `reach`, which spread as the hyperbolic sine does."""
    side, ticks = int(np.ceil(np.arcsinh(reach) / step)), _TICKS_IN_A_STEP / step
    marks = np.rint(ticks * np.sinh(step * np.arange(-side, side + 1))).astype(int)
    nodes, count = marks / ticks, 2 * side
    firsts, stencils = _stencils(nodes, STENCIL)
    # Rounding can take a point just below the last node to that node's own tick.
    cells = np.append(np.arange(count).repeat(np.diff(marks)), count - 1)
    polynomials = np.ravel([_lagrange(own) for own in stencils - nodes[:-1, None]])
    return Axis(nodes, ticks, cells.astype(np.uint8), firsts.astype(np.uint8), polynomials)


def _stencils(nodes: Array, width: int) -> tuple[Array, Array]:
    """By cell: the first of the `width` nodes around it, and their places."""
    firsts = np.clip(np.arange(len(nodes) - 1) - (width // 2 - 1), 0, len(nodes) - width)
    return firsts, nodes[firsts[:, None] + np.arange(width)]


@functools.cache
def _gauges(places: tuple[float, ...], width: int) -> tuple[Array, Array, Array]:
    """What `errors_down` needs; and by cell and node, the most weight that the node gets there.

    The error is a divided difference, times the product of the distances to the stencil's nodes.
    """
    nodes = np.array(places)
    firsts, stencils = _stencils(nodes, width)
    distances = np.linspace(nodes[:-1], nodes[1:], 9)[..., None] - stencils
    products = np.abs(distances.prod(axis=2)).max(axis=0)
    weights, factors = np.zeros((len(firsts), len(nodes))), _barycentric(stencils)
    for a in range(width):
        own = np.delete(distances, a, axis=2).prod(axis=2) * factors[:, a]
        weights[np.arange(len(firsts)), firsts + a] = np.abs(own).max(axis=0)
    firsts = np.clip(firsts[:, None] + [-1, 0], 0, len(nodes) - width - 1)
    differences = _barycentric(nodes[firsts[..., None] + np.arange(width + 1)])
    return firsts, products[:, None, None] * differences, weights


def errors_of(tables: Array, nodes: Array, width: int) -> Array:
    """By table and cell: about the most error of a polynomial through `width` nodes each way."""
    firsts, gauges, weights = _gauges(tuple(nodes.tolist()), width)
    down = table_loops.errors_down(firsts, gauges, tables)
    if tables.shape[2] == 1:
        return down
    across = table_loops.errors_down(firsts, gauges, np.ascontiguousarray(tables.swapaxes(1, 2)))
    # Every column of a stencil passes its error on. One beside a steep fall may have a vast one.
    passed_on = np.minimum(down, _VAST) @ weights.T
    return passed_on + np.maximum(across[..., 1:], across[..., :-1]).swapaxes(1, 2)


def _lagrange(nodes: Array) -> Array:
    """By power, the highest first, and node: the polynomial that is 1 there and 0 at the others."""
    monic = [np.poly(np.delete(nodes, i)) for i in range(len(nodes))]
    return np.transpose(monic) * _barycentric(nodes)


def _barycentric(nodes: Array) -> Array:
    """For each node along the last axis: 1 / the product of its distances from the others."""
    return 1 / (nodes[..., None] - nodes[..., None, :] + np.eye(nodes.shape[-1])).prod(axis=-1)


class Tables(NamedTuple):
    """A table for each member. Arrays run over the members first."""

    axis: Axis
    centres: Array  # then by unknown
    scales: Array
    outputs: Array  # the log density and the multipliers' log rates, each by two unknowns' nodes
    errors: Array  # by cell: a bound, which is 0 if it is within the tolerance

    def take(self, members: Array) -> Tables:
        axis, *arrays = self
        return Tables._make([axis, *(np.asarray(array)[members] for array in arrays)])


class Density(NamedTuple):
    """Some samples of a batch's objective, its *members*, less a `divisor` for each unknown."""

    objective: Objective
    samples: Array
    tables: Tables | None = None
    divisor: Divisor | None = None

    def take(self, members: Array) -> Density:
        assert self.divisor is None
        tables = None if self.tables is None else self.tables.take(members)
        return Density(self.objective, self.samples[members], tables)

    def tabulated(self, centres: Array, scales: Array, reach: float, points: int) -> Density:
        """With tables out to `reach` times the scales, which are by member and unknown.

        Each is going to be read at so many `points`. The objective must be smooth: a small jump or
        kink could slip between the nodes.
        """
        objective, (count, size) = self.objective, centres.shape
        axis = axis_for(_STEPS[size][points > _MANY], reach)
        lines = centres.T[..., None] + scales.T[..., None] * axis.nodes
        outputs = objective.on_grids(lines, self.samples)
        with np.errstate(all="ignore"):
            for j, line in enumerate(lines if self.divisor is not None else ()):
                outputs[:, 0] -= _along(j, self._divided(j, line, np.arange(count)[:, None]))
            outputs[:, 1:] = np.log(outputs[:, 1:])
        errors = errors_of(outputs.reshape(-1, *outputs.shape[2:]), axis.nodes, STENCIL)
        errors = errors.reshape(count, -1, *errors.shape[1:])
        # The log of a gamma variable has a standard deviation of about 1 / sqrt(shape).
        errors[:, 1:] *= np.sqrt(np.maximum(objective.shapes.T[self.samples], 1))[..., None, None]
        errors = errors.max(axis=1)
        errors = np.where(_CAUTION * errors < TOLERANCE, 0.0, _CAUTION_IF_LARGE * errors)
        errors[errors > _MOST_GAUGED] = np.inf
        centres, scales, errors = map(np.ascontiguousarray, (centres, scales, errors))
        return self._replace(tables=Tables(axis, centres, scales, outputs, errors))

    def _divided(self, unknown: int, values: Array, members: Array) -> Array | float:
        return 0.0 if self.divisor is None else self.divisor(unknown, values, members)

    def value_and_rates(self, points: Array) -> tuple[Array, Array]:
        """As `Objective.value_and_rates`, for points by unknown, member and position."""
        size, count, each = points.shape
        flat = points.reshape(size, count * each)
        values, rates = self.of_runs(flat, each * np.arange(count + 1))
        return values.reshape(count, each), rates.reshape(-1, count, each)

    def of_runs(
        self, points: Array, ends: Array, levels: Array = _NO_LEVELS
    ) -> tuple[Array, Array]:
        """The same for points by unknown and position, of which member k has those from `ends[k]`
        up to `ends[k + 1]`. With `levels`, each value is only sure to be on the right side of its
        own, and the rates are not to be used."""
        found = np.empty((1 + len(self.objective.collapsed), points.shape[1]))
        runs = [slice(*pair) for pair in zip(ends.tolist(), ends[1:].tolist(), strict=False)]
        if self.tables is None:
            for k, run in enumerate(runs):
                self._fill_exactly(k, points[:, run], found[:, run])
            return found[0], found[1:]
        axis, centres, scales, outputs, errors = self.tables
        points = np.ascontiguousarray(points)
        for k, run in enumerate(runs):
            table_of = errors[k], centres[k], scales[k]
            wanted = points[0, run], points[-1, run], levels[run]
            table_loops.interpolate(axis, outputs[k, 0], *table_of, *wanted, found[0, run])
            for row in range(1, 1 if len(levels) else len(found)):
                table_loops.interpolate(axis, outputs[k, row], *table_of, *wanted, found[row, run])
        with np.errstate(over="ignore"):
            np.exp(found[1:], out=found[1:])
        left = np.flatnonzero(~np.isfinite(found[0]))
        if left.size:
            found[:, left] = self.exactly(points[:, left], ends.searchsorted(left, "right") - 1)
        return found[0], found[1:]

    def _fill_exactly(self, member: int, points: Array, found: Array) -> None:
        width = max(_CACHE_SIZED // max(self.objective.likelihood.rows, 1), 1)
        for first in range(0, points.shape[1], width):
            part = slice(first, first + width)
            found[:, part] = self.exactly(points[:, None, part], np.array([member]))[:, 0]

    def exactly(self, points: Array, members: Array) -> Array:
        """The value and then the rates. `members` own the positions along the second axis."""
        values, rates = self.objective.value_and_rates(points, self.samples[members])
        with np.errstate(all="ignore"):
            for j, own in enumerate(points):
                values -= self._divided(j, own, members)
        return np.concatenate([np.where(np.isfinite(values), values, -np.inf)[None], rates])


def _along(unknown: int, values: Array | float) -> Array:
    """Values by member and node, shaped to vary along that unknown's axis of the tables."""
    return np.expand_dims(values, 2 - unknown)

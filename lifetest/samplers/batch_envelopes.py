"""A step function over each tabulated posterior, as an envelope and as a tuned proposal.

The table's middle node is the one mode, so no cell is higher within than on its edges. A step is as
high as the edges of its cell can be. Where the posterior has heavy tails or a thin ridge, the steps
do not fit it, and the sample is left to the samplers that follow ridges.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from lifetest._arguments import Array
from lifetest.samplers import draw_loops, table_loops
from lifetest.samplers.interpolation import Density, errors_of

Streams: TypeAlias = Sequence[np.random.Generator]

REACH = 32.0  # of a table that is to hold a whole posterior, in Laplace's standard deviations
_EDGE_MASS = 1e-7  # the most that the outermost steps may hold
_LEAST_ACCEPTANCE = 0.25  # the posterior's share of the volume under the steps
_MOST_EXCESS = 0.01  # of the log density over a step, as when the mode is a little off its node
_CAUTION = 1.5  # the error of linear interpolation may be so many times its estimate
_SPARE = 3.0  # candidates beyond the expected need, in standard deviations


class Envelopes(NamedTuple):
    """The steps of each member of a tabulated density. Arrays run over the members first."""

    density: Density
    lines: Array  # the ends of the cells, by unknown and node
    ceilings: Array  # the log height of each cell's step
    masses: Array  # the volume under it
    acceptance: Array  # roughly
    fits: Array  # whether they hold all of the posterior, and little else

    @classmethod
    def over(cls, density: Density) -> Envelopes:
        assert density.tables is not None
        axis, centres, scales, outputs, _ = density.tables
        nodes, has_two = axis.nodes, centres.shape[1] == 2
        tables = np.ascontiguousarray(outputs[:, 0])
        top = tables[:, len(nodes) // 2, tables.shape[2] // 2, None, None]
        ceilings = np.ascontiguousarray(np.minimum(_highest_edges(tables, nodes), top))
        widths, spans = np.diff(nodes)[:, None], np.gradient(nodes)[:, None]
        with np.errstate(all="ignore"):
            masses = np.exp(ceilings - top) * widths * (widths.T if has_two else 1)
            heights = np.exp(tables - top)
            total = masses.sum(axis=(1, 2))
            acceptance = (heights * spans * (spans.T if has_two else 1)).sum(axis=(1, 2)) / total
            inner = masses[:, 1:-1, 1:-1] if has_two else masses[:, 1:-1]
            fits = inner.sum(axis=(1, 2)) > (1 - _EDGE_MASS) * total
            fits &= (acceptance > _LEAST_ACCEPTANCE) & (heights.max(axis=(1, 2)) < 1 + _MOST_EXCESS)
        lines = centres[..., None] + scales[..., None] * nodes
        return cls(density, lines, ceilings, masses, acceptance, fits)

    def take(self, members: Array) -> Envelopes:
        density, *arrays = self
        if len(members) == len(density.samples):
            return self
        return Envelopes._make([density.take(members), *(np.asarray(a)[members] for a in arrays)])

    def _steps(self, member: int) -> tuple[Array, Array, Array]:
        return self.masses[member], self.ceilings[member], self.lines[member]

    def candidates(self, streams: Streams, count: int) -> tuple[Array, Array, Array]:
        """Draws from the steps, their log weights and the multipliers' rates. Each array ends in
        members and draws."""
        log_heights = np.empty((len(streams), count))
        points = np.empty((self.lines.shape[1], *log_heights.shape))
        for k, rng in enumerate(streams):
            found = points[0, k], points[-1, k], log_heights[k]
            draw_loops.draw_steps(draw_loops.seed_from(rng), *self._steps(k), *found)
        log_weights, rates = self.density.value_and_rates(points)
        log_weights -= log_heights
        return points, log_weights, rates

    def draw_directly(self, streams: Streams, count: int) -> tuple[Array, Array]:
        """Draws by rejection, by unknown, member and draw; and whether each member's steps
        were above its posterior wherever they were tried, without which its draws are void."""
        members, size = self.lines.shape[:2]
        kept, lacking = np.zeros((members, size, count)), np.full(members, count)
        is_sound = np.ones(members, dtype=bool)
        assert self.density.tables is not None
        axis, _, _, outputs, errors = self.density.tables
        tables = np.ascontiguousarray(outputs[:, 0])
        gaps = np.ascontiguousarray(_CAUTION * errors_of(tables, axis.nodes, 2) + errors)
        while lacking.any():
            wanted = np.ceil((lacking + _SPARE * np.sqrt(lacking)) / self.acceptance)
            ends = np.append(0, wanted.astype(int).cumsum())
            points, is_kept, breached = self._try(streams, ends, tables, gaps)
            for k, run in _runs(ends):
                filled = count - lacking[k]
                filled = draw_loops.append_kept(is_kept[run], points[:, run], kept[k], filled)
                lacking[k] = count - filled
            is_sound[breached], lacking[breached] = False, 0
        return kept.swapaxes(0, 1), is_sound

    def _try(
        self, streams: Streams, ends: Array, tables: Array, gaps: Array
    ) -> tuple[Array, Array, Array]:
        """Candidates, which of them are kept, and the members whose posterior passed a step."""
        points = np.empty((self.lines.shape[1], ends[-1]))
        log_uniforms, log_heights = np.empty((2, ends[-1]))
        is_kept, is_doubtful = np.empty((2, ends[-1]), dtype=bool)
        for k, run in _runs(ends):
            draw_loops.fill_uniform(draw_loops.seed_from(streams[k]), own := log_uniforms[run])
            known = *self._steps(k), tables[k], gaps[k], np.log(own, out=own)
            found = (
                points[0, run],
                points[-1, run],
                log_heights[run],
                is_kept[run],
                is_doubtful[run],
            )
            draw_loops.try_steps(draw_loops.seed_from(streams[k]), *known, *found)
        doubtful = np.flatnonzero(is_doubtful)
        tried, ends = points.take(doubtful, axis=1), doubtful.searchsorted(ends)
        log_heights = log_heights[doubtful]
        levels = log_heights + log_uniforms[doubtful]
        values = self.density.of_runs(tried, ends, levels)[0]
        is_kept[doubtful] = values > levels
        above = np.flatnonzero(values > log_heights + _MOST_EXCESS)
        owners = ends.searchsorted(above, "right") - 1
        if above.size:  # a rough value proves nothing
            exact = self.density.exactly(tried[:, above], owners)[0]
            owners = owners[exact > log_heights[above] + _MOST_EXCESS]
        return points, is_kept, owners


def _highest_edges(tables: Array, nodes: Array) -> Array:
    """By table and cell: the most that the log density can be on the cell's edges."""
    down = table_loops.ceilings_down(nodes, tables)
    if tables.shape[2] == 1:
        return down
    across = table_loops.ceilings_down(nodes, np.ascontiguousarray(tables.swapaxes(1, 2)))
    down, across = (np.maximum(own[..., 1:], own[..., :-1]) for own in (down, across))
    return np.maximum(down, across.swapaxes(1, 2))


def _runs(ends: Array) -> list[tuple[int, slice]]:
    """The members that have points, each with their places."""
    pairs = enumerate(itertools.pairwise(ends.tolist()))
    return [(k, slice(start, stop)) for k, (start, stop) in pairs if start < stop]

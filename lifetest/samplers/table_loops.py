"""The compiled loops that read tables of log densities, and find ceilings over their cells.

A table is by first and second unknown; with one unknown it is a single column. Places are
*standard*: a distance from the table's centre, in units of its scale.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from lifetest._arguments import Array
from lifetest._jit import compiled

STENCIL = 8  # the nodes of an interpolating polynomial, whose cell is the middle one
_BLOCK = 128  # points. Several short loops over a block overlap better than one long one.


class Axis(NamedTuple):
    """The nodes of a table along each unknown, and what interpolation needs of each cell."""

    nodes: Array  # standard places, with 0 in the middle; each is a whole number of ticks
    ticks: float  # in one unit
    cells: Array  # the cell that holds each tick, from the first node on
    firsts: Array  # by cell: the first node of its stencil
    # Lagrange's polynomials in the distance from the cell's first node, flattened from an array by
    # cell, power (the highest first) and node of the stencil.
    polynomials: Array


# Numba does not turn short sums into vector instructions, so these two do. Each works on a *row*, a
# tuple with a number for each node of a stencil. They make interpolation several times quicker.
_ROW, _VECTOR = types.UniTuple(types.float64, STENCIL), ir.VectorType(ir.DoubleType(), STENCIL)


def _as_row(context: Any, builder: Any, vector: Any) -> Any:
    numbers = [builder.extract_element(vector, ir.IntType(32)(i)) for i in range(STENCIL)]
    return context.make_tuple(builder, _ROW, numbers)


def _as_vector(builder: Any, numbers: list[Any]) -> Any:
    vector = _VECTOR(ir.Undefined)
    for i, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, ir.IntType(32)(i))
    return vector


@intrinsic
def _row_at(_: Any, flat: Any, start: Any) -> Any:
    """`flat[start : start + STENCIL]`, which must lie within a contiguous array of floats."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())
        return _as_row(context, builder, builder.load(address, align=8))

    return _ROW(flat, types.intp), write


@intrinsic
def _times_plus(_: Any, row: Any, factor: Any, addend: Any) -> Any:
    """`row * factor + addend`, for two rows and a number."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, last = (
            _as_vector(builder, [builder.extract_value(own, i) for i in range(STENCIL)])
            for own in arguments[::2]
        )
        fused = ("contract",)
        product = builder.fmul(first, _as_vector(builder, [arguments[1]] * STENCIL), flags=fused)
        return _as_row(context, builder, builder.fadd(product, last, flags=fused))

    return _ROW(_ROW, types.float64, _ROW), write


_ZEROS = (0.0,) * STENCIL


@compiled
def _locate(
    axis: Axis, centre: float, scale: float, values: Array, cells: Array, weights: Array
) -> None:
    """Writes each value's cell, and the weights of its stencil's nodes: NaN outside the table."""
    nodes, ticks, cell_at, _, polynomials = axis
    reach, unit, distances = nodes[-1], 1 / scale, np.empty(len(values))
    for n in range(len(values)):
        place = (values[n] - centre) * unit
        is_inside = abs(place) < reach
        distances[n] = place if is_inside else np.nan
        cells[n] = np.uint32(((place if is_inside else 0.0) + reach) * ticks)
    for n in range(len(values)):
        cells[n] = cell_at[cells[n]]
        distances[n] -= nodes[cells[n]]
    for n in range(len(values)):
        start = cells[n] * STENCIL**2
        row = _row_at(polynomials, start)
        for power in range(1, STENCIL):  # Horner's rule
            row = _times_plus(row, distances[n], _row_at(polynomials, start + power * STENCIL))
        for a in range(STENCIL):
            weights[n, a] = row[a]


@compiled
def interpolate(
    axis: Axis,
    table: Array,
    errors: Array,
    centre: Array,
    scale: Array,
    first_unknown: Array,
    second_unknown: Array,
    levels: Array,
    found: Array,
) -> None:
    """Writes the table's value at each point into `found`, or NaN where that is in doubt.

    `errors` are by cell, and 0 where they are negligible. If there are `levels`, a value need only
    be on the right side of its level.
    """
    firsts, flat, columns = axis.firsts, table.ravel(), table.shape[1]
    rows, places = np.empty(_BLOCK, dtype=np.uint32), np.zeros(_BLOCK, dtype=np.uint32)
    down, across = np.empty((_BLOCK, STENCIL)), np.empty((_BLOCK, STENCIL))
    for start in range(0, len(found), _BLOCK):
        block = slice(start, start + _BLOCK)
        values, own_levels = found[block], levels[block]
        _locate(axis, centre[0], scale[0], first_unknown[block], rows, down)
        if columns == 1:
            for n in range(len(values)):
                values[n] = _dot(_row_at(flat, firsts[rows[n]]), down, n)
        else:  # go down to the point's own row, and then across it
            _locate(axis, centre[1], scale[1], second_unknown[block], places, across)
            for n in range(len(values)):
                row, corner = _ZEROS, firsts[rows[n]] * columns + firsts[places[n]]
                for a in range(STENCIL):
                    row = _times_plus(_row_at(flat, corner + a * columns), down[n, a], row)
                values[n] = _dot(row, across, n)
        for n in range(len(values)):
            room = abs(values[n] - own_levels[n]) if len(levels) else 0.0
            values[n] = values[n] if errors[rows[n], places[n]] <= room else np.nan


@compiled
def _dot(row: tuple[float, ...], weights: Array, n: int) -> float:
    """In two sums, neither of which waits for the other."""
    even, odd = row[0] * weights[n, 0], row[1] * weights[n, 1]
    for a in range(2, STENCIL, 2):
        even, odd = even + row[a] * weights[n, a], odd + row[a + 1] * weights[n, a + 1]
    return even + odd


@compiled
def errors_down(firsts: Array, gauges: Array, tables: Array) -> Array:
    """By table, cell and column: the error of interpolating down that column, as the next term of
    Newton's series gives it. Either side's term may vanish by chance, so both are taken.

    By cell and side, the term is the nodes from `firsts` on, weighted by the `gauges`.
    """
    count, rows, columns = tables.shape
    errors, term = np.zeros((count, rows - 1, columns)), np.empty(columns)
    for k in range(count):
        for cell in range(rows - 1):
            for side in range(2):
                term[:] = 0.0
                for a in range(gauges.shape[2]):
                    gauge, row = gauges[cell, side, a], firsts[cell, side] + a
                    for j in range(columns):
                        term[j] += gauge * tables[k, row, j]
                for j in range(columns):
                    size = abs(term[j]) if math.isfinite(term[j]) else np.inf
                    errors[k, cell, j] = max(errors[k, cell, j], size)
    return errors


@compiled
def ceilings_down(nodes: Array, tables: Array) -> Array:
    """By table, cell and column: the most that the log density can be between two nodes.

    Around a peak it is concave, and so lies under the chords on either side, produced to where they
    meet (Gilks, 1992). Elsewhere it is highest at a node.
    """
    count, rows, columns = tables.shape
    ceilings = np.empty((count, rows - 1, columns))
    for k in range(count):
        for i in range(rows - 1):
            before, after, width = max(i - 1, 0), min(i + 2, rows - 1), nodes[i + 1] - nodes[i]
            for j in range(columns):
                left, right = tables[k, i, j], tables[k, i + 1, j]
                ceiling = max(left, right)
                if left > tables[k, before, j] and right > tables[k, after, j]:
                    # How far each chord rises across the cell. At a wall, that is infinite.
                    rise = (left - tables[k, before, j]) * width / (nodes[i] - nodes[before])
                    fall = (right - tables[k, after, j]) * width / (nodes[after] - nodes[i + 1])
                    if math.isfinite(rise + fall):
                        meeting = left + rise * (right + fall - left) / (rise + fall)
                    else:
                        meeting = np.inf
                    ceiling = max(ceiling, min(meeting, left + rise, right + fall))
                ceilings[k, i, j] = ceiling
    return ceilings

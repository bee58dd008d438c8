"""A batch of samples reduced to the weighted times that the likelihood sums over.

A table's arrays have rows along the first axis and samples along the second.
"""

from typing import NamedTuple

import numpy as np

from lifetest._arguments import Array
from lifetest.data.records import Labels, Records
from lifetest.families.hints import Totals

CONDENSE_ABOVE = 20_000
_BINS, _ORDER, _STRIDE = 512, 6, 65_536
_NODES = np.cos(np.pi * (np.arange(_ORDER) + 0.5) / _ORDER) / 2
_MOMENTS_TO_WEIGHTS = np.linalg.inv(np.vander(_NODES, increasing=True).T)


class Table(NamedTuple):
    weight: Array
    time: Array
    lower: Array | None = None


def table(weight: Array, time: Array, lower: Array | None = None) -> Table:
    columns = [weight, time] if lower is None else [weight, time, lower]
    if np.count_nonzero(weight) < weight.size:
        used = weight != 0
        keep = np.flatnonzero(used.any(axis=0))
        columns, used = [column.take(keep, axis=1) for column in columns], used.take(keep, axis=1)
        if not used.all():
            # A row without weight still gets evaluated, so it borrows a row that is safe.
            donor = used.argmax(axis=1)[:, None]
            has_rows, anywhere = used.any(axis=1, keepdims=True), used.argmax()
            for i, column in enumerate(columns[1:], start=1):
                own = np.take_along_axis(column, donor, axis=1)
                columns[i] = np.where(used, column, np.where(has_rows, own, column.flat[anywhere]))
    return Table(*(np.ascontiguousarray(column.T) for column in columns))


def failures_of(records: Records, group: int, code: int) -> Array:
    failed = records.failed if records.group is None else records.failed * (records.group == group)
    return failed if records.cause is None else failed * (records.cause == code)


def component_tables(records: Records, group: int, cause: int) -> dict[str, Table]:
    """The terms of one component: log h for "failures", -H for "exposure", and the log chance of
    failing by an inspection for "left" and between two for "between"."""
    time, own = records.time, failures_of(records, group, cause)
    failed, removed = records.of_group(group)
    leaving, tables = failed + removed, {}
    if records.lower is not None:
        lower, inspected = records.lower, records.lower < time
        for kind, rows in (("left", lower == 0), ("between", lower > 0)):
            if (weight := own * (inspected & rows)).any():
                tables[kind] = table(weight, time, lower if kind == "between" else None)
        tables["failures"] = table(own * ~inspected, time)
        weight, time = np.hstack([failed, removed]), np.hstack([lower, time])
    else:
        tables["failures"] = table(own, time)
        weight = leaving
    if records.entry is not None:
        weight, time = np.hstack([weight, -leaving]), np.hstack([time, records.entry])
    # H(0) is 0, though its derivatives need not evaluate there.
    tables["exposure"] = table(weight if time.all() else weight * (time > 0), time)
    return tables


def component_totals(records: Records, labels: Labels, group: int, cause: int) -> Totals:
    failed, removed = records.of_group(group)
    units = failed + removed
    failures = failures_of(records, group, cause).sum(axis=1)
    for i, mask in enumerate(labels.masks):
        if cause in mask:
            failures = failures + failures_of(records, group, labels.n_causes + i).sum(1) / len(
                mask
            )
    time = records.time if units.all() else np.where(units > 0, records.time, 0.0)
    exposure = np.einsum("ij,ij->i", units, time if records.entry is None else time - records.entry)
    if records.lower is not None:
        exposure = exposure - (failed * (time - records.lower)).sum(axis=1) / 2
    earliest = time.min(axis=1, where=failed > 0, initial=np.inf)
    return Totals(failures, exposure, time.max(axis=1), units.sum(axis=1), earliest)


def removal_counts(records: Records) -> tuple[Array, Array]:
    """Under binomial removals: how often a spare unit was removed, and how often it was kept."""
    order = np.argsort(records.time, axis=1, kind="stable")
    removed = np.take_along_axis(records.all_removed, order, axis=1)
    kept = removed.sum(axis=1, keepdims=True) - np.cumsum(removed, axis=1)
    return removed[:, :-1].sum(axis=1), kept[:, :-1].sum(axis=1)


def condensed(long: Table) -> Table:
    """A few thousand weighted times with the same sums as a long table, for smooth functions.

    Within narrow bins of log time, the weights are those of polynomial interpolation.
    """
    if len(long.time) <= CONDENSE_ABOVE or long.lower is not None or long.time.shape[1] > 1:
        return long
    time, weight = long.time[:, 0], long.weight[:, 0]
    at_zero = 0.0
    if not time.all():
        at_zero, time, weight = weight[time == 0].sum(), time[time > 0], weight[time > 0]
    if not len(time):
        return long
    low, high = np.log(time.min()), np.log(time.max())
    width = max(high - low, 1e-9) / (_BINS - 1e-6)
    moments = np.zeros((_ORDER, _BINS))
    for first in range(0, len(time), _STRIDE):
        position = (np.log(time[first : first + _STRIDE]) - low) / width
        index = position.astype(int)
        offset, term = position - index - 0.5, weight[first : first + _STRIDE]
        for power in range(_ORDER):
            moments[power] += np.bincount(index, term, _BINS)
            term = term * offset
    nodes = np.exp(low + width * (np.arange(_BINS) + 0.5 + _NODES[:, None]))
    weights = np.append(_MOMENTS_TO_WEIGHTS @ moments, at_zero)
    return table(weights[None], np.append(nodes, 0.0)[None])

"""The likelihood of one block of parameters, for a batch of samples."""

from __future__ import annotations

import copy
import functools
import itertools

import numpy as np

from lifetest._arguments import Array
from lifetest.data.records import Records
from lifetest.families import Family
from lifetest.families.hints import Totals
from lifetest.families.ranges import Range
from lifetest.likelihoods import tables
from lifetest.likelihoods.kernels import Component, Structure
from lifetest.likelihoods.layout import Block, Layout


class Likelihood:
    """Parameters are numbered within the block here; `block.parameters` maps them to the model."""

    def __init__(self, layout: Layout, block: Block, records: Records) -> None:
        self.layout, self.block, self.records = layout, block, records
        self.size = len(records.time)
        self.parameters = [layout.parameters[i] for i in block.parameters]
        self.tables: dict[str, tables.Table] = {}
        self.settings: dict[str, Array] = {}
        components = []
        for k, index in enumerate(block.components):
            own = tables.component_tables(records, *divmod(index, layout.labels.n_causes))
            self.tables.update({f"{kind} {k}": table for kind, table in own.items()})
            slots = layout.slots[index]
            for j, slot in enumerate(slots):
                if isinstance(slot, float):
                    self.settings[f"fixed {k} {j}"] = np.array([slot])
            local = tuple(block.parameters.index(s) if isinstance(s, int) else None for s in slots)
            components.append(Component(layout.families[index], local, tuple(own)))
        masks: list[tuple[int, ...]] = []
        for group, code, members in layout.masks:
            inside = tuple(k for k, index in enumerate(block.components) if index in members)
            if inside and (weight := tables.failures_of(records, group, code)).any():
                self.tables[f"masked {len(masks)}"] = tables.table(weight, records.time)
                masks.append(inside)
        if not block.components:
            self.settings["removed"], self.settings["kept"] = tables.removal_counts(records)
        ranges = tuple(parameter.range for parameter in self.parameters)
        self.structure = Structure(ranges, tuple(components), tuple(masks))

    @property
    def rows(self) -> int:
        return max((len(table.time) for table in self.tables.values()), default=1)

    def known(self, name: str) -> Array:
        if name in self.settings:
            return self.settings[name]
        table, _, field = name.rpartition(" ")
        return getattr(self.tables[table], field)

    @functools.cached_property
    def totals(self) -> list[Totals]:
        labels = self.layout.labels
        return [
            tables.component_totals(self.records, labels, *divmod(index, labels.n_causes))
            for index in self.block.components
        ]

    @functools.cached_property
    def multipliers(self) -> dict[int, Array]:
        """The parameters x with a likelihood of the form x^D exp(-x E), each with its D."""
        found: dict[int, Array] = {}
        spoilt = set()
        masked = {k for mask in self.structure.masks for k in mask}
        for k, (family, slots, kinds) in enumerate(self.structure.components):
            for j, slot in enumerate(slots):
                if j != family._multiplier or len(kinds) > 2 or k in masked:
                    spoilt.add(slot)
                elif slot is not None:
                    found[slot] = found.get(slot, 0) + self.tables[f"failures {k}"].weight.sum(0)
        return {i: found[i] for i in sorted(found) if i not in spoilt}

    @functools.cached_property
    def condensed(self) -> Likelihood:
        """A stand-in whose cost does not grow with the data; itself if the data are short."""
        if self.rows <= tables.CONDENSE_ABOVE or self.size > 1:
            return self
        short = copy.copy(self)
        short.totals, short.multipliers, short.condensed = self.totals, self.multipliers, short
        short.tables = {name: tables.condensed(table) for name, table in self.tables.items()}
        return short

    def usable_totals(self) -> list[Totals]:
        """The totals, made positive so that a component without failures can start too."""
        longest = functools.reduce(np.maximum, (totals.longest for totals in self.totals))
        longest = np.where(longest > 0, longest, 1.0)
        return [
            Totals(
                np.maximum(failures, 0.5),
                np.where(time > 0, time, longest),
                longest,
                np.maximum(units, 1),
                np.minimum(earliest, longest),
            )
            for failures, time, _, units, earliest in self.totals
        ]

    @functools.cached_property
    def starts(self) -> Array:
        """Free values to start from, by parameter, sample and candidate."""
        if not self.structure.components:
            removed, kept = self.settings["removed"], self.settings["kept"]
            return np.log((removed + 0.5) / (kept + 0.5))[None, :, None]
        pairs = zip(self.structure.components, self.usable_totals(), strict=True)
        candidates = [_candidates(component.family, totals) for component, totals in pairs]
        count = max(map(len, candidates))
        starts = np.zeros((len(self.parameters), self.size, count))
        users = np.zeros((len(self.parameters), 1, 1))
        for component, own in zip(self.structure.components, candidates, strict=True):
            for j, slot in enumerate(component.slots):
                if slot is not None:
                    users[slot] += 1
                    for c in range(count):
                        starts[slot, :, c] += own[c % len(own)][j]
        return starts / users


def _candidates(family: Family, totals: Totals) -> list[list[Array]]:
    if family._hints.starts is not None:
        return [
            [bounds.free(x) for bounds, x in zip(family._ranges, start, strict=True)]
            for start in family._hints.starts(totals)
        ]
    life, longest = np.log(totals.life), np.log(totals.longest)
    options = []
    for j, bounds in enumerate(family._ranges):
        if family._time_powers is None:
            centres = [0 * life, -life, life, -2 * longest, -np.log1p(np.abs(longest))]
        elif power := family._time_powers[j]:
            centres = [power * life, power * longest, power * longest + 2, power * longest - 2]
        else:
            centres = [0 * life, 0 * life + 1.2, 0 * life - 1.2]
        if bounds is Range.REAL and family._time_powers is None:
            centres += [totals.life, totals.longest]
        options.append(centres[:1] if bounds is Range.UNIT and j > 3 else centres)
    return [list(start) for start in itertools.islice(itertools.product(*options), 625)]

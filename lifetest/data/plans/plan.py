"""What every test plan can do."""

from __future__ import annotations

import abc
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lifetest._arguments import Array, Seed, generator
from lifetest.data.lifedata import LifeData
from lifetest.data.plans.truth import Truth
from lifetest.data.records import Labels, Records
from lifetest.errors import DataError
from lifetest.families.lifetime import Lifetime


class Plan(abc.ABC):
    """The rules of a life test: how many units, when some are removed, and when it ends."""

    #: The number of units put on test.
    n: int
    _design: str = "right-censored"
    _groups: tuple[str, ...] = ()
    _rows: int  # the most rows a sample can have

    @abc.abstractmethod
    def _draw(self, lifetimes: Sequence[Lifetime], size: int, rng: np.random.Generator) -> Records:
        """`size` samples. Each group has a lifetime, with scalar or (size, 1) parameters."""

    def simulate(
        self, family: Any, parameters: Mapping[str, Any], *, random_seed: Seed = None
    ) -> LifeData:
        """Run the test once.

        A list in `parameters` gives one value for each group under a joint plan, and one for each
        competing cause under any other; a dict also names them. `family` may be a dict that gives
        each its own family.
        """
        truth = Truth.of(family, parameters, self._groups)
        return self._data(self._draw(truth.lifetimes(), 1, generator(random_seed)), 0, truth.labels)

    def _data(self, batch: Records, sample: int, labels: Labels) -> LifeData:
        records = batch.take(sample)
        if self._design in ("right-censored", "interval-censored"):
            records, _ = records.split()
        if not np.isfinite(records.time).all():
            raise DataError(
                "At these parameter values some lifetimes are infinite or too long to represent, "
                "so the test would never end. Use other values, or a plan with a time limit."
            )
        records = records.take(np.argsort(records.time, kind="stable"))
        if not labels.causes:
            records = replace(records, cause=None)
        return LifeData(records, labels, self._design, self)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        shown = {
            name: shorthand(value) if name == "removals" else value
            for name, value in self._arguments().items()
        }
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in shown.items())})"


def shorthand(removals: Sequence[int]) -> str:
    """A removal scheme as the papers write it, such as "10, 0*19"."""
    counts = np.asarray(removals)
    starts = np.flatnonzero(np.diff(counts, prepend=-1))
    runs = zip(counts[starts], np.diff(starts, append=len(counts)), strict=True)
    return ", ".join(f"{r}*{k}" if k > 2 else ", ".join([str(r)] * k) for r, k in runs)


def failures_at(
    lifetime: Lifetime,
    levels: Array,
    rng: np.random.Generator,
    failed: Any = 1.0,
    removed: Any = 0.0,
) -> Records:
    """Failures at the times when the cumulative hazard reaches `levels`, with their causes."""
    time = lifetime.inverse(levels)
    zeros = np.zeros(time.shape)
    return Records(time, failed + zeros, removed + zeros, lifetime.draw_causes(time, rng))


def removals_at(time: Any, removed: Array) -> Records:
    zeros = np.zeros(removed.shape)
    return Records(time + zeros, zeros, removed + zeros, zeros.astype(int))


def failures_between(
    lifetime: Lifetime, start: Any, end: Any, counts: Array, rng: np.random.Generator
) -> Records:
    """For each sample, `counts` failures known to lie between two cumulative hazards."""
    real = np.arange(int(counts.max())) < counts
    levels = start - np.log1p(rng.random(real.shape) * np.expm1(start - end))
    return failures_at(lifetime, levels, rng, failed=real)


def chance_between(start: Any, end: Any) -> Array:
    """The chance of failing between two cumulative hazards, having survived to the first."""
    with np.errstate(invalid="ignore"):
        return np.clip(np.nan_to_num(-np.expm1(start - end), nan=1.0), 0, 1)

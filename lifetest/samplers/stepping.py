"""What lifetest's step methods share: handing PyMC, one at a time, states computed in stretches."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.util import get_random_generator

from lifetest._arguments import Array
from lifetest._compat import ChainHooks
from lifetest.samplers.chains import Stretch

STRETCH = 500


class StretchStep(ChainHooks, BlockedStep):
    """A stretch is dropped as soon as the point differs from the one it was computed for."""

    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "acceptance": (np.float64, []),
        "weight_ess": (np.float64, []),
    }
    _state_class = StepMethodState

    def _setup(self, own: Sequence[Any], shapes: Sequence[tuple[int, ...]], rng: Any) -> None:
        self.vars, self.tune = list(own), True
        self._names, self._shapes = [var.name for var in own], list(shapes)
        self._start_chain(rng)

    def _start_chain(self, rng: Any) -> None:
        self.rng = get_random_generator(rng, copy=False)
        self._queue: Iterator[tuple[dict[str, Array], list[dict[str, float]]]] = iter(())
        self._last: dict[str, Array] = {}

    def _advance(self, start: Array, point: Mapping[str, Array]) -> Stretch:
        raise NotImplementedError

    def _flatten(self, point: Mapping[str, Array]) -> Array:
        return np.concatenate([np.ravel(point[name]) for name in self._names]).astype(float)

    def _refill(self, point: Mapping[str, Array]) -> None:
        stretch, first = self._advance(self._flatten(point), point), 0
        states: list[dict[str, Array]] = [{} for _ in range(len(stretch.acceptance))]
        for var, name, shape in zip(self.vars, self._names, self._shapes, strict=True):
            rows = stretch.points[first : (first := first + math.prod(shape))]
            values = rows.T.reshape(-1, *shape).astype(var.dtype, order="C")
            # PyMC wants arrays, and iterating over a vector would give scalars.
            for state, value in zip(
                states, values if shape else map(np.asarray, values), strict=True
            ):
                state[name] = value
        statistics: list[list[dict[str, float]]] = [[{}] for _ in states]
        if self.stats_dtypes_shapes:
            pairs = zip(stretch.acceptance.tolist(), stretch.weight_ess.tolist(), strict=True)
            statistics = [[{"acceptance": a, "weight_ess": w}] for a, w in pairs]
        self._queue = zip(states, statistics, strict=True)

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, float]]]:
        state = next(self._queue, None)
        for name, last in self._last.items():
            if point[name] is not last and not np.array_equal(point[name], last):
                state = None
        if state is None:
            self._refill(point)
            state = next(self._queue)
        self._last, statistics = state
        return point | self._last, statistics

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.COMPATIBLE if var.dtype.startswith("float") else Competence.INCOMPATIBLE

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_queue": iter(())}

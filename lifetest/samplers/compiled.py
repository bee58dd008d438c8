"""The log density of some variables of any PyMC model, given the others."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from lifetest._arguments import Array


class Conditional:
    """Points are columns of the variables' values, flattened, on PyMC's unconstrained scale."""

    def __init__(
        self, model: Any, own: Sequence[Any], point: Mapping[str, Array], **compile_kwargs: Any
    ) -> None:
        self.names = [var.name for var in own]
        self.shapes = [np.shape(point[name]) for name in self.names]
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes])
        self.slices = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        self.size = int(ends[-1])
        self._own, self._model, self._options = list(own), model, compile_kwargs
        self._others = [var for var in model.value_vars if var not in own]
        self.other_names = [var.name for var in self._others]
        self._flat = pt.vector("flat", dtype="float64")

    def _pieces(self) -> list[Any]:
        return [
            var.type.filter_variable(self._flat[part].reshape(shape).astype(var.dtype))
            for var, part, shape in zip(self._own, self.slices, self.shapes, strict=True)
        ]

    def _compile(self, output: Any) -> Any:
        function = pm.compile(
            [self._flat, *self._others], output, on_unused_input="ignore", **self._options
        )
        function.trust_input = True
        return function

    def _of_flat(self, output: Any) -> Any:
        return graph_replace(
            output, dict(zip(self._own, self._pieces(), strict=True)), strict=False
        )

    def log_density(self) -> Any:
        return self._compile(self._of_flat(self._model.logp()))

    def natural_scale(self) -> tuple[Any, Any]:
        """Two functions. One takes natural values to a point. The other takes a point to its
        natural values followed by the log density on that scale, which has no Jacobian."""
        model, jacobians = self._model, []
        forward: dict[Any, Any] = {}
        pieces = dict(zip(self._own, self._pieces(), strict=True))
        # A transform may depend on earlier variables, so they are substituted in the model's order.
        for var in (var for var in model.value_vars if var in pieces):
            rv = model.values_to_rvs[var]
            transform, value = model.rvs_to_transforms[rv], pieces[var]
            if transform is not None:
                jacobians.append(transform.log_jac_det(var, *rv.owner.inputs).sum())
                (value,) = model.replace_rvs_by_values([transform.forward(value, *rv.owner.inputs)])
            forward[var] = graph_replace(value, forward, strict=False) if forward else value
        natural = model.replace_rvs_by_values([model.values_to_rvs[var] for var in self._own])
        density = model.logp() - sum(model.replace_rvs_by_values(jacobians) if jacobians else [])
        there = pt.concatenate([forward[var].ravel() for var in self._own]).astype("float64")
        back = pt.concatenate([*(x.ravel() for x in natural), density[None]])
        return self._compile(there), self._compile(self._of_flat(back))

    def flatten(self, point: Mapping[str, Array]) -> Array:
        return np.concatenate([np.ravel(point[name]) for name in self.names]).astype(float)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if not name.startswith("_")}


def over_columns(function: Any, points: Array, others: Sequence[Array]) -> Array:
    with np.errstate(all="ignore"):
        return np.array([function(column, *others) for column in np.ascontiguousarray(points.T)]).T

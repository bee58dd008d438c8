"""PyMC's NUTS on a graph that depends on the model's structure alone.

Every number from the data is a shared variable, so a second data set reuses the compiled code.
That cannot be done for `to_pymc()`, whose transforms may not introduce shared variables.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from lifetest._arguments import Array
from lifetest.likelihoods.kernels import formula_of
from lifetest.samplers.target import Target
from lifetest.samplers.whitening import Whitening
from lifetest.symbolic.graph import in_order
from lifetest.symbolic.tensors import held, to_tensor


def _log_density(target: Target, free: Sequence[Any]) -> Any:
    unknowns, value, _ = formula_of(target.objective.structure)
    inputs = dict(zip(unknowns, free, strict=True))
    for node in in_order([value]):
        if node.op == "symbol" and node not in inputs:
            inputs[node] = held(target.objective.known(node.value[0])[..., 0], rows=node.rowwise)
    return to_tensor(value, inputs)


def collapsed_model(targets: Sequence[Target], white: Whitening) -> Any:
    """A model of the targets' unknowns, one after another, in the coordinates of `white`."""
    with pm.Model(model=None) as model:
        v, terms = pm.Flat("whitened", shape=len(white.scale)), []
        free: list[Any] = []
        for target in targets:
            first = len(free)
            for i in range(first, first + target.size):
                u = v[i] * held(white.scale[i]) + held(white.centre[i])
                for j in range(first, i):
                    u += held(white.linear[i, j]) * free[j]
                    u += held(white.curved[i, j]) * pt.exp(pt.minimum(free[j], 700))
                free.append(u)
            terms += [_log_density(target, free[first:])] if target.size else []
        total = pt.add(*terms, np.float64(0))
        pm.Potential("posterior", pt.switch(pt.isnan(total) | pt.isinf(total), -np.inf, total))
    return model


def completed(
    targets: Sequence[Target], white: Whitening, draws: Array, rng: np.random.Generator
) -> list[Array]:
    """Each block's free values, from the draws of `collapsed_model`."""
    free = white.backward(draws.reshape(len(draws), -1))
    parts = np.split(free, np.cumsum([target.size for target in targets])[:-1])
    return [
        target.complete(own, rng).reshape(-1, *draws.shape[1:])
        for target, own in zip(targets, parts, strict=True)
    ]

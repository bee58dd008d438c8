"""The parameter that a life quantile stands in for, as a tensor in a PyMC model."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from lifetest._arguments import Array
from lifetest.priors.quantiles import Quantile
from lifetest.symbolic.calculus import derivative
from lifetest.symbolic.graph import ZERO, Node, as_node, substitute, symbol
from lifetest.symbolic.operations import log
from lifetest.symbolic.tensors import Solver, as_double, to_tensor


class _Solve(Solver):
    """`Quantile.solve`, from the quantile and the other parameters."""

    __props__ = ("quantile",)

    def __init__(self, quantile: Quantile) -> None:
        self.quantile = quantile

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Array]]) -> None:
        time, *others = inputs
        values = dict(zip(self.quantile.others, others, strict=True))
        outputs[0][0] = np.asarray(self.quantile.solve(time, values), dtype=float)


def parameter_from(
    quantile: Quantile, time: TensorVariable, tensors: Mapping[int, TensorVariable]
) -> TensorVariable:
    """The replaced parameter, from the scalar quantile `time` and the other parameters' scalars."""
    family, free, life = quantile.family, symbol("free"), symbol("life", nonnegative=True)
    others = {i: symbol(f"other {i}") for i in quantile.others}
    known = {life: as_double(time), **{node: as_double(tensors[i]) for i, node in others.items()}}
    inputs = [others.get(s, free) if isinstance(s, int) else as_node(s) for s in quantile.slots]
    inputs[quantile.place] = quantile.range.formula(free)
    excess = log(family.formula("cumulative_hazard", life, *inputs) / quantile.level)

    def at_zero(formula: Node) -> Node:
        return substitute(formula, {free: ZERO, **{node: node for node in known}})

    if quantile.time_power and "inverse" in family.formulas:
        unit_life = at_zero(family.formula("inverse", as_node(quantile.level), *inputs))
        solved = quantile.time_power * (log(life) - log(unit_life))
    elif quantile.place == family.multiplier:
        solved = -at_zero(excess)
    else:
        # A Newton step from the root moves nothing, but has the root's own first derivatives.
        solved = free - excess / derivative(excess, free)
        known[free] = _Solve(quantile)(*known.values())
    return to_tensor(quantile.range.formula(solved), known)

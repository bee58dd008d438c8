"""The priors of lifetest.priors as PyMC variables that start at the posterior mode."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.tensor.random.op import RandomVariable

from lifetest._arguments import Array
from lifetest._compat import call_random
from lifetest.errors import DataError
from lifetest.families.ranges import Range
from lifetest.priors import STATED
from lifetest.symbolic.tensors import as_double

TRANSFORMS = {Range.POSITIVE: transforms.log, Range.UNIT: transforms.logodds, Range.REAL: None}


class PriorRV(RandomVariable):
    """The inputs are the two hyperparameters, and a shift. Only the transform uses the shift; the
    prior does not depend on it."""

    __props__ = (*RandomVariable.__props__, "kind", "proper", "start")

    def __init__(self, kind: str, proper: bool, start: Any, **props: Any) -> None:
        self.kind, self.proper, self.start = kind, proper, start
        self._print_name = (kind, rf"\operatorname{{{kind}}}")
        super().__init__(**{"name": f"lifetest_{kind}", "dtype": "float64", **props})

    def __str__(self) -> str:
        return f"{self.name}_rv"

    def rng_fn(self, rng: np.random.Generator, *inputs: Any) -> Array:
        if not self.proper:
            raise DataError("An improper prior cannot be sampled. Use positive hyperparameters.")
        *values, size = inputs
        shape = np.broadcast(*values).shape if size is None else size
        pairs = zip(*(np.broadcast_to(value, shape).flat for value in values[:2]), strict=True)
        free = [STATED[self.kind](*pair)._draw_free(rng, None) for pair in pairs]
        return STATED[self.kind]._range.natural(np.reshape(free, shape))


@_logprob.register(PriorRV)
def _log_prior(
    op: PriorRV, given: Any, rng: Any, size: Any, a: Any, b: Any, *_: Any, **__: Any
) -> Any:
    (x,) = given
    if op.proper:
        return pm.logp(getattr(pm, op.kind).dist(a, b), x)
    return (a - 1) * pt.log(x) + (-b * x if op.kind == "Gamma" else (b - 1) * pt.log1p(-x))


@_support_point.register(PriorRV)
def _start(op: PriorRV, rv: Any, *inputs: Any) -> Any:
    return as_double(np.array(op.start))


class Shifted(Transform):
    """(free value - shift) / scale, where the shift is the variable's last input."""

    name = "shifted"
    ndim_supp = 0

    def __init__(self, bounds: Range, scale: Array) -> None:
        self.plain, self.scale = TRANSFORMS[bounds], scale

    def forward(self, value: Any, *inputs: Any) -> Any:
        return ((self.plain.forward(value) if self.plain else value) - inputs[-1]) / self.scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        free = value * self.scale + inputs[-1]
        return self.plain.backward(free) if self.plain else free

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        free = value * self.scale + inputs[-1]
        return np.log(self.scale) + (self.plain.log_jac_det(free) if self.plain else 0 * free)


def prior_variable(
    name: str,
    priors: Sequence[Any],
    dim: str | None,
    starts: Array,
    shifts: Sequence[Any],
    scales: Array,
) -> Any:
    """A scalar without `dim`; otherwise a vector, whose priors are all of one kind."""
    hyperparameters = np.array([list(prior._arguments().values()) for prior in priors])
    inputs = [*map(as_double, hyperparameters.T if dim else hyperparameters[0])]
    op = PriorRV(
        type(priors[0]).__name__,
        all(prior.proper for prior in priors),
        tuple(starts.tolist()) if dim else starts.item(),
        signature="(),(),()->()",
    )
    return pm.modelcontext(None).register_rv(
        call_random(op, [*inputs, pt.stack(shifts) if dim else shifts[0]]),
        name,
        dims=dim and (dim,),
        default_transform=Shifted(priors[0]._range, scales if dim else scales[0]),
    )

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
from lifetest.priors import STATED, Prior
from lifetest.symbolic.tensors import as_double

TRANSFORMS = {Range.POSITIVE: transforms.log, Range.UNIT: transforms.logodds, Range.REAL: None}


class PriorRV(RandomVariable):
    """The inputs are the two hyperparameters, then for a multiplier the log of its conditional
    rate. Only the transform uses that; the prior does not depend on it."""

    __props__ = (*RandomVariable.__props__, "kind", "proper", "start")

    def __init__(self, kind: str, proper: bool, start: Any, **props: Any) -> None:
        self.kind, self.proper, self.start = kind, proper, start
        self._print_name = (kind, rf"\operatorname{{{kind}}}")
        super().__init__(**{"name": f"lifetest_{kind}", "dtype": "float64", **props})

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


class RateScaledLog(Transform):
    """log(x * rate). Given the other parameters, x * rate has the same gamma posterior whatever
    they are, so a sampler meets no correlation between them."""

    name = "scaled"
    ndim_supp = 0

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log(value) + inputs[-1]

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.exp(value - inputs[-1])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value - inputs[-1]


def prior_variable(
    name: str, priors: Sequence[Prior], starts: Array, dim: str | None, log_rates: Sequence[Any]
) -> Any:
    """A scalar without `dim`; otherwise a vector, whose priors are all of one kind."""
    inputs = [
        as_double(column) for column in np.array([list(p._arguments().values()) for p in priors]).T
    ]  # type: ignore[attr-defined]
    inputs += [pt.stack(log_rates)] if log_rates else []
    if dim is None:
        inputs = [tensor[0] for tensor in inputs]
    op = PriorRV(
        type(priors[0]).__name__,
        all(prior.proper for prior in priors),
        tuple(starts.tolist()) if dim else starts.item(),
        signature=",".join(["()"] * len(inputs)) + "->()",
    )
    transform = RateScaledLog() if log_rates else TRANSFORMS[priors[0]._range]
    return pm.modelcontext(None).register_rv(
        call_random(op, inputs), name, dims=dim and (dim,), default_transform=transform
    )

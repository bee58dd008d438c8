"""What `pm.Truncated` makes of a family.

PyMC's general version works with the distribution function, which rounds to 1 in the right tail,
and so draws infinite times there. This one works with the cumulative hazard.

A truncated variable's inputs are the random generator, the size, the family's parameters, and
then the lower and the upper bound.
"""

import functools

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import UniformRV
from pytensor.tensor.type_other import NoneTypeT

from lifetest import _pymc_internals as internals
from lifetest.families.random_variables import (
    LifetimeRV,
    Values,
    checked,
    cumulative_hazard,
    inverse,
    log_chance,
    log_density,
    resized,
)
from lifetest.families.spec import FamilySpec
from lifetest.symbolic.tensors import as_double


class TruncatedLifetimeRV(TruncatedRV):
    """A lifetime that is known to lie between two bounds."""


def _window(
    family: FamilySpec, values: Values, lower: TensorVariable, upper: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """The cumulative hazard at `lower`, and its rise from there to `upper`."""
    start, end = (cumulative_hazard(family, as_double(t), values) for t in (lower, upper))
    return start, end - start


def _quantile(
    family: FamilySpec,
    q: TensorVariable,
    values: Values,
    lower: TensorVariable,
    upper: TensorVariable,
) -> TensorVariable:
    start, rise = _window(family, values, lower, upper)
    time = inverse(family, start - pt.log1p(q * pt.expm1(-rise)), values)
    return checked(family, pt.clip(time, lower, upper), values)


def _if_ordered(
    result: TensorVariable, lower: TensorVariable, upper: TensorVariable
) -> TensorVariable:
    return check_parameters(result, lower < upper, msg="lower < upper")


def _as_bound(bound: TensorVariable | float, dtype: str) -> TensorVariable:
    """The transform is built from the bounds, so they take the variable's own type. A constant
    stays one, by which `_transform` can tell that there is no upper bound."""
    tensor = as_double(bound)
    if isinstance(tensor, pt.TensorConstant):
        return pt.constant(tensor.data.astype(dtype))
    return tensor.astype(dtype)


@internals.register_truncation(LifetimeRV)
def _truncate(
    op: LifetimeRV,
    lower: TensorVariable | None,
    upper: TensorVariable | None,
    size: Variable | None,
    *inputs: Variable,
) -> TensorVariable:
    untruncated = op.make_node(*inputs).outputs[1]
    lower = _as_bound(-np.inf if lower is None else lower, untruncated.dtype)
    upper = _as_bound(np.inf if upper is None else upper, untruncated.dtype)
    if size is None or isinstance(getattr(size, "type", None), NoneTypeT):
        size = pt.broadcast_shape(untruncated, lower, upper)
    rng = pytensor.shared(np.random.default_rng())
    actual = [rng, *change_dist_size(untruncated, size).owner.inputs[1:], lower, upper]

    # The operation wraps a small graph, written on placeholders: the quantile of a uniform draw.
    placeholders = [rng, *(given.type() for given in actual[1:])]
    _, own_size, *values, low, high = placeholders
    shape = op.make_node(rng, own_size, *values).outputs[1].shape
    uniform = UniformRV(dtype="float64")
    next_rng, q = uniform.make_node(rng, shape, as_double(0), as_double(1)).outputs
    time = _quantile(op.family, q, values, low, high).astype(untruncated.dtype)
    truncated = TruncatedLifetimeRV(
        base_rv_op=op, inputs=placeholders, outputs=[time, next_rng], ndim_supp=0, max_n_steps=0
    )
    return truncated(*actual)


@internals.register_logp(TruncatedLifetimeRV)
def _logp(op: TruncatedLifetimeRV, given: Values, *inputs: Variable, **_: object) -> TensorVariable:
    _rng, size, *values, lower, upper = inputs
    family, t = op.base_rv_op.family, as_double(given[0])
    start, rise = _window(family, values, lower, upper)
    density = resized(log_density(family, t, values), size) + start - log_chance(rise)
    # A window whose chance underflows would give +inf, which a sampler would never leave.
    is_impossible = (t < lower) | (t > upper) | pt.eq(rise, 0)
    return _if_ordered(pt.switch(is_impossible, -np.inf, density), lower, upper)


@internals.register_logcdf(TruncatedLifetimeRV)
def _log_cdf(
    op: TruncatedLifetimeRV, t: TensorVariable, *inputs: Variable, **_: object
) -> TensorVariable:
    _rng, size, *values, lower, upper = inputs
    family = op.base_rv_op.family
    part, whole = (_window(family, values, lower, end)[1] for end in (pt.minimum(t, upper), upper))
    result = checked(family, log_chance(part) - log_chance(whole), values)
    return resized(_if_ordered(result, lower, upper), size)


@internals.register_logccdf(TruncatedLifetimeRV)
def _log_survival(
    op: TruncatedLifetimeRV, t: TensorVariable, *inputs: Variable, **_: object
) -> TensorVariable:
    _rng, size, *values, lower, upper = inputs
    family = op.base_rv_op.family
    start, whole = _window(family, values, lower, upper)
    reached, rest = _window(family, values, pt.maximum(t, lower), upper)
    result = checked(family, start - reached + log_chance(rest) - log_chance(whole), values)
    return resized(_if_ordered(result, lower, upper), size)


@internals.register_support_point(TruncatedLifetimeRV)
def _median(op: TruncatedLifetimeRV, rv: TensorVariable, *inputs: Variable) -> TensorVariable:
    _rng, size, *values, lower, upper = inputs
    median = _quantile(op.base_rv_op.family, as_double(0.5), values, lower, upper)
    return resized(median, size).astype(rv.dtype)


@internals.register_default_transform(TruncatedLifetimeRV)
def _transform(op: TruncatedLifetimeRV, rv: TensorVariable) -> Interval:
    upper = rv.owner.inputs[-1]
    unbounded = isinstance(upper, pt.TensorConstant) and bool(np.all(upper.data == np.inf))
    return Interval(bounds_fn=functools.partial(_bounds, unbounded))


def _bounds(unbounded: bool, *inputs: Variable) -> tuple[TensorVariable, TensorVariable | None]:
    *_, lower, upper = inputs
    # With no lower bound given, times still cannot be negative.
    return pt.maximum(lower, 0), None if unbounded else upper

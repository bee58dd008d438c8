"""Every family as a PyMC distribution."""

import functools
import inspect
import warnings
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_value, check_parameters
from pymc.distributions.distribution import Continuous, _support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval, _default_transform, log
from pymc.distributions.truncated import TruncatedRV, _truncated
from pymc.logprob.abstract import _icdf, _logccdf, _logcdf, _logprob
from pytensor.gradient import disconnected_grad
from pytensor.tensor.random.basic import UniformRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneTypeT

from lifetest.errors import DataError
from lifetest.families.family import Family
from lifetest.families.lifetime import LOG_TIME_RANGE, FamilyRisk, Lifetime
from lifetest.symbolic.tensors import as_double, log1mexp, to_tensor

# Our random variables draw with NumPy on purpose; PyTensor's Numba backend would remark on it.
warnings.filterwarnings("ignore", message="Numba will use object mode to run lifetest_")


class LifetimeRV(RandomVariable):
    __props__ = (*RandomVariable.__props__, "family")

    def __init__(self, family: Family, **props: Any) -> None:
        self.family = family
        self._print_name = (_class_name(family), rf"\operatorname{{{_class_name(family)}}}")
        signature = ",".join(["()"] * len(family._names)) + "->()"
        defaults = {"name": f"lifetest_{_class_name(family)}", "dtype": "float64"}
        super().__init__(**{**defaults, "signature": signature, **props})

    def rng_fn(self, rng: np.random.Generator, *inputs: Any) -> Any:
        *values, size = inputs
        for name, bounds, value in zip(
            self.family._names, self.family._ranges, values, strict=True
        ):
            if not np.all(bounds.contains(value)):
                raise DataError(f"{name} must be {bounds.words} to draw lifetimes.")
        size = np.broadcast(*values).shape if size is None else size
        return Lifetime([FamilyRisk(self.family, values)]).inverse(rng.standard_exponential(size))


def formula(family: Family, which: str, x: Any, values: Any) -> Any:
    return to_tensor(family._formulas[which], dict(zip(family._inputs, (x, *values), strict=True)))


def checked(family: Family, result: Any, values: Any) -> Any:
    """`result`, or PyMC's usual response to parameters out of range."""
    ranges = list(zip(family._names, family._ranges, values, strict=True))
    return check_parameters(
        result,
        *(bounds.contains(value) for _, bounds, value in ranges),
        msg=", ".join(f"{name} {bounds.words}" for name, bounds, _ in ranges),
    )


def _inside(t: Any) -> Any:
    """`t` with 0 and infinity replaced: a gradient there would be NaN even if unused."""
    return pt.switch((t > 0) & (t < np.inf), t, 1.0)


def cumulative_hazard(family: Family, t: Any, values: Any) -> Any:
    total = formula(family, "cumulative_hazard", _inside(t), values)
    return pt.switch(t <= 0, 0.0, pt.switch(t < np.inf, total, t))


def log_hazard(family: Family, t: Any, values: Any) -> Any:
    if family._fails_at_zero:
        return formula(family, "log_hazard", pt.switch(pt.eq(t, 0), t, _inside(t)), values)
    # The hazard behaves as a power of t near 0, and the power decides between its three limits.
    near, nearer = (formula(family, "log_hazard", as_double(x), values) for x in (1e-100, 1e-200))
    limit = pt.switch(
        pt.abs(nearer - near) < 1e-9, nearer, pt.switch(nearer > near, np.inf, -np.inf)
    )
    inside = formula(family, "log_hazard", _inside(t), values)
    return pt.switch(pt.eq(t, 0), disconnected_grad(limit), inside)


def _inverse(family: Family, level: Any, values: Any) -> Any:
    if "inverse" in family._formulas:
        return formula(family, "inverse", level, values)

    def halve(y: Any, width: Any, level: Any, *values: Any) -> tuple[Any, Any]:
        below = formula(family, "cumulative_hazard", pt.exp(y + width), values) < level
        return pt.switch(below, y + width, y), width / 2

    low, high = LOG_TIME_RANGE
    held = [disconnected_grad(x) for x in (level, *values)]
    start = pt.zeros_like(pt.add(*held)) + as_double(low)
    path, _ = pytensor.scan(
        halve,
        outputs_info=[start, as_double((high - low) / 2)],
        non_sequences=held,
        n_steps=60,
        return_updates=False,
    )
    # One Newton step from the bisected root carries the gradient.
    t = disconnected_grad(pt.exp(path[-1]))
    miss = formula(family, "cumulative_hazard", t, values) - level
    root = t - miss * pt.exp(-formula(family, "log_hazard", t, values))
    root = pt.switch(path[-1] > high - 1e-6, np.inf, root)
    return pt.switch((level > 0) & (level < np.inf), root, level)


def _log_chance(total: Any) -> Any:
    """The log chance of failing while the cumulative hazard rises by `total`."""
    return pt.switch(total > 0, log1mexp(-pt.switch(total > 0, total, 1.0)), -np.inf)


def _resized(result: Any, size: Any) -> Any:
    return result if isinstance(size.type, NoneTypeT) else result + pt.zeros(size)


@_logprob.register(LifetimeRV)
def _log_density(op: LifetimeRV, given: Any, rng: Any, size: Any, *values: Any, **_: Any) -> Any:
    t = as_double(given[0])
    total = cumulative_hazard(op.family, t, values)
    density = pt.switch(
        (t < 0) | pt.isinf(total), -np.inf, log_hazard(op.family, t, values) - total
    )
    return _resized(checked(op.family, density, values), size)


@_logccdf.register(LifetimeRV)
def _log_survival(op: LifetimeRV, t: Any, rng: Any, size: Any, *values: Any, **_: Any) -> Any:
    total = cumulative_hazard(op.family, as_double(t), values)
    return _resized(checked(op.family, -total, values), size)


@_logcdf.register(LifetimeRV)
def _log_cdf(op: LifetimeRV, t: Any, rng: Any, size: Any, *values: Any, **_: Any) -> Any:
    total = cumulative_hazard(op.family, as_double(t), values)
    return _resized(checked(op.family, _log_chance(total), values), size)


@_icdf.register(LifetimeRV)
def _quantile(op: LifetimeRV, q: Any, rng: Any, size: Any, *values: Any, **_: Any) -> Any:
    time = check_icdf_value(_inverse(op.family, -pt.log1p(-as_double(q)), values), q)
    for bounds, value in zip(op.family._ranges, values, strict=True):
        time = pt.switch(bounds.contains(value), time, np.nan)
    return _resized(time, size)


@_support_point.register(LifetimeRV)
def _median(op: LifetimeRV, rv: Any, rng: Any, size: Any, *values: Any) -> Any:
    return _resized(_inverse(op.family, as_double(np.log(2)), values), size)


@_default_transform.register(LifetimeRV)
def _log_transform(op: LifetimeRV, rv: Any) -> Any:
    return log


class TruncatedLifetimeRV(TruncatedRV):
    """What `pm.Truncated` makes of a family. PyMC's general version works with the distribution
    function, which rounds to 1 in the right tail, and so draws infinite times there."""


def _window(family: Family, values: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """The cumulative hazard at `lower`, and its rise from there to `upper`."""
    start, end = (cumulative_hazard(family, as_double(t), values) for t in (lower, upper))
    return start, end - start


def _truncated_quantile(family: Family, q: Any, values: Any, lower: Any, upper: Any) -> Any:
    start, rise = _window(family, values, lower, upper)
    time = _inverse(family, start - pt.log1p(q * pt.expm1(-rise)), values)
    return checked(family, pt.clip(time, lower, upper), values)


@_truncated.register(LifetimeRV)
def _truncate(op: LifetimeRV, lower: Any, upper: Any, size: Any, *inputs: Any) -> Any:
    lower, upper = (
        as_double(end if given is None else given)
        for given, end in ((lower, -np.inf), (upper, np.inf))
    )
    untruncated = op.make_node(*inputs).outputs[1]
    if size is None or isinstance(getattr(size, "type", None), NoneTypeT):
        size = pt.broadcast_shape(untruncated, lower, upper)
    rng = pytensor.shared(np.random.default_rng())
    outer = [rng, *change_dist_size(untruncated, size).owner.inputs[1:], lower, upper]
    inner = [rng, *(given.type() for given in outer[1:])]
    shape = op.make_node(*inner[:-2]).outputs[1].shape
    next_rng, q = UniformRV().make_node(rng, shape, as_double(0), as_double(1)).outputs
    time = _truncated_quantile(op.family, q, inner[2:-2], *inner[-2:])
    return TruncatedLifetimeRV(
        base_rv_op=op, inputs=inner, outputs=[time, next_rng], ndim_supp=0, max_n_steps=0
    )(*outer)


@_logprob.register(TruncatedLifetimeRV)
def _truncated_log_density(op: TruncatedLifetimeRV, given: Any, *inputs: Any, **_: Any) -> Any:
    *own, lower, upper = inputs
    start, rise = _window(op.base_rv_op.family, own[2:], lower, upper)
    density = _log_density(op.base_rv_op, given, *own) + start - _log_chance(rise)
    density = pt.switch((given[0] < lower) | (given[0] > upper), -np.inf, density)
    return check_parameters(density, lower < upper, msg="lower < upper")


@_logcdf.register(TruncatedLifetimeRV)
def _truncated_log_cdf(op: TruncatedLifetimeRV, t: Any, *inputs: Any, **_: Any) -> Any:
    _rng, size, *values, lower, upper = inputs
    family = op.base_rv_op.family
    part, whole = (_window(family, values, lower, end)[1] for end in (pt.minimum(t, upper), upper))
    result = checked(family, _log_chance(part) - _log_chance(whole), values)
    return _resized(check_parameters(result, lower < upper, msg="lower < upper"), size)


@_logccdf.register(TruncatedLifetimeRV)
def _truncated_log_survival(op: TruncatedLifetimeRV, t: Any, *inputs: Any, **_: Any) -> Any:
    _rng, size, *values, lower, upper = inputs
    family = op.base_rv_op.family
    start, whole = _window(family, values, lower, upper)
    reached, rest = _window(family, values, pt.maximum(t, lower), upper)
    result = checked(family, start - reached + _log_chance(rest) - _log_chance(whole), values)
    return _resized(check_parameters(result, lower < upper, msg="lower < upper"), size)


@_support_point.register(TruncatedLifetimeRV)
def _truncated_median(op: TruncatedLifetimeRV, rv: Any, rng: Any, size: Any, *inputs: Any) -> Any:
    median = _truncated_quantile(op.base_rv_op.family, as_double(0.5), inputs[:-2], *inputs[-2:])
    return _resized(median, size)


@_default_transform.register(TruncatedLifetimeRV)
def _truncated_transform(op: TruncatedLifetimeRV, rv: Any) -> Any:
    upper = rv.owner.inputs[-1]
    unbounded = isinstance(upper, pt.TensorConstant) and bool(np.all(upper.data == np.inf))
    # With no lower bound given, times still cannot be negative.
    return Interval(bounds_fn=functools.partial(_bounds, unbounded))


def _bounds(unbounded: bool, *inputs: Any) -> tuple[Any, Any]:
    return pt.maximum(inputs[-2], 0), None if unbounded else inputs[-1]


def _class_name(family: Family) -> str:
    words = "".join(c if c.isascii() and c.isalnum() else " " for c in family.name).split()
    return "".join(w.upper() if w in ("ceg", "xii") else w.title() for w in words) or "Lifetime"


@functools.cache
def distribution_of(family: Family) -> Any:
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    signature = inspect.Signature([inspect.Parameter(name, kind) for name in family._names])

    def dist(cls: Any, *args: Any, **kwargs: Any) -> Any:
        named = {name: kwargs.pop(name) for name in family._names if name in kwargs}
        try:
            values = signature.bind(*args, **named).args
        except TypeError as error:
            raise DataError(f"{family.name} takes the parameters {signature}: {error}.") from None
        return Continuous.dist.__func__(cls, [as_double(value) for value in values], **kwargs)

    ranges = zip(family._names, family._ranges, strict=True)
    doc = f"The {family.name} lifetime distribution, on t >= 0.\n\n{family._hints.formula}\n\n"
    doc += "Parameters\n----------\n"
    doc += "".join(f"{name} : tensor_like of float, {bounds.words}\n" for name, bounds in ranges)
    members = {"rv_op": LifetimeRV(family), "dist": classmethod(dist), "family": family}
    # Pickle then finds a built-in distribution by name; cloudpickle copies any other.
    members["__module__"] = "lifetest"
    return type(Continuous)(_class_name(family), (Continuous,), {**members, "__doc__": doc})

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
from pymc.distributions.transforms import _default_transform, log
from pymc.logprob.abstract import _icdf, _logccdf, _logcdf, _logprob
from pytensor.gradient import disconnected_grad
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type_other import NoneTypeT

from lifetest.errors import DataError
from lifetest.families.family import Family
from lifetest.families.lifetime import LOG_TIME_RANGE, FamilyRisk, Lifetime
from lifetest.symbolic.tensors import as_double, to_tensor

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
    start = pt.full_like(pt.add(*held), low)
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
    return pt.switch((level > 0) & (level < np.inf), root, level)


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
    result = pt.switch(total > 0, pt.log1mexp(-pt.switch(total > 0, total, 1.0)), -np.inf)
    return _resized(checked(op.family, result, values), size)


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


def _class_name(family: Family) -> str:
    words = "".join(c if c.isascii() and c.isalnum() else " " for c in family.name).split()
    return "".join(word.title() for word in words) or "Lifetime"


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
    return type(Continuous)(_class_name(family), (Continuous,), {**members, "__doc__": doc})

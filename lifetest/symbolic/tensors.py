"""Formulas as PyTensor graphs.

PyTensor's gradient passes through both sides of a switch, so each side gets a harmless input.
"""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from lifetest.symbolic.functions import LOG_SQRT_2PI, SERIES_LIMIT, x_minus_log1p_series
from lifetest.symbolic.graph import Node, interpret

_NUMBERS = itertools.count()  # nutpie tells shared variables apart by name


def _x_minus_log1p(x: Any) -> Any:
    small = pt.abs(x) < SERIES_LIMIT
    return pt.switch(small, x_minus_log1p_series(pt.switch(small, x, 0.0)), x - pt.log1p(x))


def log1mexp(x: Any) -> Any:
    # PyTensor's own second derivative is NaN once exp(-x) overflows.
    far = x < -40
    return pt.switch(far, -pt.exp(x), pt.log1mexp(pt.switch(far, -1.0, x)))


def _log_mills_ratio(z: Any) -> Any:
    return pt.log(pt.erfcx(z / np.sqrt(2)) * np.sqrt(np.pi / 2))


def _log_ndtr(x: Any) -> Any:
    left, right = pt.switch(x < 0, x, 0.0), pt.switch(x < 0, 0.0, x)
    return pt.switch(
        x < 0,
        _log_mills_ratio(-left) - 0.5 * left * left - LOG_SQRT_2PI,
        pt.log1p(-0.5 * pt.erfc(right / np.sqrt(2))),
    )


def _log_normal_hazard(z: Any) -> Any:
    central = z > -10
    return pt.switch(
        central, -_log_mills_ratio(pt.switch(central, z, 0.0)), -0.5 * z * z - LOG_SQRT_2PI
    )


_SPECIAL: dict[str, Callable[..., Any]] = {
    "div": pt.true_div,
    "dot": lambda weights, values: (weights * values).sum(),
    "less": pt.lt,
    "where": pt.switch,
    "inverse_expm1": lambda x: 1 / pt.expm1(x),
    "log1mexp": log1mexp,
    "x_minus_log1p": _x_minus_log1p,
    "log_ndtr": _log_ndtr,
    "log_normal_hazard": _log_normal_hazard,
}


def as_double(value: Any) -> Any:
    """A float64 tensor. PyTensor would otherwise hold a constant such as 2.0 in float32."""
    if isinstance(value, int | float):
        value = np.float64(value)
    return pt.as_tensor_variable(value).astype("float64")


def held(values: Any, *, rows: bool = False) -> Any:
    """Numbers that differ between data sets. As constants they, and with `rows` their length,
    would become part of the compiled code, which could then never be used again."""
    array = np.array(values, dtype=float, order="C")
    shape = (None, *array.shape[1:]) if rows else array.shape
    return pytensor.shared(array, name=f"lifetest_data_{next(_NUMBERS)}", shape=shape)


def _operation(op: str, *args: Any) -> Any:
    function = _SPECIAL.get(op) or getattr(pt, op)
    return function(*(as_double(arg) if isinstance(arg, float) else arg for arg in args))


def to_tensor(formula: Node, inputs: Mapping[Node, Any]) -> Any:
    return as_double(interpret(formula, inputs, _operation))

"""The NumPy function behind each operation of a formula."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)
SERIES_LIMIT = 0.02


def softplus(x: Any) -> Any:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def log1mexp(x: Any) -> Any:
    return np.where(x < -0.693, np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def x_minus_log1p_series(x: Any) -> Any:
    """x - log1p(x), to rounding error where |x| < SERIES_LIMIT."""
    ratio = x / (2 + x)
    square = ratio * ratio
    return ratio * (x - square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


def x_minus_log1p(x: Any) -> Any:
    result, small = np.asarray(x - np.log1p(np.minimum(x, 1e308))), np.abs(x) < SERIES_LIMIT
    if small.any():
        result[small] = x_minus_log1p_series(np.asarray(x)[small])
    return result[()]


def log_normal_hazard(z: Any) -> Any:
    right = -np.log(special.erfcx(z / np.sqrt(2)) * np.sqrt(np.pi / 2))
    return np.where(z > -10, right, -0.5 * z * z - LOG_SQRT_2PI)


def dot(weights: Any, values: Any) -> Any:
    """Sum over rows, which are the first axis."""
    if values.ndim == 1:
        return weights @ values
    if weights.size == len(weights) and len(values):
        return (weights.ravel() @ values.reshape(len(values), -1)).reshape(values.shape[1:])
    return np.einsum("i...,i...->...", weights, values)


NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "mul": np.multiply,
    "div": np.divide,
    "power": np.power,
    "less": np.less,
    "where": np.where,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "arctan": np.arctan,
    "softplus": softplus,
    "expit": special.expit,
    "log1mexp": log1mexp,
    "inverse_expm1": lambda x: 1 / np.expm1(x),
    "x_minus_log1p": x_minus_log1p,
    "log_ndtr": special.log_ndtr,
    "log_normal_hazard": log_normal_hazard,
    "dot": dot,
    "sum": lambda values: values.sum(axis=0),
}

"""Building blocks for formulas that stay accurate in both tails."""

from typing import Any

from lifetest.symbolic.graph import apply


def softplus(x: Any) -> Any:
    """log(1 + exp(x))."""
    return apply("softplus", x)


def log1mexp(x: Any) -> Any:
    """log(1 - exp(x)), for x < 0."""
    return apply("log1mexp", x)


def log_expm1(x: Any) -> Any:
    """log(exp(x) - 1), for x > 0."""
    return x + log1mexp(-x)


def x_minus_log1p(x: Any) -> Any:
    return apply("x_minus_log1p", x)


def log_normal_hazard(z: Any) -> Any:
    """The log hazard of the standard normal distribution."""
    return apply("log_normal_hazard", z)

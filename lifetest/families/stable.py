"""Building blocks for formulas that stay accurate in both tails."""

from lifetest.symbolic.graph import Node, apply


def softplus(x: Node) -> Node:
    """log(1 + exp(x))."""
    return apply("softplus", x)


def log1mexp(x: Node) -> Node:
    """log(1 - exp(x)), for x < 0."""
    return apply("log1mexp", x)


def log_expm1(x: Node) -> Node:
    """log(exp(x) - 1), for x > 0."""
    return x + log1mexp(-x)


def x_minus_log1p(x: Node) -> Node:
    return apply("x_minus_log1p", x)


def log_normal_hazard(z: Node) -> Node:
    """The log hazard of the standard normal distribution."""
    return apply("log_normal_hazard", z)

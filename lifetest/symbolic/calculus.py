"""Derivatives of formulas, and their sums over data rows."""

import functools
import math
from collections.abc import Callable

from lifetest.symbolic.graph import ONE, ZERO, Node, apply, where

# The slope of each one-argument operation, from its argument x and its value y.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "exp": lambda x, y: y,
    "expm1": lambda x, y: apply("exp", x),
    "log1p": lambda x, y: 1 / (1 + x),
    "arctan": lambda x, y: 1 / (1 + x * x),
    "softplus": lambda x, y: apply("expit", x),
    "expit": lambda x, y: y * apply("expit", -x),
    "log1mexp": lambda x, y: -apply("inverse_expm1", -x),
    "inverse_expm1": lambda x, y: -y * (1 + y),
    "x_minus_log1p": lambda x, y: x / (1 + x),
    "log_ndtr": lambda x, y: apply("exp", apply("log_normal_hazard", -x)),
    "log_normal_hazard": lambda x, y: apply("exp", y) - x,
}


@functools.cache
def derivative(node: Node, unknown: Node) -> Node:
    if unknown not in node.unknowns or node.op == "less":
        return ZERO
    if node is unknown:
        return ONE
    x, last = node.args[0], node.args[-1]
    dx, dlast = derivative(x, unknown), derivative(last, unknown)
    match node.op:
        case "add":
            return dx + dlast
        case "mul":
            return dx * last + x * dlast
        case "div":
            return (dx - node * dlast) / last
        case "log":
            return dx / x
        case "power":
            return last * x ** (last - 1) * dx
        case "where":
            return where(x, derivative(node.args[1], unknown), dlast)
        case "dot":
            return total(x, dlast)
    return _SLOPES[node.op](x, node) * dx


def _factors(node: Node, power: int = 1) -> list[tuple[Node, int]]:
    if node.rowwise and node.op in ("mul", "div"):
        second = power if node.op == "mul" else -power
        return _factors(node.args[0], power) + _factors(node.args[1], second)
    return [(node, power)]


def _product(factors: list[tuple[Node, int]]) -> Node:
    ordered = sorted(factors, key=lambda factor: factor[0].rank)
    result = math.prod((node for node, power in ordered if power > 0), start=ONE)
    for node, power in ordered:
        if power < 0:
            result = result / node
    return result


@functools.cache
def total(weights: Node, term: Node) -> Node:
    """The sum over rows of weights * term, with as little as possible left inside the sum.

    What depends on the data alone joins the weights and is computed once, so a family's
    sufficient statistics appear without anyone stating them.
    """
    if not term.rowwise:
        return term * apply("sum", weights)
    if term.op == "add" and term.unknowns:
        return total(weights, term.args[0]) + total(weights, term.args[1])
    factors = _factors(term)
    outside = _product([f for f in factors if not f[0].rowwise])
    weights = weights * _product([f for f in factors if f[0].rowwise and not f[0].unknowns])
    inside = _product([f for f in factors if f[0].rowwise and f[0].unknowns])
    if inside is ONE or inside.op == "add":
        return outside * total(weights, inside)
    return outside * apply("dot", weights, inside)

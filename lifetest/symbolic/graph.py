"""Formulas as graphs in which equal sub-expressions are one object."""

from __future__ import annotations

import functools
import numbers
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from lifetest.errors import DataError
from lifetest.symbolic.functions import NUMPY

_NODES: dict[tuple[Any, ...], Node] = {}
_NEVER_NEGATIVE = {"exp", "softplus", "expit", "x_minus_log1p"}
_KEEPS_SIGN = {"add", "mul", "div", "expm1", "log1p", "inverse_expm1"}


class Node:
    """One operation on earlier nodes. NumPy functions called on a node return a node."""

    __slots__ = ("args", "nonnegative", "op", "rank", "rowwise", "unknowns", "value")
    op: str
    args: tuple[Node, ...]
    value: Any
    nonnegative: bool
    rowwise: bool  # has a value for each data row
    unknowns: frozenset[Node]  # the symbols it depends on, other than data
    rank: int  # orders operands alike in every process, so that rounding is reproducible

    def __add__(self, other: Any) -> Node:
        return apply("add", self, other)

    def __mul__(self, other: Any) -> Node:
        return apply("mul", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Node:
        return self * -1

    def __pos__(self) -> Node:
        return self

    def __abs__(self) -> Node:
        return where(self < 0, -self, self)

    def __sub__(self, other: Any) -> Node:
        return self + -as_node(other)

    def __rsub__(self, other: Any) -> Node:
        return -self + other

    def __truediv__(self, other: Any) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: Any) -> Node:
        return apply("div", other, self)

    def __pow__(self, other: Any) -> Node:
        return apply("power", self, other)

    def __rpow__(self, other: Any) -> Node:
        return apply("power", other, self)

    def __lt__(self, other: Any) -> Node:
        return apply("less", self, other)

    def __gt__(self, other: Any) -> Node:
        return apply("less", other, self)

    def __le__(self, other: Any) -> Node:
        return 1 - where(self > other, 1, 0)

    def __ge__(self, other: Any) -> Node:
        return 1 - where(self < other, 1, 0)

    def __bool__(self) -> bool:
        raise DataError("A family's formula cannot use `if`, `min` or `max`: use np.where.")

    def __float__(self) -> float:
        raise DataError(
            "A family's formula must call NumPy's functions (np.exp) on its arguments as they "
            "are. It cannot use `math`, `float`, np.asarray or scipy.stats."
        )

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Node:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        return _trace(name, inputs, options)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Node:
        return _trace(function.__name__, inputs, options)


def _intern(op: str, args: tuple[Node, ...], value: Any = None) -> Node:
    key = (op, args, value)
    if key in _NODES:
        return _NODES[key]
    node = Node()
    node.op, node.args, node.value = op, args, value
    node.rank = hash((zlib.crc32(f"{op}{value!r}".encode()), *(arg.rank for arg in args)))
    if op == "symbol":
        _, role, node.nonnegative = value
        node.rowwise = role == "column"
        node.unknowns = frozenset([node] if role == "unknown" else [])
    else:
        node.rowwise = op not in ("dot", "sum") and any(arg.rowwise for arg in args)
        node.unknowns = frozenset().union(*(arg.unknowns for arg in args))
        node.nonnegative = (
            op in _NEVER_NEGATIVE
            or (op == "constant" and value >= 0)
            or (op == "power" and args[0].nonnegative)
            or (op in _KEEPS_SIGN and all(arg.nonnegative for arg in args))
        )
    return _NODES.setdefault(key, node)


def symbol(name: str, role: str = "unknown", *, nonnegative: bool = False) -> Node:
    """An input: an "unknown", a "column" of data, or a "setting" that is known with the data."""
    return _intern("symbol", (), (name, role, nonnegative))


def as_node(value: Any) -> Node:
    if isinstance(value, Node):
        return value
    if isinstance(value, numbers.Real) or (isinstance(value, np.ndarray) and value.ndim == 0):
        return _intern("constant", (), float(value) + 0.0)
    raise DataError(f"A family's formula can hold only its arguments and numbers, not {value!r}.")


ZERO, ONE = as_node(0), as_node(1)


def apply(op: str, *inputs: Any) -> Node:
    """The node for `op` on `inputs`, after simplifications that cost no accuracy."""
    args = tuple(map(as_node, inputs))
    if all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return as_node(float(NUMPY[op](*(np.float64(arg.value) for arg in args))))
    if op in ("add", "mul"):
        args = tuple(sorted(args, key=lambda arg: (arg.op != "constant", arg.rank)))
    simpler = _simplify(op, *args)
    return _intern(op, args) if simpler is None else simpler


def _simplify(op: str, a: Node, b: Node = ZERO, c: Node = ZERO) -> Node | None:
    match op:
        case "add" if a is ZERO:
            return b
        case "mul" | "div" if a is ZERO:
            return ZERO
        case "mul" if a is ONE:
            return b
        case "mul" if a.op == "constant" and b.op == "mul" and b.args[0].op == "constant":
            return (a * b.args[0]) * b.args[1]
        case "div" | "power" if b is ONE:
            return a
        case "div" if a is b:
            return ONE
        case "power" if b is ZERO:
            return ONE
        case "power" if b.op != "constant":
            return apply("exp", b * apply("log", a))
        case "where" if b is c:
            return b
        case "log" if a.op == "exp":
            return a.args[0]
        case "log" if a.op == "expit":
            return -apply("softplus", -a.args[0])
        case "log" if a.op in ("mul", "div") and a.nonnegative:
            first, second = (apply("log", arg) for arg in a.args)
            return first + second if a.op == "mul" else first - second
    return None


def where(condition: Any, then: Any, otherwise: Any) -> Node:
    return apply("where", condition, then, otherwise)


def add_all(terms: Sequence[Node]) -> Node:
    """A balanced sum, which keeps the graph of a hundred components shallow."""
    if len(terms) < 2:
        return terms[0] if terms else ZERO
    return add_all(terms[: len(terms) // 2]) + add_all(terms[len(terms) // 2 :])


def _logaddexp(a: Node, b: Node) -> Node:
    return where(a < b, b, a) + apply("softplus", where(a < b, a - b, b - a))


_TRACED: dict[str, Callable[..., Node]] = {
    **{
        name: functools.partial(apply, name)
        for name in "add power less where exp expm1 log log1p arctan expit log_ndtr".split()  # noqa: SIM905
    },
    "subtract": lambda a, b: a - b,
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / b,
    "negative": lambda a: -a,
    "greater": lambda a, b: a > b,
    "less_equal": lambda a, b: a <= b,
    "greater_equal": lambda a, b: a >= b,
    "absolute": abs,
    "sqrt": lambda a: a**0.5,
    "square": lambda a: a * a,
    "minimum": lambda a, b: where(a < b, a, b),
    "maximum": lambda a, b: where(a < b, b, a),
    "logaddexp": _logaddexp,
    "sinh": lambda a: (apply("expm1", a) - apply("expm1", -a)) / 2,
    "cosh": lambda a: (apply("exp", a) + apply("exp", -a)) / 2,
    "tanh": lambda a: -apply("expm1", -2 * a) * apply("expit", 2 * a),
    "ndtr": lambda a: apply("exp", apply("log_ndtr", a)),
    "log_expit": lambda a: -apply("softplus", -a),
}


def _trace(name: str, inputs: Iterable[Any], options: Mapping[str, Any]) -> Node:
    if name not in _TRACED:
        raise DataError(
            f"A family's formula cannot use {name!r}. It can use arithmetic and these NumPy and "
            f"scipy.special functions: {', '.join(sorted(_TRACED))}."
        )
    if options:
        raise DataError(f"A family's formula cannot pass {', '.join(options)}= to {name!r}.")
    return _TRACED[name](*map(as_node, inputs))


def in_order(outputs: Iterable[Node]) -> list[Node]:
    """Every node behind `outputs`, each after its arguments."""
    seen: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in seen:
            for arg in node.args:
                visit(arg)
            seen[node] = None

    for output in outputs:
        visit(output)
    return list(seen)


def interpret(
    formula: Node, inputs: Mapping[Node, Any], operation: Callable[..., Any] = apply
) -> Any:
    """Replay a formula on other inputs, calling `operation(op, *arguments)` at each step."""
    values = dict(inputs)
    for node in in_order([formula]):
        if node.op == "constant":
            values[node] = node.value
        elif node.op != "symbol":
            values[node] = operation(node.op, *(values[arg] for arg in node.args))
    return values[formula]


def to_steps(formula: Node, inputs: Sequence[Node]) -> list[list[Any]]:
    """A formula as plain data. Operands are positions in `inputs` followed by the steps."""
    position = {node: i for i, node in enumerate(inputs)}
    steps: list[list[Any]] = []
    for node in in_order([formula]):
        if node not in position:
            operands = [position[arg] for arg in node.args]
            steps.append([node.op, *operands] if operands else ["constant", node.value])
            position[node] = len(position)
    return [*steps, ["result", position[formula]]]


def from_steps(steps: Sequence[Sequence[Any]], *inputs: Node) -> Node:
    """The inverse of `to_steps`. Only known operations are accepted, so no code can be smuggled."""
    nodes = list(inputs)
    for op, *operands in steps[:-1]:
        if op == "constant":
            nodes.append(as_node(operands[0]))
        elif op in NUMPY:
            nodes.append(apply(op, *(nodes[i] for i in operands)))
        else:
            raise DataError(f"A stored formula uses the unknown operation {op!r}.")
    return nodes[steps[-1][1]]

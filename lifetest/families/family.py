"""A lifetime family: two formulas, and everything that follows from them."""

from __future__ import annotations

import functools
import inspect
import itertools
import json
import keyword
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from lifetest._arguments import Array
from lifetest.errors import DataError
from lifetest.families.hints import Hints
from lifetest.families.ranges import Range
from lifetest.symbolic.calculus import derivative
from lifetest.symbolic.graph import Node, apply, as_node, from_steps, interpret, symbol, to_steps
from lifetest.symbolic.programs import program

BUILT_IN: dict[str, Family] = {}

# Keyword arguments of every PyMC distribution, and the dimensions of every posterior.
_RESERVED = {
    *("name", "shape", "size", "dims", "observed", "rng", "transform", "default_transform"),
    *("initval", "total_size", "dtype", "cls", "chain", "draw"),
}
_PROBE_TIMES = np.array([0.3, 0.9, 1.7])


class Family:
    """A family of lifetime distributions, defined by its cumulative hazard.

    Parameters
    ----------
    name
        Shown in results.
    parameters
        Each parameter's name and range: "positive", "unit" (between 0 and 1) or "real".
    cumulative_hazard
        H(t, ...), taking the time and then the parameters, written with NumPy functions.
    log_hazard
        log h(t, ...). It is derived from H if left out; give it if that overflows in a tail.
    inverse
        The time at which H equals its first argument. It is found numerically if left out.

    Examples
    --------
    >>> linear = Family(
    ...     "linear-hazard",
    ...     {"a": "positive", "b": "positive"},
    ...     cumulative_hazard=lambda t, a, b: a * t + (b * t) ** 2,
    ... )
    """

    def __init__(
        self,
        name: str,
        parameters: Mapping[str, Any],
        *,
        cumulative_hazard: Callable[..., Any],
        log_hazard: Callable[..., Any] | None = None,
        inverse: Callable[..., Any] | None = None,
    ) -> None:
        if not isinstance(parameters, Mapping) or not parameters:
            raise DataError("parameters must map names to ranges, as in {'rate': 'positive'}.")
        for key in parameters:
            identifier = isinstance(key, str) and key.isidentifier() and not keyword.iskeyword(key)
            if not identifier or key in _RESERVED:
                raise DataError(
                    f"{key!r} cannot name a parameter. Use a Python identifier ('lam' for lambda) "
                    f"other than those PyMC reserves: {', '.join(sorted(_RESERVED))}."
                )
        self.name = str(name)
        self._ranges = tuple(Range.of(given, key) for key, given in parameters.items())
        self._names = tuple(parameters)
        self._inputs = (
            symbol("t", nonnegative=True),
            *(symbol(f"p{i}", nonnegative=r is not Range.REAL) for i, r in enumerate(self._ranges)),
        )
        total = self._trace(cumulative_hazard, "cumulative_hazard")
        self._formulas = {
            "cumulative_hazard": total,
            "log_hazard": apply("log", derivative(total, self._inputs[0]))
            if log_hazard is None
            else self._trace(log_hazard, "log_hazard"),
        }
        if inverse is not None:
            self._formulas["inverse"] = self._trace(inverse, "inverse")
        self._hints = Hints()
        self._programs: dict[str, Callable[..., tuple[Any, ...]]] = {}

    def _trace(self, function: Callable[..., Any], what: str) -> Node:
        try:
            arguments = list(inspect.signature(function).parameters)
            # Matching by name means a different order of arguments cannot swap two parameters.
            if set(arguments[1:]) >= set(self._names):
                named = dict(zip(self._names, self._inputs[1:], strict=True))
                return as_node(function(self._inputs[0], **named))
            for place, argument in enumerate(arguments):
                if argument in self._names and place != 1 + self._names.index(argument):
                    raise TypeError(f"its arguments are ({', '.join(arguments)})")
            return as_node(function(*self._inputs))
        except DataError:
            raise
        except (TypeError, AttributeError, ValueError) as error:
            raise DataError(
                f"{what} must be a function of (t, {', '.join(self._names)}) written with NumPy "
                f"functions, one value at a time: {error}"
            ) from None

    @property
    def parameters(self) -> Mapping[str, tuple[float, float]]:
        """Each parameter's name and open range."""
        bounds = (r.value for r in self._ranges)
        return MappingProxyType(dict(zip(self._names, bounds, strict=True)))

    @property
    def distribution(self) -> Any:
        """The PyMC distribution, used like `pm.Gamma` or `lt.Weibull`."""
        from lifetest.families.distributions import distribution_of

        return distribution_of(self)

    def _formula(self, which: str, *inputs: Node) -> Node:
        return as_node(
            interpret(self._formulas[which], dict(zip(self._inputs, inputs, strict=True)))
        )

    def _evaluate(self, which: str, *inputs: Any) -> Array:
        if which not in self._programs:
            self._programs[which] = program(self._inputs, [self._formulas[which]])
        arrays = [np.asarray(value, dtype=float) for value in inputs]
        with np.errstate(all="ignore"):
            (result,) = self._programs[which](*arrays)
        shape = np.broadcast(*arrays).shape
        return result if np.shape(result) == shape else np.broadcast_to(result, shape)

    def _probe(self, which: str, times: Any, shift: Any = 0.0) -> Array:
        """A formula at unremarkable parameter values, moved by `shift` on the free scale."""
        free = 0.2 + 0.13 * np.arange(len(self._names)) + shift
        values = (r.natural(u) for r, u in zip(self._ranges, free, strict=True))
        return self._evaluate(which, times, *values)

    @functools.cached_property
    def _multiplier(self) -> int | None:
        """The parameter that multiplies H, if any. Its conditional posterior is a gamma."""
        base = self._probe("cumulative_hazard", _PROBE_TIMES)
        for i, shift in enumerate(np.eye(len(self._names))):
            if self._ranges[i] is Range.POSITIVE and all(
                np.allclose(
                    self._probe("cumulative_hazard", _PROBE_TIMES, size * shift),
                    np.exp(size) * base,
                    rtol=1e-11,
                    atol=0,
                )
                for size in (-9.0, 9.0)
            ):
                return i
        return None

    @functools.cached_property
    def _time_powers(self) -> tuple[int, ...] | None:
        """The power of the time unit in each parameter; None if the fit depends on the unit."""
        base = self._probe("cumulative_hazard", _PROBE_TIMES)
        options = [(0,) if r is Range.UNIT else (0, -1, 1, -2) for r in self._ranges]
        for powers in itertools.islice(itertools.product(*options), 5000):
            moved = self._probe("cumulative_hazard", _PROBE_TIMES * np.e, np.array(powers))
            if np.allclose(moved, base, rtol=1e-10, atol=0):
                return powers
        return None

    @functools.cached_property
    def _vanishing(self) -> dict[int, int]:
        """The parameters that can make H vanish alone, with the direction. A multiplier leads."""
        found = {}
        for i in sorted(range(len(self._names)), key=lambda i: i != self._multiplier):
            for direction in (-1, 1):
                shift = 300.0 * direction * np.eye(len(self._names))[i]
                if np.all(self._probe("cumulative_hazard", [0.01, 1.0, 30.0], shift) < 1e-30):
                    found[i] = direction
        return found

    @functools.cached_property
    def _fails_at_zero(self) -> bool:
        """Whether the hazard at time 0 is positive and finite."""
        return all(np.isfinite(self._probe("log_hazard", 0.0, shift)) for shift in (-1.0, 1.0))

    @functools.cached_property
    def _key(self) -> str:
        ranges = [[name, r.name.lower()] for name, r in zip(self._names, self._ranges, strict=True)]
        formulas = {which: to_steps(f, self._inputs) for which, f in self._formulas.items()}
        return json.dumps({"name": self.name, "parameters": ranges, **formulas})

    def _description(self) -> Any:
        """Plain data from which `from_description` rebuilds the family in another process."""
        return self.name if BUILT_IN.get(self.name) is self else json.loads(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_description, (self._description(),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Family({self.name!r}, parameters={list(self._names)})"


def from_description(description: Any) -> Family:
    if isinstance(description, str):
        return BUILT_IN[description]
    formulas = {
        which: functools.partial(from_steps, description[which])
        for which in ("cumulative_hazard", "log_hazard", "inverse")
        if which in description
    }
    return Family(description["name"], dict(description["parameters"]), **formulas)


def built_in(family: Family, hints: Hints) -> Family:
    family._hints = hints
    BUILT_IN[family.name] = family
    return family

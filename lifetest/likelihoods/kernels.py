"""The log-likelihood of a block as a formula, and the NumPy code for it and its derivatives.

Code depends on a block's structure alone, so new data never cause any to be written again.
"""

import functools
import itertools
from typing import NamedTuple

from lifetest.families import Family
from lifetest.families.ranges import Range
from lifetest.symbolic.calculus import derivative, total
from lifetest.symbolic.graph import ONE, ZERO, Node, add_all, apply, in_order, symbol, where
from lifetest.symbolic.programs import Program, staged


class Component(NamedTuple):
    family: Family
    slots: tuple[int | None, ...]  # the block's parameter in each place; None if fixed
    kinds: tuple[str, ...]  # the tables it has


class Structure(NamedTuple):
    ranges: tuple[Range, ...]
    components: tuple[Component, ...]  # none in the block of the removal probability
    masks: tuple[tuple[int, ...], ...]
    priors: tuple[tuple[str, ...], ...] = ()  # the names of each parameter's prior terms
    collapsed: tuple[int, ...] = ()  # the multipliers to integrate, or maximise, out
    natural: bool = False  # whether the unknowns are on their natural scale


class Kernel(NamedTuple):
    """The outputs are the value; then, at order 0, the rate of each collapsed multiplier's gamma
    conditional; otherwise the derivatives in `entries`, those that are not identically zero."""

    known: tuple[str, ...]
    prepare: Program
    evaluate: Program
    entries: tuple[tuple[int, ...], ...]


def _setting(name: str, nonnegative: bool = False) -> Node:
    return symbol(name, "setting", nonnegative=nonnegative)


def _column(table: str, field: str) -> Node:
    return symbol(f"{table} {field}", "column", nonnegative=field != "weight")


def _log_prior(i: int, terms: tuple[str, ...], u: Node, x: Node) -> Node:
    functions = {"log": apply("log", x), "linear": x, "log1m": -apply("softplus", u)}
    parts = [_setting(f"prior {i} {term}") * functions[term] for term in terms if term in functions]
    if "centre" in terms:
        distance = u - _setting(f"prior {i} centre")
        parts.append(-0.5 * _setting(f"prior {i} precision") * distance * distance)
    return add_all(parts)


def _log_sum_exp(terms: list[Node]) -> Node:
    peak = functools.reduce(lambda a, b: where(a < b, b, a), terms)
    return peak + apply("log", add_all([apply("exp", term - peak) for term in terms]))


@functools.lru_cache(maxsize=512)
def formula_of(structure: Structure) -> tuple[list[Node], Node, list[Node]]:
    """The unknowns, the log density, and the rates of the collapsed multipliers."""
    unknowns, values, terms = [], [], []
    for i, bounds in enumerate(structure.ranges):
        if i in structure.collapsed:
            values.append(ONE)
            continue
        u = symbol(f"u{i}", nonnegative=structure.natural and bounds is not Range.REAL)
        unknowns.append(u)
        if structure.natural or bounds is Range.REAL:
            values.append(u)
        else:
            values.append(apply("exp" if bounds is Range.POSITIVE else "expit", u))
        if structure.priors:
            terms.append(_log_prior(i, structure.priors[i], u, values[i]))

    def formula(k: int, which: str, table: str, field: str = "time") -> Node:
        family, slots, _ = structure.components[k]
        inputs = [
            _setting(f"fixed {k} {j}", family._ranges[j] is not Range.REAL)
            if s is None
            else values[s]
            for j, s in enumerate(slots)
        ]
        return family._formula(which, _column(table, field), *inputs)

    rates = {i: [_setting(f"rate {i}")] for i in structure.collapsed}
    for k, (family, slots, kinds) in enumerate(structure.components):
        for kind in kinds:
            table = f"{kind} {k}"
            term = formula(k, "log_hazard" if kind == "failures" else "cumulative_hazard", table)
            if kind == "between":
                term = term - formula(k, "cumulative_hazard", table, "lower")
            if kind in ("left", "between"):
                term = apply("log1mexp", -term)
            summed = total(_column(table, "weight"), term)
            multiplier = None if family._multiplier is None else slots[family._multiplier]
            if kind == "exposure" and multiplier in rates:
                rates[multiplier].append(summed)
            else:
                terms.append(-summed if kind == "exposure" else summed)
    for m, mask in enumerate(structure.masks):
        hazards = [formula(k, "log_hazard", f"masked {m}") for k in mask]
        terms.append(total(_column(f"masked {m}", "weight"), _log_sum_exp(hazards)))
    if not structure.components:
        (u,), (p,) = unknowns, values
        log_kept = apply("log1p", -p) if structure.natural else -apply("softplus", u)
        terms += [_setting("removed") * apply("log", p), _setting("kept") * log_kept]
    summed_rates = [add_all(parts) for parts in rates.values()]
    for i, rate in zip(rates, summed_rates, strict=True):
        terms.append(-_setting(f"shape {i}") * apply("log", rate))
    return unknowns, add_all(terms), summed_rates


@functools.lru_cache(maxsize=512)
def kernel(structure: Structure, order: int) -> Kernel:
    unknowns, value, rates = formula_of(structure)
    found: dict[tuple[int, ...], Node] = {(): value}
    for depth in range(1, order + 1):
        for entry, i in itertools.product(list(found), range(len(unknowns))):
            wanted = len(entry) == depth - 1 and i >= max(entry, default=0)
            if wanted and (node := derivative(found[entry], unknowns[i])) is not ZERO:
                found[(*entry, i)] = node
    outputs = [*found.values(), *(rates if order == 0 else [])]
    known = [node for node in in_order(outputs) if node.op == "symbol" and not node.unknowns]
    names = tuple(node.value[0] for node in known)
    return Kernel(names, *staged(known, unknowns, outputs), tuple(found)[1:])

"""The compiled loops that find the shortest interval of weighted draws.

Sorting numbers is several times quicker than sorting their indices. So each draw becomes an integer
key in the same order, whose lowest bits are replaced by its index.
"""

import numpy as np

from lifetest._arguments import Array
from lifetest._jit import compiled

_ROUNDING = 1e-12  # in a sum of weights
_ALL_BUT_THE_SIGN = np.int64(2**63 - 1)


@compiled
def write_keys(bits: Array, index_mask: int, keys: Array) -> None:
    """`bits` are the draws, seen as integers. Negative ones run backwards, so they are turned."""
    for i in range(len(bits)):
        in_order = bits[i] ^ ((bits[i] >> 63) & _ALL_BUT_THE_SIGN)
        keys[i] = (in_order & ~index_mask) | i


@compiled
def shortest(
    keys: Array, index_mask: int, values: Array, weights: Array, level: float
) -> tuple[float, float]:
    """The ends, as `summaries.hpd` gives them, from sorted keys of finite draws."""
    best, ends = np.inf, (np.nan, np.nan)
    wanted, held, last = level * weights.sum() - _ROUNDING, 0.0, -1
    for first in range(len(keys)):
        while (held < wanted or last < first) and last < len(keys) - 1:
            last += 1
            held += weights[keys[last] & index_mask]
        if held < wanted:
            break
        lower, upper = values[keys[first] & index_mask], values[keys[last] & index_mask]
        if upper - lower < best:
            best, ends = upper - lower, (lower, upper)
        held -= weights[keys[first] & index_mask]
    return ends

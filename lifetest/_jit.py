"""Numba, for the loops of a study's batches that NumPy cannot run as whole arrays.

Compiling takes seconds the first time on a machine. A study repays that and a single fit would not,
so only batches use these loops, and nothing imports this module before a batch needs it.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])


def compiled(function: Function) -> Function:
    """The function in machine code, which is kept on disk if there is anywhere to keep it.

    Numba notices a change to the function's own file alone. So compiled functions that call one
    another must share a file, with the constants that they read.
    """
    try:
        return cast(Function, numba.njit(function, cache=True, error_model="numpy"))
    except RuntimeError:  # no directory can be written to
        return cast(Function, numba.njit(function, error_model="numpy"))

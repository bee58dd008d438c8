"""The ranges a parameter can have, and their maps to and from the whole real line."""

import enum
import math
from typing import Any

import numpy as np
from scipy import special

from lifetest.errors import DataError


class Range(enum.Enum):
    """Optimisers and samplers work on the free scale: the log, the logit or the value itself."""

    POSITIVE = (0.0, math.inf)
    UNIT = (0.0, 1.0)
    REAL = (-math.inf, math.inf)

    @classmethod
    def of(cls, given: Any, parameter: str) -> "Range":
        for candidate in cls:
            if given == candidate.name.lower() or (
                isinstance(given, tuple | list) and tuple(given) == candidate.value
            ):
                return candidate
        raise DataError(
            f"The range of {parameter!r} must be 'positive', 'unit' or 'real', or their bounds "
            f"(0, inf), (0, 1) or (-inf, inf), not {given!r}. For other bounds, shift or stretch "
            "the parameter inside the formula, as in 1 + x."
        )

    @property
    def words(self) -> str:
        return {"POSITIVE": "greater than 0", "UNIT": "between 0 and 1"}.get(self.name, "finite")

    def contains(self, x: Any) -> Any:
        return (x > self.value[0]) & (x < self.value[1])

    def natural(self, free: Any) -> Any:
        if self is Range.REAL:
            return free
        return np.exp(free) if self is Range.POSITIVE else special.expit(free)

    def free(self, x: Any) -> Any:
        if self is Range.REAL:
            return x
        return np.log(x) if self is Range.POSITIVE else special.logit(x)

    def log_natural(self, free: Any) -> Any:
        """The log of the natural value, which stays finite where that value underflows."""
        if self is Range.REAL:
            return np.log(free)
        return free if self is Range.POSITIVE else special.log_expit(free)

    def log_slope(self, free: Any) -> Any:
        """The log of d(natural) / d(free)."""
        if self is Range.UNIT:
            return special.log_expit(free) + special.log_expit(-free)
        return free if self is Range.POSITIVE else np.zeros_like(free)

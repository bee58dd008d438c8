"""A PyMC distribution in the role of a prior, for methods that run in NumPy."""

import functools
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.exceptions import IncorrectArgumentsError
from pymc.util import check_dist_not_registered

from lifetest._arguments import Array
from lifetest.errors import DataError
from lifetest.families.ranges import Range
from lifetest.priors import Prior


class PymcPrior(Prior):
    """Any part of the distribution outside the parameter's range is cut off."""

    def __init__(self, distribution: Any, bounds: Range, label: str) -> None:
        try:
            check_dist_not_registered(distribution)
            value = pt.vector("value", dtype="float64")
            self._graph = value, pm.logp(distribution, value)
        except (ValueError, TypeError, NotImplementedError, IncorrectArgumentsError):
            usable = False
        else:
            usable = distribution.ndim == 0 and distribution.dtype.startswith("float")
        if not usable:
            raise DataError(
                f"The PyMC distribution for {label} must be one continuous scalar made with "
                ".dist(), such as pm.HalfNormal.dist(1)."
            )
        self.distribution = distribution
        self._range = bounds  # type: ignore[misc]
        self._name = getattr(distribution.owner.op, "_print_name", ("distribution",))[0]

    @property
    def proper(self) -> bool:
        return self._name not in ("Flat", "HalfFlat")

    @functools.cached_property
    def _logp(self) -> Any:
        return pm.compile([self._graph[0]], self._graph[1])

    def _terms(self) -> dict[str, float]:
        return {}

    def _log_constant(self) -> float:
        return 0.0

    @functools.cached_property
    def _log_mass(self) -> float:
        """The log of the probability inside the range."""
        try:
            ends = pm.logcdf(self.distribution, np.array(self._range.value).clip(-1e300, 1e300))
        except NotImplementedError:
            return 0.0
        low, high = np.exp(ends.eval(mode="FAST_COMPILE"))
        mass = np.nan_to_num(high, nan=1.0) - np.nan_to_num(low)
        if mass <= 0:
            raise DataError(f"{self} gives no probability to values {self._range.words}.")
        return float(np.log(mass))

    def _log_density_free(self, u: Any) -> Array:
        x = np.asarray(self._range.natural(u), dtype=float)
        density = self._logp(x.ravel()).reshape(x.shape) + self._range.log_slope(u)
        return density - self._log_mass if self.proper else density

    def _draw_free(self, rng: np.random.Generator, size: Any) -> Array:
        draws = pm.draw(change_dist_size(self.distribution, size), random_seed=rng)
        with np.errstate(all="ignore"):
            return self._range.free(draws)

    def __repr__(self) -> str:
        op, node = self.distribution.owner.op, self.distribution.owner
        try:
            values = [f"{float(p.eval(mode='FAST_COMPILE')):.4g}" for p in op.dist_params(node)]
        except (AttributeError, TypeError, ValueError):
            values = ["..."]
        return f"PyMC {self._name}({', '.join(values)})"

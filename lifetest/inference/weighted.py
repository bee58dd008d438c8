"""A posterior held as draws with importance weights."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from lifetest import _compat
from lifetest._arguments import Array
from lifetest.errors import EstimationError
from lifetest.inference.draws import Draws
from lifetest.inference.problem import Problem
from lifetest.inference.summaries import resample
from lifetest.samplers.proposals import effective_size, normalised

_LEAST_EFFECTIVE_SIZE = 100
# A draw with half the tail of a 95% interval can put its end anywhere, if it stands out too.
_MOST_WEIGHT, _OUTLYING = 0.0125, 20  # the second is a multiple of the mean weight
_MOST_PARETO_K = 0.7  # Vehtari, Simpson, Gelman, Yao and Gabry (2024)
_EQUAL_WEIGHTS = 1e-9  # log weights within this range differ by rounding alone


def fault_of(weights: Array, pareto_k: Callable[[], float]) -> str:
    """Says so if a few draws hold too much of the weight, which sums to 1."""
    count, size, heaviest = len(weights), effective_size(weights), weights.max()
    has_outlier = heaviest > max(_MOST_WEIGHT, _OUTLYING / count)
    # Weights that are nearly all alike can still show a steep tail, which then does no harm.
    is_uneven = size <= count / 2
    if size < _LEAST_EFFECTIVE_SIZE or has_outlier or (is_uneven and pareto_k() > _MOST_PARETO_K):
        outlier = f", and one has {heaviest:.1%} of the weight" * bool(has_outlier)
        return (
            f"The importance weights have collapsed: {count:,} draws are worth {size:.3g}{outlier}"
        )
    return ""


class WeightedDraws(Draws):
    """One chain of draws, given by parameter and draw, with the log of each one's weight."""

    weights: Array
    effective_size: float

    def __init__(self, problem: Problem, method: str, values: Array, log_weights: Array) -> None:
        if not np.isfinite(log_weights).any():
            raise EstimationError(
                "Every importance weight is 0: the proposal misses the posterior. Use "
                "proposal='tuned', or model.integrate()."
            )
        super().__init__(problem, method, values[:, None])
        self.log_weights, self.weights = log_weights, normalised(log_weights)
        self.effective_size = effective_size(self.weights)
        if problem.has_proper_priors:
            self.log_evidence = float(special.logsumexp(log_weights) - np.log(len(log_weights)))

    @functools.cached_property
    def pareto_k(self) -> float | None:
        # Equal weights, from a proposal that is the posterior, have no tail to fit.
        if np.ptp(self.log_weights) > _EQUAL_WEIGHTS:
            return _compat.pareto_k(self.log_weights)
        return None

    def check_weights(self) -> None:
        """Warns if a few draws hold most of the weight."""
        if fault := fault_of(self.weights, lambda: self.pareto_k or 0.0):
            self.note(
                f"{fault} (Pareto k = {self.pareto_k or 0.0:.2f}). Do not use this result. Use "
                "proposal='tuned' with thousands of draws, model.integrate() or model.sample()."
            )

    def places_for_arviz(self) -> Array:
        # Repeats stay side by side, so that ArviZ's effective sample size is not flattered.
        return resample(self.weights, self.count, np.random.default_rng(0))[None]

    @functools.cached_property
    def diagnostics(self) -> pd.DataFrame:
        """The Monte Carlo error of each self-normalised mean (Geweke, 1989)."""
        with np.errstate(all="ignore"):
            values = np.where(self.weights > 0, self.flat, 0.0)
            deviations = values - values @ self.weights[:, None]
            errors = np.linalg.norm(self.weights * deviations, axis=1)
        return pd.DataFrame({"mcse_mean": errors}, pd.Index(self.names, name="parameter"))

    def headline(self) -> str:
        shape = "" if self.pareto_k is None else f", Pareto k {self.pareto_k:.2f}"
        return (
            f"Posterior ({self.method}): {self.count:,} draws worth "
            f"{self.effective_size:,.0f}{shape}"
        )

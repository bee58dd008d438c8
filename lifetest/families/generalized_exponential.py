"""Generalised exponential: the distribution function is (1 - exp(-lam t))^alpha."""

from typing import Any

import numpy as np

from lifetest.families.family import Family, built_in
from lifetest.families.hints import Hints
from lifetest.families.stable import log1mexp

# Beyond this, -log(1 - exp(-x)) equals exp(-x) to rounding error.
_FAR = 40.0


def _log_minus_log_cdf(x: Any) -> Any:
    return np.where(x < _FAR, np.log(-log1mexp(-np.minimum(x, _FAR))), -x)


def _cumulative_hazard_from(y: Any) -> Any:
    """H, from y = log(-log F). It is the inverse of the function above."""
    return np.where(y > -_FAR, -log1mexp(-np.exp(np.maximum(y, -_FAR))), -y)


def _cumulative_hazard(t: Any, alpha: Any, lam: Any) -> Any:
    return _cumulative_hazard_from(np.log(alpha) + _log_minus_log_cdf(lam * t))


def _log_hazard(t: Any, alpha: Any, lam: Any) -> Any:
    # Far out the hazard is lam to rounding error, and the terms below would only cancel.
    x = np.minimum(lam * t, _FAR + np.maximum(np.log(alpha), 0))
    log_base = log1mexp(-x)
    return np.log(alpha * lam) - x + (alpha - 1) * log_base - log1mexp(alpha * log_base)


GENERALIZED_EXPONENTIAL = built_in(
    Family(
        "generalized-exponential",
        {"alpha": "positive", "lam": "positive"},
        cumulative_hazard=_cumulative_hazard,
        log_hazard=_log_hazard,
        inverse=lambda e, alpha, lam: (
            _cumulative_hazard_from(_log_minus_log_cdf(e) - np.log(alpha)) / lam
        ),
    ),
    Hints(__doc__, starts=lambda totals: [(1.0, 1 / totals.life)]),
)

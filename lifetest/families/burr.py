"""Burr XII: H = alpha log(1 + (t / scale)^k)."""

import numpy as np

from lifetest.families.family import Family, built_in
from lifetest.families.hints import Hints, Limit
from lifetest.families.stable import log_expm1, softplus

BURR_XII = built_in(
    Family(
        "burr-xii",
        {"alpha": "positive", "k": "positive", "scale": "positive"},
        cumulative_hazard=lambda t, alpha, k, scale: alpha * softplus(k * np.log(t / scale)),
        log_hazard=lambda t, alpha, k, scale: (
            np.log(alpha * k / t) - softplus(-k * np.log(t / scale))
        ),
        inverse=lambda e, alpha, k, scale: scale * np.exp(log_expm1(e / alpha) / k),
    ),
    Hints(
        __doc__,
        starts=lambda totals: [
            (1.0, k, share * totals.exposure / totals.units)
            for k, share in ((1.5, 1.0), (1.0, 10.0), (3.0, 0.3))
        ],
        limit=Limit(
            "scale",
            np.inf,
            "weibull",
            lambda alpha, k, scale: {"k": k, "scale": scale * alpha ** (-1 / k)},
        ),
    ),
)

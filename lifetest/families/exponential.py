"""Exponential: H = lam t."""

from lifetest.families.family import Family, built_in
from lifetest.families.hints import Hints

EXPONENTIAL = built_in(
    Family(
        "exponential",
        {"lam": "positive"},
        cumulative_hazard=lambda t, lam: lam * t,
        inverse=lambda e, lam: e / lam,
    ),
    Hints(__doc__, starts=lambda totals: [(1 / totals.life,)]),
)

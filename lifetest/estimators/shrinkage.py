"""Preliminary-test shrinkage towards a prior guess."""

from typing import Any

import numpy as np
from scipy import special

from lifetest._arguments import Array, number, probability
from lifetest.errors import DataError
from lifetest.likelihoods.layout import Layout


class Shrinkage:
    def __init__(self, layout: Layout, guess: Any, weight: float, test_level: float) -> None:
        self.weight = number(weight, "weight", least=0, most=1)
        self.test_level = probability(test_level, "test_level")
        given = layout.spread(guess, "guess")
        self.rows = sorted(given)
        self.guess = np.array([[number(given[i], "A guess")] for i in self.rows]).reshape(-1, 1)
        for i in self.rows:
            if not layout.ranges[i].contains(given[i]):
                raise DataError(
                    f"The guess for {layout.names[i]} must be {layout.ranges[i].words}."
                )

    def p_values(self, mle: Array, errors: Array) -> Array:
        """Of Wald's test of each guess, by guessed parameter and sample."""
        return 2 * special.ndtr(-np.abs(mle[self.rows] - self.guess) / errors[self.rows])

    def apply(self, estimates: Array, p_values: Array) -> Array:
        """Where there is no test, as at a boundary, the estimate stays as it is."""
        own = estimates[self.rows]
        with np.errstate(invalid="ignore"):
            shrunk = self.weight * self.guess + (1 - self.weight) * own
        return np.where(p_values > self.test_level, shrunk, own)

"""A quick stand-in for a smooth log posterior of one unknown, true to nine decimal places.

It is a polynomial on each of some short spans around the mode. A span is used only if its
polynomial agrees with the formula where it was not fitted. Anywhere else the formula is evaluated.
"""

import numpy as np

from lifetest._arguments import Array
from lifetest.likelihoods.objective import Objective

_REACH, _SPANS, _DEGREE = 8.0, 40, 6  # the reach is in standard deviations
_MOST_ERROR = 1e-9  # in the log density, and relative in a multiplier's rate
# Places within a span, from 0 to 1: Chebyshev's nodes, and those where their error is greatest.
_FITTED = (1 - np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1))) / 2
_CHECKED = np.array([0.0, (1 - np.cos(np.pi * 3 / (_DEGREE + 1))) / 2, 1.0])
_TO_COEFFICIENTS = np.linalg.inv(np.vander(_FITTED))


class Tabulated:
    """Its methods are those of the objective, for its first sample."""

    def __init__(self, objective: Objective, mode: float, deviation: float) -> None:
        self._objective = objective
        self._first, self._width = mode - _REACH * deviation, 2 * _REACH * deviation / _SPANS
        places = np.concatenate([_FITTED, _CHECKED])[:, None] + np.arange(_SPANS)
        value, rates = objective.value_and_rates(self._first + self._width * places.reshape(1, -1))
        outputs = np.vstack([value, rates]).reshape(-1, *places.shape)
        fitted, checked = outputs[:, : _DEGREE + 1], outputs[:, _DEGREE + 1 :]
        with np.errstate(all="ignore"):
            # By output, power (the highest first) and span. Differences lose fewer digits.
            self._coefficients = _TO_COEFFICIENTS @ (fitted - fitted[:, :1])
            self._coefficients[:, -1] += fitted[:, 0]
            errors = np.abs(np.vander(_CHECKED, _DEGREE + 1) @ self._coefficients - checked)
            errors[1:] /= np.abs(checked[1:])
        is_wrong = ~(errors < _MOST_ERROR).all(axis=(0, 1))
        self._coefficients[..., is_wrong] = np.nan

    def _evaluate(self, points: Array, outputs: slice) -> Array:
        with np.errstate(all="ignore"):
            place = (points[0] - self._first) / self._width
            is_inside = (place >= 0) & (place < _SPANS)
            span = np.where(is_inside, place, 0).astype(int)
            place -= span
            found = self._coefficients[outputs, 0].take(span, axis=1)
            for power in range(1, _DEGREE + 1):
                found *= place
                found += self._coefficients[outputs, power].take(span, axis=1)
        rest = np.flatnonzero(~is_inside | np.isnan(found[0]))
        if rest.size:
            found[:, rest] = np.vstack(self._objective.value_and_rates(points[:, rest]))[outputs]
        return found

    def value(self, points: Array) -> Array:
        return self._evaluate(points, slice(1))[0]

    def value_and_rates(self, points: Array) -> tuple[Array, Array]:
        found = self._evaluate(points, slice(None))
        return found[0], found[1:]

    def rates(self, points: Array) -> Array:
        return self._evaluate(points, slice(1, None))

"""Profile likelihood intervals."""

import numpy as np
from scipy import special

from lifetest._arguments import Array
from lifetest.errors import EstimationError
from lifetest.likelihoods.likelihood import Likelihood
from lifetest.likelihoods.newton import Outcome, maximize_holding
from lifetest.likelihoods.objective import Objective


def profile_intervals(likelihood: Likelihood, free: Array, errors: Array, level: float) -> Array:
    """The free ends of a block's intervals; infinite where the profile never falls enough."""
    objective = Objective(likelihood.condensed, collapse=False)
    floor = objective.value(free[:, None])[0] - special.ndtri((1 + level) / 2) ** 2 / 2
    steps = np.nan_to_num(errors, nan=1.0).clip(1e-9, None)
    return np.array(
        [
            [_end(objective, free, i, sign * steps[i], floor) for sign in (-1, 1)]
            for i in range(len(free))
        ]
    )


def _end(objective: Objective, peak: Array, i: int, step: float, floor: float) -> float:
    from scipy.optimize import brentq

    parameter = objective.likelihood.parameters[i]
    fresh = objective.starts[:, 0, :4]
    inside, trend = peak, np.zeros(len(peak))

    def height(u: float) -> tuple[float, Array, bool]:
        # The family's own starts rescue a parameter that was left far out on a plateau.
        starts = np.column_stack([inside + trend * (u - inside[i]), inside, fresh])
        starts[i] = u
        samples = np.zeros(starts.shape[1], dtype=int)
        summit = maximize_holding(objective, i, starts, samples, 1e-10, iterations=150)
        values = objective.value(summit.point)
        best = int(values.argmax())
        settled = summit.outcome[values >= values[best] - 1e-6] != Outcome.LOST
        return max(values[best] - floor, -1e6), summit.point[:, best], bool(settled.any())

    bounded = np.isfinite(parameter.range.value[0])
    longest = 2.0 if bounded else np.inf
    step = np.sign(step) * min(abs(step), longest)
    for _ in range(150):
        u = inside[i] + step
        if bounded and abs(u) > 700:
            break
        above, point, settled = height(u)
        if above >= 0:
            trend, inside = (point - inside) / step, point
            step = np.sign(step) * min(1.5 * abs(step), max(longest, abs(u - peak[i]) / 20))
        elif settled:
            return float(brentq(lambda v: height(v)[0], inside[i], u, xtol=1e-9 * abs(step)))
        elif abs(inside[i] - peak[i]) > 25:
            break
        elif abs(step := step / 4) < 1e-6:
            raise EstimationError(
                f"The profile likelihood of {parameter.label} could not be followed to the end of "
                "its interval. Use a bootstrap interval or the posterior."
            )
    return float(np.sign(step) * np.inf)

"""Tierney and Kadane's approximation as a method of a study."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lifetest.estimators.tierney_kadane import Laplace, LaplaceOfFunction
from lifetest.losses import estimate_from
from lifetest.models.model import Model
from lifetest.samplers.target import Target
from lifetest.studies.batches import Batch, Outcome, State
from lifetest.studies.methods.approximation import Approximate, Approximation
from lifetest.studies.methods.base import Estimator
from lifetest.studies.methods.bayesian import BayesianMethod, checked_losses, infinite_moments

_NO_MODE = "The posterior has no interior mode to expand around."
_NO_ESTIMATE = "A loss has no finite Bayes estimate, or its integrand has no mode."
_CUT_OFF = "The approximation ignores a prior's bound that cuts off the posterior."
_SEVERAL_MODES = "The posterior has several modes, and the approximation sees only one."


@dataclass(frozen=True)
class TierneyKadane(BayesianMethod):
    """Tierney and Kadane's approximation to Bayes estimates, as a method of an `lt.Study`.

    It expands around the posterior's mode, as `Model.tierney_kadane` does, and fails where that
    is at an edge. It gives no intervals.

    Parameters
    ----------
    priors : dict, optional
        Priors by parameter, as in `lt.Model`. If they cover every parameter, whole batches are
        fitted at once.
    losses : Loss or list of Loss, optional
        There is an estimate under each. The default is squared error: the posterior mean.

    References
    ----------
    Tierney and Kadane (1986). Accurate approximations for posterior moments and marginal
    densities. JASA 81, 82-86.

    Examples
    --------
    >>> priors = {"lam": lt.priors.Gamma(1, 1)}
    >>> methods = {"laplace": lt.methods.TierneyKadane(priors), "exact": lt.methods.Bayes(priors)}
    >>> study = lt.Study("exponential", {"lam": 1}, {"test": lt.plans.TypeII(30, 20)}, methods)
    >>> study.run(500, random_seed=1).summary()[["method", "bias", "mse"]].round(2)
        method  bias   mse
    0  laplace  0.05  0.05
    1    exact  0.05  0.05
    """

    def _estimator(self) -> Estimator:
        return RatioOfLaplaces(self.priors, checked_losses(self.losses))


class RatioOfLaplaces(Approximation):
    """The work behind `TierneyKadane`."""

    def of_model(self, model: Model) -> Approximate:
        return model.tierney_kadane

    def fill_together(self, outcome: Outcome, batch: Batch, targets: list[Target]) -> None:
        blocks = [Laplace(target) for target in targets]
        for block in blocks:
            rows = list(block.target.likelihood.block.parameters)
            outcome.mark(rows, np.isnan(block.log_integral), State.FAILED, _NO_MODE)
            outcome.estimates[:, rows] = [block.estimate(loss) for loss in self.losses]
            _mark_doubts(outcome, rows, block)
        for estimates, loss in zip(outcome.estimates, self.losses, strict=True):
            infinite = infinite_moments(batch, targets, loss)  # which no expansion can see
            estimates[: len(batch.names)][infinite] = estimate_from(loss, np.array(np.inf))
        for row, (name, function) in enumerate(batch.estimands.items(), len(batch.names)):
            laplace = LaplaceOfFunction(batch.layout, blocks, {name: function})
            outcome.estimates[:, row] = [laplace.estimate(loss) for loss in self.losses]
            for block in laplace.blocks:
                _mark_doubts(outcome, [row], block)
        missing = ~np.asarray(np.isfinite(outcome.estimates).all(axis=0))
        outcome.mark(slice(None), missing, State.WARNED, _NO_ESTIMATE)


def _mark_doubts(outcome: Outcome, rows: list[int], block: Laplace) -> None:
    outcome.mark(rows, block.is_cut_off, State.WARNED, _CUT_OFF)
    for piece in block.target.pieces[1:]:
        outcome.mark(rows, piece.peaked, State.WARNED, _SEVERAL_MODES)

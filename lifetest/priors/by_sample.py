"""A prior for each sample of a batch, as defaults are, since they depend on the data."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from lifetest._arguments import Array
from lifetest._surface import core_of
from lifetest.priors.densities import ClosedForm
from lifetest.priors.prior import Prior


class BySample(Prior):
    """Priors of one `form_of`, whose terms and constant are arrays by sample. It serves in a
    formula, and for nothing else: anything more is asked of `each`."""

    def __init__(self, each: Sequence[Prior]) -> None:
        self.each, densities = list(each), [core_of(prior) for prior in each]
        first = densities[0]
        terms = {name: np.array([own.terms[name] for own in densities]) for name in first.terms}
        constants = np.array([own.log_constant for own in densities])
        self._core = ClosedForm(first.range, terms, constants, _no_draws, first.proper)  # type: ignore[arg-type]


def _no_draws(*_: object) -> NoReturn:
    raise TypeError("Each sample has a prior of its own.")


def form_of(prior: Prior) -> tuple[object, ...]:
    """What priors with a closed form must share to be stacked."""
    density = core_of(prior)
    return type(prior), density.range, density.proper, tuple(density.terms)


def stacked(each: Sequence[Prior]) -> Prior:
    """The prior of a batch, from those of its samples."""
    return each[0] if all(prior == each[0] for prior in each) else BySample(each)


def each_of(prior: Prior) -> list[Prior]:
    """Each sample's prior, or the one that they share."""
    return prior.each if isinstance(prior, BySample) else [prior]


def of_samples(priors: Sequence[Prior], samples: Array) -> list[Prior]:
    """The priors of some samples of the batch."""
    return [
        stacked([prior.each[i] for i in samples]) if isinstance(prior, BySample) else prior
        for prior in priors
    ]

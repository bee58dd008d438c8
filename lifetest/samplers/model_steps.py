"""Step methods for an lt.Model's own PyMC model. They run in NumPy, so nothing is compiled."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from lifetest._arguments import Array
from lifetest.priors import Prior
from lifetest.samplers.chains import Chain, Stretch
from lifetest.samplers.proposals import Independent
from lifetest.samplers.schemes import chain_for
from lifetest.samplers.stepping import STRETCH, StretchStep
from lifetest.samplers.steps import ImportanceResampling, MetropolisHastings
from lifetest.samplers.target import Target
from lifetest.samplers.whitening import Whitening


class Gibbs(StretchStep):
    """Exact draws of conjugate parameters. A multiplier is held as log(x * rate), whose
    conditional distribution is the same wherever the other parameters are."""

    name = "gibbs"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {}

    def __init__(
        self, vars: Sequence[Any], shapes: Sequence[Any], conditionals: Sequence[Prior], **_: Any
    ) -> None:
        self._conditionals = Independent(conditionals)
        self._setup(vars, shapes, None)

    def _advance(self, start: Array, point: Mapping[str, Array]) -> Stretch:
        return Stretch(self._conditionals.draw(self.rng, STRETCH), *np.ones((2, STRETCH)))


class _BlockChains(StretchStep):
    """A chain for each block, with its multipliers integrated out. `places` says where each
    block's unknowns are among the step's flattened values."""

    _method: ClassVar[str]

    def __init__(
        self,
        vars: Sequence[Any],
        shapes: Sequence[Any],
        targets: Sequence[Target],
        places: Sequence[list[int]],
        white: Whitening,
        proposal: str,
        **_: Any,
    ) -> None:
        # Fitting here, from a fixed seed, lets all chains share the work.
        rng = np.random.default_rng(0)
        self._chains: list[Chain] = [
            chain_for(target, self._method, proposal, rng) for target in targets
        ]
        self._places, self._white = places, white
        self._setup(vars, shapes, None)

    def _advance(self, start: Array, point: Mapping[str, Array]) -> Stretch:
        points, runs = np.empty((len(start), STRETCH)), []
        start = self._white.backward(start[:, None])[:, 0]
        for chain, place in zip(self._chains, self._places, strict=True):
            runs.append(chain.run(start[place], STRETCH, self.rng))
            points[place] = runs[-1].points
        return min(runs, key=lambda run: run.acceptance.mean())._replace(
            points=self._white.forward(points)
        )


class ModelMetropolisHastings(_BlockChains, MetropolisHastings):
    pass


class ModelImportanceResampling(_BlockChains, ImportanceResampling):
    pass

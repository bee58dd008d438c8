"""Binomial removal counts as an observed variable of a PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete
from pytensor.tensor.random.op import RandomVariable

from lifetest._arguments import Array
from lifetest.data.lifedata import LifeData
from lifetest.data.plans import BinomialRemovals
from lifetest.errors import DataError
from lifetest.symbolic.tensors import as_double


class _RemovalsRV(RandomVariable):
    name = "lifetest_removals"
    signature = "(),(m)->(m)"  # the probability, and any scheme with the right totals
    dtype = "int64"
    _print_name = ("RandomRemovals", r"\operatorname{RandomRemovals}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, p: Array, scheme: Array, size: Any) -> Array:
        batch, m = np.shape(p) if size is None else tuple(size), scheme.shape[-1]
        n = m + int(scheme.reshape(-1, m)[0].sum())
        draws = [
            BinomialRemovals(n, m, float(q))._scheme(1, rng) for q in np.broadcast_to(p, batch).flat
        ]
        return np.reshape(draws, (*batch, m))


class _Removals(Discrete):
    rv_op = _RemovalsRV()

    @classmethod
    def dist(cls, p: Any, scheme: Array, **kwargs: Any) -> Any:
        return super().dist([p, pt.as_tensor(scheme)], **kwargs)

    def logp(value: Any, p: Any, scheme: Any) -> Any:
        spare = scheme.sum() - pt.cumsum(value) + value
        return pm.logp(pm.Binomial.dist(spare[:-1], p), value[:-1]).sum()


def RandomRemovals(name: str, p: Any, *, data: LifeData) -> Any:
    """Add a progressive sample's removal counts, in order of time, as an observed variable.

    At each failure but the last, every unit that the test can spare is removed with probability
    `p`. Pass the result to `lt.LifeTest(..., removals=)`, so that a replay draws new removals.
    """
    if not isinstance(data, LifeData) or data._design != "progressive" or data.groups:
        raise DataError("Random removals need a progressive sample without groups.")
    if (p := as_double(p)).ndim:
        raise DataError("p must be a scalar: one removal probability for the whole test.")
    scheme = data._records.removed[np.argsort(data.times, kind="stable")].astype(int)
    model = pm.modelcontext(None)
    dim = model.name_for(f"{name}_stage")
    model.add_coord(dim, np.arange(1, len(scheme) + 1))
    return _Removals(name, p, scheme, observed=scheme, dims=dim)

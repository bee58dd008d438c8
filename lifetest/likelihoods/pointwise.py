"""The log-likelihood of single units."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from lifetest._arguments import Array
from lifetest.data.records import Labels, Records
from lifetest.families.lifetime import Lifetime
from lifetest.symbolic.functions import log1mexp


def unit_loglik(rows: Records, labels: Labels, lifetimes: Sequence[Lifetime]) -> Array:
    """For one unit of each row of a split sample. Parameters broadcast against the rows."""
    sets = [*((cause,) for cause in range(labels.n_causes)), *labels.masks]
    parts, order = [], []
    for g, lifetime in enumerate(lifetimes):
        index = np.arange(len(rows.time)) if rows.group is None else np.flatnonzero(rows.group == g)
        own = rows.take(index)
        lower = own.time if own.lower is None else own.lower
        with np.errstate(all="ignore"):
            reached, hazards = lifetime.cumulative_hazard(lower), lifetime.log_hazards(own.time)
            strike = hazards[0]
            for code, causes in enumerate(sets[1:], start=1):
                summed = special.logsumexp(hazards[list(causes)], axis=0)
                strike = np.where(own.cause == code, summed, strike)
            if own.lower is not None:
                within = log1mexp(reached - lifetime.cumulative_hazard(own.time))
                strike = np.where(lower < own.time, within, strike)
            part = np.where(own.failed > 0, strike, 0.0) - reached
            parts.append(
                part if own.entry is None else part + lifetime.cumulative_hazard(own.entry)
            )
        order.append(index)
    leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    joined = np.concatenate([np.broadcast_to(p, (*leading, p.shape[-1])) for p in parts], axis=-1)
    return joined[..., np.argsort(np.concatenate(order))]

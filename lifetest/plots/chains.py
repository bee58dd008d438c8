"""Diagnostics of Markov chains, drawn by ArviZ."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lifetest._arguments import choice
from lifetest.errors import DataError
from lifetest.models.integrated import IntegratedPosterior
from lifetest.models.posterior import Posterior
from lifetest.plots import arviz_axes, style
from lifetest.plots.subjects import require_posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_DRAWS = 20


def trace(posterior: Posterior, *, parameter: str | None = None, ax: Axes | None = None) -> Axes:
    """Each chain's draws of one parameter, by default the first, with any divergences."""
    return _draw("trace", posterior, parameter, ax)


def rank(posterior: Posterior, *, parameter: str | None = None, ax: Axes | None = None) -> Axes:
    """Each chain's ranks among all the draws, which are uniform if the chains agree."""
    return _draw("rank", posterior, parameter, ax)


def autocorrelation(
    posterior: Posterior, *, parameter: str | None = None, ax: Axes | None = None
) -> Axes:
    """The correlation between draws of one parameter against the lag between them."""
    return _draw("autocorrelation", posterior, parameter, ax)


def _draw(kind: str, posterior: Posterior, parameter: str | None, ax: Axes | None) -> Axes:
    require_posterior(posterior)
    if posterior.weights is not None or isinstance(posterior, IntegratedPosterior):
        raise DataError(
            f"This posterior ({posterior.method}) has no chains. Use model.sample(), or for "
            "weighted draws the 'weights' plot."
        )
    names = posterior._names
    name = names[0] if parameter is None else choice(parameter, names, "parameter")
    draws = posterior._values[names.index(name)]
    if not np.isfinite(draws).all():
        raise DataError(f"Some draws of {name} are infinite, so they cannot be plotted.")
    if draws.shape[1] < _LEAST_DRAWS:
        raise DataError(f"This plot needs at least {_LEAST_DRAWS} draws in each chain.")
    if kind == "rank" and len(draws) < 2:
        raise DataError("A rank plot compares chains, and there is only one.")
    if kind == "autocorrelation" and not np.ptp(draws, axis=1).all():
        raise DataError(f"A chain of {name} never moves, so it has no autocorrelation.")
    ax = style.axes(ax)
    x, y = arviz_axes.draw(kind, draws, posterior._statistics.get("diverging"), ax)
    ax.set_title("" if kind == "trace" else style.plain(name), fontsize="medium")
    ax.set_xlabel(x, fontsize="medium")
    ax.set_ylabel(y or style.plain(name), fontsize="medium")
    ax.tick_params(labelsize="medium")
    return ax

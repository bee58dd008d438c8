"""Makes either generation of ArviZ draw one parameter's chains on given axes."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from lifetest import _compat
from lifetest._arguments import Array
from lifetest.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LAG = 50
_LABELS = {"trace": ("Draw", ""), "autocorrelation": ("Lag", "Autocorrelation")}


def draw(kind: str, draws: Array, diverging: Array | None, ax: Axes) -> tuple[str, str]:
    """Returns the labels of the two axes, since the rank plots differ in what they show."""
    import xarray

    # A neutral name keeps the user's labels away from ArviZ's own text handling.
    dims = ("chain", "draw")
    coords = {dim: np.arange(size) for dim, size in zip(dims, draws.shape, strict=True)}
    groups = {"posterior": xarray.Dataset({"x": (dims, draws)}, coords)}
    if diverging is not None:
        groups["sample_stats"] = xarray.Dataset({"diverging": (dims, diverging > 0)}, coords)
    idata, lag = _compat.inference_data(groups), min(_MOST_LAG, draws.shape[1] // 2)
    looks = [style.line(i) for i in range(len(draws))]
    colors, dashes = ([look[name] for look in looks] for name in ("color", "linestyle"))
    with warnings.catch_warnings():
        # About ArviZ's own use of xarray and Matplotlib, which our caller can do nothing about.
        warnings.simplefilter("ignore", FutureWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        (_legacy if _compat._legacy() else _current)(kind, idata, lag, colors, dashes, ax)
    if _compat._legacy():
        return _LABELS.get(kind, ("Rank among all chains", "Chain"))
    return _LABELS.get(kind, ("Fractional rank among all chains", "Departure from uniform"))


def _legacy(kind: str, idata: Any, lag: int, colors: list, dashes: list, ax: Axes) -> None:
    from matplotlib.figure import Figure

    az = _compat.arviz()
    shared = {"backend": "matplotlib", "show": False}
    if kind == "trace":
        # It insists on a density beside the trace, which goes to axes that nobody sees.
        az.plot_trace(
            idata,
            axes=np.array([[Figure().subplots(), ax]]),
            compact=False,
            chain_prop={"color": colors, "linestyle": dashes},
            trace_kwargs={"linewidth": 0.7, "alpha": 0.7},
            **shared,
        )
    elif kind == "rank":
        az.plot_rank(idata, colors=colors, ax=ax, **shared)
    else:
        az.plot_autocorr(idata, max_lag=lag, combined=True, ax=ax, **shared)


def _current(kind: str, idata: Any, lag: int, colors: list, dashes: list, ax: Axes) -> None:
    import xarray

    az, plot = _compat.arviz(), np.empty((), dtype=object)
    plot[()] = ax
    figure = np.empty((), dtype=object)
    figure[()] = ax.figure
    collection = az.PlotCollection(
        idata["posterior"].to_dataset(),
        xarray.DataTree(xarray.Dataset({"figure": figure, "plot": plot})),
        aes={"color": ["chain"], "linestyle": ["chain"], "overlay": ["chain"]},
        backend="matplotlib",
        color=colors,
        linestyle=[dash if isinstance(dash, str) else "-" for dash in dashes],
    )
    shared = {"plot_collection": collection, "backend": "matplotlib"}
    if kind == "trace":
        az.plot_trace(idata, visuals={"trace": {"width": 0.7, "alpha": 0.7}}, **shared)
    elif kind == "rank":
        az.plot_rank(idata, visuals={"remove_axis": False}, **shared)
    else:
        # Its own band for independent draws takes the number of lags for the number of draws.
        az.plot_autocorr(idata, max_lag=lag, visuals={"credible_interval": False}, **shared)
        noise = 1.96 / np.sqrt(idata["posterior"].sizes["draw"])
        ax.axhspan(-noise, noise, color=style.GREY, alpha=0.25, linewidth=0)

"""Every difference between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from lifetest._arguments import Array


@functools.cache
def arviz() -> Any:
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor once a day.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def pymc() -> Any:
    arviz()
    import pymc

    return pymc


def _legacy() -> bool:
    return arviz().__version__.startswith("0.")


def inference_data(groups: Mapping[str, Any]) -> Any:
    """ArviZ's container, from an xarray Dataset for each group."""
    if _legacy():
        return arviz().InferenceData(**groups)
    import xarray

    return xarray.DataTree.from_dict(dict(groups))


def groups_of(idata: Any) -> dict[str, Any]:
    """The xarray Dataset of each group, from either generation's container."""
    if hasattr(idata, "children"):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def hpd(draws: Array, level: float) -> Array:
    # The second argument is `hdi_prob` in one and `prob` in the other, with different defaults.
    return np.asarray(arviz().hdi(draws.ravel(), level), dtype=float)


def diagnostics(draws: Array) -> dict[str, float]:
    """For draws by chain and draw. NaN where there are too few, or they never move."""
    az, names = arviz(), ("mcse_mean", "ess_bulk", "ess_tail", "r_hat")
    if draws.shape[1] < 8 or not np.isfinite(draws).all() or not np.ptp(draws, axis=1).any():
        return dict.fromkeys(names, np.nan)
    # ArviZ takes a range below 1e-15 for a constant, whatever the scale.
    scale = np.ptp(draws)
    scaled = draws / scale
    halves = scaled if len(draws) > 1 else scaled[:, : draws.shape[1] // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        found = (
            az.mcse(scaled, method="mean") * scale,
            az.ess(scaled, method="bulk"),
            az.ess(scaled, method="tail", prob=(0.05, 0.95)),
            az.rhat(halves),
        )
    return {name: float(np.ravel(value)[0]) for name, value in zip(names, found, strict=True)}


def pareto_k(log_weights: Array) -> float:
    """The shape of the weights' upper tail; infinite if too few of them count to fit one."""
    finite = log_weights[np.isfinite(log_weights)]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            if _legacy():
                shape = arviz().psislw(finite.copy())[1]
            else:
                from arviz_stats.base import array_stats

                # This one takes a log-likelihood, which is minus the log weights.
                shape = array_stats.psislw(-finite)[1]
        except (ValueError, IndexError):
            return np.inf
    return float(np.nan_to_num(shape, nan=np.inf, posinf=np.inf))


class ChainHooks:
    """PyMC 5 starts each chain with `set_rng`, and PyMC 6 with `setup_chain`."""

    def _start_chain(self, rng: Any) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        self._start_chain(rng)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self._start_chain(rng)


def call_random(op: Any, inputs: list[Any]) -> Any:
    """A random variable of `op`. PyTensor 3 wants its generator given."""
    import pytensor

    return op.make_node(pytensor.shared(np.random.default_rng()), None, *inputs).outputs[1]

"""Draws to and from ArviZ's containers."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lifetest import _compat
from lifetest._arguments import Array
from lifetest._version import __version__
from lifetest.errors import DataError
from lifetest.likelihoods.pointwise import unit_loglik

if TYPE_CHECKING:
    from lifetest.models.model import Model

MOST_POINTWISE = 20_000_000  # draws times units


def flatten(idata: Any) -> tuple[list[str], Array, dict[str, Array]]:
    """Labels such as "alpha[female]", their draws, and the sampler's statistics."""
    groups = _compat.groups_of(idata) if hasattr(idata, "posterior") else {}
    if "posterior" not in groups:
        raise DataError(
            "Expected ArviZ data with a posterior, as pm.sample returns, not "
            f"{type(idata).__name__}."
        )
    names, values = [], []
    for name, variable in groups["posterior"].data_vars.items():
        variable = variable.transpose(..., "chain", "draw")
        places = itertools.product(*(variable[dim].values for dim in variable.dims[:-2]))
        names += [
            f"{name}[{', '.join(map(str, place))}]" if place else str(name) for place in places
        ]
        values.append(variable.values.reshape(-1, *variable.shape[-2:]).astype(float))
    statistics = {
        str(name): variable.values
        for name, variable in groups.get("sample_stats", {}).items()
        if variable.dtype.kind in "fiub"
    }
    return names, np.concatenate(values), statistics


def build(model: Model, values: Array, statistics: Mapping[str, Array], method: str) -> Any:
    import xarray

    layout, sample = model._layout, ("chain", "draw")
    coords = {dim: np.arange(size) for dim, size in zip(sample, values.shape[1:], strict=True)}
    posterior = xarray.Dataset(
        coords=coords,
        attrs={
            "inference_library": "lifetest",
            "inference_library_version": __version__,
            "method": method,
        },
    )
    for name, (members, dim, owners) in layout.variables.items():
        if dim is None:
            posterior[name] = (sample, values[members[0]].copy())
        else:
            posterior.coords[dim] = owners
            posterior[name] = ((*sample, dim), np.moveaxis(values[members], 0, -1))
    groups = {"posterior": posterior}
    if plain := {name: (sample, array) for name, array in statistics.items() if array.ndim == 2}:
        groups["sample_stats"] = xarray.Dataset(plain, coords)
    if values[0].size * model.data.n_units <= MOST_POINTWISE:
        rows, _ = model.data._records.split()
        unit = np.repeat(np.arange(len(rows.time)), (rows.failed + rows.removed).astype(int))
        each = unit_loglik(rows, layout.labels, layout.lifetimes(values[..., None]))
        each = np.broadcast_to(each, (*values.shape[1:], len(rows.time)))[..., unit]
        units = {"unit": np.arange(len(unit))}
        groups["log_likelihood"] = xarray.Dataset(
            {"time": ((*sample, "unit"), each)}, coords | units
        )
        groups["observed_data"] = xarray.Dataset({"time": ("unit", rows.time[unit])}, units)
        groups["constant_data"] = xarray.Dataset(
            {"failed": ("unit", (rows.failed[unit] > 0) * 1)}, units
        )
    return _compat.inference_data(groups)

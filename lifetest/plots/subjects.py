"""Checks what a plot was given, and picks the groups, causes and parameters to draw."""

from typing import Any

import numpy as np

from lifetest._arguments import Array, choice
from lifetest.data.columns import label
from lifetest.data.lifedata import LifeData
from lifetest.errors import DataError
from lifetest.models.model import Model
from lifetest.models.posterior import Posterior
from lifetest.models.result import Result


def data_of(result: Any) -> LifeData:
    if not isinstance(result, Result):
        raise DataError(
            "This plot needs a result, from model.mle() or model.sample(), not "
            f"{type(result).__name__}."
        )
    return result._model.data


def model_of(subject: Any) -> Model:
    if isinstance(subject, Result):
        return subject._model
    if not isinstance(subject, Model):
        raise DataError(f"This plot needs a model or a result, not {type(subject).__name__}.")
    return subject


def require_posterior(result: Any) -> None:
    if not isinstance(result, Posterior):
        raise DataError(
            f"This plot needs a posterior, as from model.sample(), not {type(result).__name__}."
        )


def groups_of(data: LifeData, group: Any) -> list[tuple[int, str | None]]:
    """The index and name of the one group asked for, or of all."""
    if group is None:
        return list(enumerate(data.groups)) or [(0, None)]
    name = choice(label(group), data.groups, "group")
    return [(data.groups.index(name), name)]


def cause_of(data: LifeData, cause: Any) -> int | None:
    return None if cause is None else data.causes.index(choice(label(cause), data.causes, "cause"))


def series_name(*parts: str | None) -> str:
    return ", ".join(part for part in parts if part)


def spaced(count: int, most: int) -> Array:
    """At most `most` indices that keep both ends, where single events still show."""
    if count <= most:
        return np.arange(count)
    near = np.geomspace(1, count, most // 4).round() - 1
    chosen = np.concatenate([near, count - 1 - near, np.linspace(0, count - 1, most // 2).round()])
    return np.unique(chosen.astype(int))

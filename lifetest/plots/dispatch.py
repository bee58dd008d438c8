"""`result.plot(kind)`."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

from lifetest import plots
from lifetest._arguments import choice
from lifetest.models.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_result(
    result: Result, kind: str | None = None, *, ax: Axes | None = None, **options: Any
) -> Axes:
    kind = choice("survival" if kind is None else kind, plots.__all__, "kind of plot")
    function = getattr(plots, kind)
    for option in options:
        choice(option, list(inspect.signature(function).parameters)[1:], f"option of {kind}")
    return function(result._model.data if kind == "timeline" else result, ax=ax, **options)

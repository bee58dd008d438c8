"""The look that all plots share, and labels that stay text."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from lifetest.errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's colours, which stay apart under colour blindness, without their pale yellow.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
GREY = "#777777"


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    if not isinstance(ax, Axes):
        raise DataError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    return ax


def plain(text: Any) -> str:
    """Text that Matplotlib shows as written."""
    escaped = " ".join(str(text).splitlines()).replace("$", r"\$")
    # A legend skips labels that start with an underscore; a zero-width space hides it.
    return "\u200b" + escaped if escaped.startswith("_") else escaped

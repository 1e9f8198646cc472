"""What a user can choose about a figure. The report's figures take the defaults."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like

from lica_nipype.errors import InputError, Problems

WIDTH = 7.2
"""The width of a figure in inches, which is two columns of a journal."""
NARROWEST, _WIDEST = 3.0, 50.0
# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#b8a900")


def _are_numbers(values: Any, shape: tuple[int, ...], low: float, high: float = 1e30) -> bool:
    if np.asarray(values, object).shape != shape or np.asarray(values).dtype.kind not in "iuf":
        return False
    return bool(((low <= np.asarray(values)) & (np.asarray(values) <= high)).all())


@dataclass(frozen=True)
class Look:
    """The options of a plot, which docs/report.md describes. None stands for the usual."""

    width: float | None = None
    ax: Any = None
    threshold: float | None = None
    vmax: float | None = None
    cut_coords: Sequence[float] | None = None
    cmap: Any = None
    colors: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        problems, colours = Problems(), self.colors if isinstance(self.colors, list | tuple) else ()
        rules = {
            "width": (
                _are_numbers(self.width, (), NARROWEST, _WIDEST) and self.ax is None,
                f"{NARROWEST:g} to {_WIDEST:g} inches, or `ax`, but not both",
            ),
            "ax": (isinstance(self.ax, Axes), "one Matplotlib Axes"),
            "threshold": (_are_numbers(self.threshold, (), 0), "a number that is 0 or more"),
            "vmax": (_are_numbers(self.vmax, (), 1e-30), "a number above 0"),
            "cut_coords": (_are_numbers(self.cut_coords, (3,), -1e4, 1e4), "x, y and z in mm"),
            "cmap": (
                callable(self.cmap) or str(self.cmap) in matplotlib.colormaps,
                "a Matplotlib colormap or its name",
            ),
            "colors": (colours and all(map(is_color_like, colours)), "a colour for each group"),
        }
        for name in (item.name for item in fields(self) if getattr(self, item.name) is not None):
            if not rules[name][0]:
                problems.add(f"{name} is {getattr(self, name)!r}: give {rules[name][1]}.")
        problems.raise_any()

    @property
    def inches(self) -> float:
        """The width to lay the figure out for. In a narrower `ax`, the layout is scaled down."""
        if self.ax is None:
            return self.width or WIDTH
        return max(self.ax.bbox.width / self.ax.figure.dpi, NARROWEST)

    def colour(self, group: int) -> Any:
        return (*(self.colors or ()), *_COLOURS[len(self.colors or ()) :])[group]


_look: ContextVar[Look] = ContextVar("look", default=Look())  # noqa: B039 (it is frozen)


def look() -> Look:
    """Return the options of the figure that is being drawn."""
    return _look.get()


@contextmanager
def looking(options: dict[str, Any], known: Sequence[str]) -> Iterator[None]:
    """Draw the block's figure with these options, of which it takes those that are `known`."""
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"This plot has no option {unknown[0]}. It takes {', '.join(known)}.")
    token = _look.set(Look(**options))
    try:
        yield
    finally:
        _look.reset(token)

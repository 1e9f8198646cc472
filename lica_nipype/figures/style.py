"""The look of figures, applied without touching the caller's Matplotlib settings."""

import io
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.text import Text

from lica_nipype.phrases import printable

WIDTH = 7.2
"""The width of a figure in inches, which is two columns of a journal."""
INK, MUTED, FAINT = "#1d2733", "#5d6975", "#c9d0d6"
# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#b8a900")
MARKERS = "osD^vP<>"

_STYLE = {
    "font.size": 7.5,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "text.color": INK,
    "axes.titlesize": 7.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.labelsize": 7,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": FAINT,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    **{f"{axis}tick.color": FAINT for axis in "xy"},
    **{f"{axis}tick.labelcolor": MUTED for axis in "xy"},
    **{f"{axis}tick.labelsize": 6.5 for axis in "xy"},
    **{f"{axis}tick.major.size": 2.5 for axis in "xy"},
    "legend.frameon": False,
    "image.composite_image": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "lica",
}

_Arguments = ParamSpec("_Arguments")


class NotebookFigure(Figure):
    """A figure that displays itself in a notebook without being registered with pyplot."""

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=140)
        return file.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """Return an empty white figure. Its size is in inches."""
    return NotebookFigure((width, height), facecolor="white")


def styled(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """Make a function draw in this style, with every label as plain text: a label may hold a $."""

    @wraps(draw)
    def wrapped(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Figure:
        with matplotlib.style.context(["default", _STYLE]):
            figure = draw(*arguments, **options)
            for text in figure.findobj(Text):
                text.set_parse_math(False)
        return figure

    return wrapped


def short(label: str, most: int = 28) -> str:
    """Return a label on one line, shortened in the middle if it is over `most` characters.

    Characters that SVG cannot hold become spaces.
    """
    label = printable(label)
    half = (most - 1) // 2
    return label if len(label) <= most else f"{label[:half]}\N{HORIZONTAL ELLIPSIS}{label[-half:]}"


def add_panel(figure: Figure, left: float, top: float, width: float, height: float) -> Any:
    """Add axes, placed in inches from the top left. A layout engine would draw everything twice."""
    across, down = figure.get_size_inches()
    box = left / across, 1 - (top + height) / down, width / across, height / down
    return figure.add_axes(box)


def add_title(figure: Figure, title: str) -> None:
    """Write a bold title in the figure's top left corner."""
    y = 1 - 0.05 / figure.get_figheight()
    figure.text(0.006, y, short(title, 95), size=8.5, weight="bold", va="top")


def _saved(figure: Figure, **options: Any) -> bytes:
    file = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(file, **options)
    return file.getvalue()


def as_svg(figure: Figure) -> str:
    """Return a figure as SVG. Text stays text, so it can be edited and shown in any font."""
    return _saved(figure, format="svg", metadata={"Date": None}).decode()


def as_print(figure: Figure) -> bytes:
    """Return a figure as a PNG of 300 dots an inch, which journals ask for."""
    return _saved(figure, format="png", dpi=300, pil_kwargs={"compress_level": 3})

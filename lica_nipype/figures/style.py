"""The look of figures, applied without touching the caller's Matplotlib settings."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.text import Text

from lica_nipype.figures.look import look
from lica_nipype.phrases import printable

INK, MUTED, FAINT = "#1d2733", "#5d6975", "#c9d0d6"
FONTS, TEXT_SIZE = ["DejaVu Sans", "Helvetica", "Arial"], 7.5
MARKERS = "osD^vP<>"

_EDITABLE_TEXT: Any = {"svg.fonttype": "none", "pdf.fonttype": 42, "ps.fonttype": 42}
_STYLE = {
    "font.size": TEXT_SIZE,
    "font.sans-serif": FONTS,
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
    **_EDITABLE_TEXT,
    "svg.hashsalt": "lica",
}

_Arguments = ParamSpec("_Arguments")
_is_styled = ContextVar("is_styled", default=False)


class NotebookFigure(Figure):
    """A figure that displays itself in a notebook without being registered with pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Save the figure. In PDF, EPS and SVG its text stays editable, as journals ask."""
        with matplotlib.rc_context(_EDITABLE_TEXT):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=140)
        return file.getvalue()


class Page:
    """The place of a drawing: a new white figure, or the user's axes.

    Its parts are placed in inches from the top left. A layout engine would draw everything twice.
    """

    def __init__(self, height: float, width: float | None = None) -> None:
        self.width, self.height, self._host = width or look().inches, height, look().ax
        if self._host is None:
            self.figure: Any = NotebookFigure((self.width, height), facecolor="white")
            self._owner, self._places = self.figure, self.figure.transFigure
        else:
            self._host.set_axis_off()
            self.figure = self._host.figure.figure  # past a subfigure, to the whole
            self._owner, self._places = self._host, self._host.transAxes

    def add_panel(self, left: float, top: float, width: float, height: float) -> Any:
        across, down = self.width, self.height
        box = left / across, 1 - (top + height) / down, width / across, height / down
        return self.figure.add_axes(box) if self._host is None else self._host.inset_axes(box)

    def add_text(self, top: float, text: str, **style: Any) -> None:
        y = 1 - top / self.height
        self._owner.text(0.006, y, text, va="top", transform=self._places, **style)

    def add_title(self, title: str) -> None:
        """Write a bold title in the top left corner."""
        text, size = fitted_title(title, self.width)
        self.add_text(0.05, text, size=size, weight="bold")

    def add_legend(self, top: float, handles: list[Any], labels: list[str]) -> None:
        where = {"loc": "upper left", "bbox_to_anchor": (0, 1 - top / self.height)}
        add_legend(self._owner, handles, labels, ncols=len(labels), columnspacing=1.2, **where)


def fitted_title(title: str, width: float) -> tuple[str, float]:
    """Return a title and its size in points. A long one is smaller, and then shortened."""
    room = 112 * width  # in characters of one point
    size = min(max(room / max(len(title), 1), 6.5), 8.5)
    return short(title, round(room / size)), size


def add_legend(owner: Any, handles: list[Any], labels: list[str], **options: Any) -> None:
    """Add a legend. The labels are set afterwards, since it drops any that starts with _."""
    legend = owner.legend(handles, ["group"] * len(labels), **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


@contextmanager
def styling() -> Iterator[None]:
    """Apply this style inside the block. That is slow, so it is done once for nested blocks."""
    if _is_styled.get():
        yield
        return
    token = _is_styled.set(True)
    try:
        with matplotlib.style.context(["default", _STYLE]):
            yield
    finally:
        _is_styled.reset(token)


def styled(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """Make a function draw in this style, with every label as plain text: a label may hold a $."""

    @wraps(draw)
    def wrapped(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Figure:
        with styling():
            figure = draw(*arguments, **options)
            for text in (look().ax or figure).findobj(Text) if isinstance(figure, Figure) else ():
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


def _saved(figure: Figure, **options: Any) -> bytes:
    file = io.BytesIO()
    with styling(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure.savefig(file, **options)
    return file.getvalue()


def as_svg(figure: Figure) -> str:
    """Return a figure as SVG. Text stays text, so it can be edited and shown in any font."""
    return _saved(figure, format="svg", metadata={"Date": None}).decode()


def as_print(figure: Figure) -> bytes:
    """Return a figure as a PNG of 300 dots an inch, which journals ask for."""
    return _saved(figure, format="png", dpi=300, pil_kwargs={"compress_level": 3})

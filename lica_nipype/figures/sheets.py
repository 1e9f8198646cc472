"""The layout of brain slices in rows and columns, with labels and a colour bar."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lica_nipype.figures.look import look
from lica_nipype.figures.slices import Picture, Scale
from lica_nipype.figures.style import MUTED, Page, short
from lica_nipype.figures.vector import VectorSheet, is_direct

_TALLEST = 1.25
_ROOM_FOR_SIDES = 0.55
_GAP, _BETWEEN, _LINE = 0.04, 0.16, 0.17


@dataclass(frozen=True)
class Tile:
    """The slices of one map, drawn side by side."""

    pictures: Sequence[Picture]
    title: str = ""
    """Text above the pictures or, if there are none, in their place."""


def _show(axes: Any, pixels: Any, left: float, top: float, width: float, height: float) -> None:
    extent = left, left + width, top + height, top
    axes.imshow(pixels, extent=extent, interpolation="none", aspect="equal", origin="upper")


def _colour_bar(axes: Any, scale: Scale, right: float, top: float) -> None:
    steps, length = np.linspace(scale.low, scale.high, 64)[1:], 0.62
    for sign, left in ((-1, right - 2 * length - 0.42), (1, right - length - 0.12)):
        _show(axes, scale.colours(sign * steps[::sign])[None], left, top, length, 0.07)
        for x, value in zip((left, left + length), (scale.low, scale.high)[::sign], strict=True):
            text = f"{sign * value:.3g}".replace("-", "\N{MINUS SIGN}")
            axes.text(x, top + 0.1, text, ha="center", va="top", size=6, color=MUTED)
    x = right - 2 * length - 0.52
    axes.text(
        x,
        top + 0.04,
        short(scale.label, int(19 * x)),
        ha="right",
        va="center",
        size=6.5,
        color=MUTED,
    )


def _draw_tile(axes: Any, tile: Tile, left: float, top: float, inch: float, height: float) -> None:
    small = {"size": 6, "color": MUTED, "va": "top"}
    for picture in tile.pictures:
        rows, columns = np.array(picture.pixels.shape[:2]) * inch
        _show(axes, picture.pixels, left, top + (height - rows) / 2, columns, rows)
        axes.text(left + columns / 2, top + height + 0.02, picture.caption, ha="center", **small)
        if picture.has_sides and columns > _ROOM_FOR_SIDES:
            axes.text(left + 0.02, top + height + 0.02, "L", ha="left", weight="bold", **small)
            x = left + columns - 0.04
            axes.text(x, top + height + 0.02, "R", ha="right", weight="bold", **small)
        left += columns + _GAP


def _canvas(page: Page) -> Any:
    """Cover a page with invisible axes whose units are inches from the top left."""
    width, height = page.width, page.height
    axes = page.add_panel(0, 0, width, height)
    axes.set_aspect("equal", anchor="N")  # A brain keeps its shape in a figure of any size.
    axes.set_axis_off()
    axes.set(xlim=(0, width), ylim=(height, 0), autoscale_on=False, xticks=[], yticks=[])
    return axes


def _start(width: float, height: float, title: str) -> tuple[Any, Any]:
    """Return a new figure with its title, and the axes to draw on."""
    if is_direct.get():
        return (vector := VectorSheet(width, height, title)), vector
    axes = _canvas(page := Page(height, width))
    page.add_title(title)
    return page.figure, axes


def add_tile(page: Page, tile: Tile, top: float, width: float, height: float, scale: Scale) -> None:
    """Draw one tile as large as fits at a figure's left edge, with a colour bar below it."""
    shapes, axes = np.array([each.pixels.shape[:2] for each in tile.pictures]), _canvas(page)
    inch = min((width - _GAP * len(shapes)) / shapes[:, 1].sum(), height / shapes[:, 0].max())
    _draw_tile(axes, tile, 0.04, top, inch, inch * shapes[:, 0].max())
    _colour_bar(axes, scale, width, top + height + 0.19)


def sheet(
    tiles: Sequence[Sequence[Tile]],
    scale: Scale | None,
    *,
    title: str = "",
    rows: Sequence[str] = (),
    columns: Sequence[str] = (),
    width: float | None = None,
) -> Figure:
    """Draw rows of tiles, with a colour bar if `scale` is given.

    At least one tile must have pictures, and all that do must have pictures of the same sizes.
    `rows` and `columns` are labels, and `width` is in inches.
    """
    width = width or look().inches
    drawn = [tile for row in tiles for tile in row if tile.pictures]
    shapes = np.array([picture.pixels.shape[:2] for picture in drawn[0].pictures])
    count, margin = max(map(len, tiles)), 0.26 if rows else 0.04
    room = (width - margin - 0.04 - (count - 1) * _BETWEEN) / count - _GAP * (len(shapes) - 1)
    inch = min(room / shapes[:, 1].sum(), _TALLEST / shapes[:, 0].max())
    across, height = inch * shapes[:, 1].sum() + _GAP * (len(shapes) - 1), inch * shapes[:, 0].max()
    heading = _LINE * any(tile.title for tile in drawn)
    top = 0.04 + 0.24 * bool(title) + _LINE * any(columns)
    step = heading + height + _LINE + 0.04
    bottom = top + len(tiles) * step
    total = bottom + 0.26 * bool(scale)
    figure, axes = _start(width, total, title)
    lefts = margin + np.arange(count) * (across + _BETWEEN)
    for left, label in zip(lefts, columns, strict=False):
        axes.text(left + across / 2, top - 0.05, short(label), ha="center")
    for number, row in enumerate(tiles):
        y = top + number * step + heading
        if rows:
            label = short(rows[number], max(8, int(step * 15)))
            axes.text(0.12, y + height / 2, label, rotation=90, ha="center", va="center")
        for left, tile in zip(lefts, row, strict=False):
            if tile.pictures:
                axes.text(left, y - 0.05, short(tile.title, int(across * 17)))
                _draw_tile(axes, tile, left, y, inch, height)
            else:
                centre = left + across / 2, y + height / 2
                axes.text(*centre, tile.title, ha="center", va="center", color=MUTED)
    if scale:
        _colour_bar(axes, scale, min(width, max(lefts[-1] + across, 4.0)), bottom + 0.02)
    return figure

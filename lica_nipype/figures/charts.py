"""Figures of measures over visits: trajectories, strength and connectivity."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from lica_nipype.arrays import FloatArray
from lica_nipype.errors import InputError
from lica_nipype.figures.cells import Cells
from lica_nipype.figures.data import FigureData
from lica_nipype.figures.look import WIDTH, look
from lica_nipype.figures.style import MARKERS, MUTED, Page, add_legend, short, styled
from lica_nipype.stats.measures.connectivity import Connectivity

MOST_PEOPLE = 150
_ROUNDING = 1e-5
"""Values that differ by less than this share are drawn as the constant that they are."""


def colour_of(group: int) -> Any:
    """Return a group's colour, or grey for -1, which means no group."""
    return look().colour(group) if group >= 0 else MUTED


def offset_of(group: int, count: int, gap: float = 0.14) -> float:
    """Return the horizontal shift that puts a group beside the others at a session."""
    return 0.0 if group < 0 else (group - (count - 1) / 2) * min(gap, 0.6 / count)


def session_axis(axes: Any, sessions: Sequence[str]) -> None:
    """Label the x axis with up to eight of the sessions."""
    places = range(0, len(sessions), -(-len(sessions) // 8))
    labels = [short(sessions[place], 12) for place in places]
    crowded = len(labels) * max(map(len, labels)) > 24
    axes.set_xticks(places, labels, **({"rotation": 30, "ha": "right"} if crowded else {}))
    axes.set_xlim(-0.45, len(sessions) - 0.55)
    if any(sessions) and not crowded:
        axes.set_xlabel("session", labelpad=2)


def _marks(n_groups: int) -> list[Line2D]:
    return [Line2D([], [], c=colour_of(g), marker=MARKERS[g], ms=4) for g in range(n_groups)]


def titled_page(title: str, groups: Sequence[str], body: float) -> tuple[Page, float]:
    """Start a page with a title, a legend of the groups, and `body` inches of room below them.

    Returns the page and the height of its heading in inches.
    """
    top = 0.5 if len(groups) > 1 else 0.28
    (page := Page(top + body)).add_title(title)
    if len(groups) > 1:
        most = max(int(15.3 * page.width) // len(groups) - 7, 5)
        page.add_legend(0.18, _marks(len(groups)), [short(label, most) for label in groups])
    return page, top


def _people(axes: Any, cells: Cells, values: FloatArray, with_points: bool) -> None:
    """Draw a sample of people as thin lines. Visits are dots too if asked, or if they are alone."""
    people = cells.design.subjects.scans
    chosen = np.sort(np.random.default_rng(0).permutation(len(people))[:MOST_PEOPLE])
    for group in np.unique(cells.group_of):
        shift = 0 if cells.is_timed else offset_of(group, len(cells.groups))
        lines, dots = [], []
        for person in chosen:
            own = people[person][cells.group_of[people[person]] == group]
            own = own[np.argsort(cells.place_of[own])]
            points = np.column_stack([cells.place_of[own] + shift, values[own]]).tolist()
            if len(own) > 1:
                lines += [*points, [np.nan, np.nan]]
            if len(own) == 1 or with_points:
                dots += points
        if lines:
            axes.plot(*np.transpose(lines), c=colour_of(group), lw=0.5, alpha=0.22)
        if dots:
            axes.plot(*np.transpose(dots), ".", c=colour_of(group), ms=4, mew=0, alpha=0.35)


def draw_course(
    axes: Any, cells: Cells, values: FloatArray, predicted: FloatArray, with_points: bool = False
) -> None:
    """Draw one panel. `predicted` is (estimate and two limits, groups, occasions)."""
    _people(axes, cells, values, with_points)
    for group, (estimate, low, high) in enumerate(predicted.transpose(1, 0, 2)):
        colour, places = colour_of(group), cells.places
        if cells.is_timed:
            axes.fill_between(places, low, high, color=colour, alpha=0.18, lw=0)
            axes.plot(
                places, estimate, c=colour, lw=1.6, marker=MARKERS[group], ms=4, markevery=[0, -1]
            )
            continue
        places = places + offset_of(group, len(cells.groups))
        bars = np.column_stack([low, high, np.full(len(low), np.nan)]).ravel()
        axes.plot(np.repeat(places, 3), bars, c=colour, lw=1.2, zorder=3)
        axes.plot(places, estimate, c=colour, lw=1.5, marker=MARKERS[group], ms=4, zorder=4)
    if np.ptp(values) <= _ROUNDING * (level := np.abs(values).max()):
        axes.set_ylim(values[0] + np.array([-0.2, 0.2]) * (level or 1))
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3))
    if cells.is_timed:
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 5, 6, 10]))
        axes.set_xlabel(short(cells.axis.name), labelpad=2)
    else:
        session_axis(axes, cells.design.sessions)


def _courses(
    cells: Cells,
    title: str,
    units: str,
    panels: Sequence[tuple[str, FloatArray, str]],
    predicted: FloatArray,
    count: int,
) -> Figure:
    """Draw a panel for each (label, values, note) in `panels`, with up to `count` in a row."""
    groups, width = [group.label for group in cells.groups], look().inches
    count = min(count, int(width / 1.75), len(panels) if width != WIDTH else count)
    height, pitch = 1.45 if count < 4 else 1.15, (width - 0.2) / count
    if len(panels) == 1 and (own := look().ax):  # It is the user's to label and to change further.
        figure, every = own.figure.figure, [own]
        if len(groups) > 1:
            add_legend(own, _marks(len(groups)), list(map(short, groups)))
    else:
        page, top = titled_page(title, groups, (height + 0.66) * -(-len(panels) // count))
        places = (divmod(number, count) for number in range(len(panels)))
        corners = ((0.58 + x * pitch, top + 0.2 + y * (height + 0.66)) for y, x in places)
        figure, every = page.figure, [page.add_panel(*x, pitch - 0.45, height) for x in corners]
    for number, (axes, (label, values, note)) in enumerate(zip(every, panels, strict=True)):
        axes.set_title(short(label, int(pitch * 17)), size=7)
        draw_course(axes, cells, values, predicted[..., number])
        if note:
            axes.text(0.03, 0.98, note, transform=axes.transAxes, va="top", c=MUTED, size=7)
        if number % count == 0:
            axes.set_ylabel(units)
    return figure


@styled
def plot_trajectories(
    data: FigureData, index: int, along: str | None = None, only: int | None = None
) -> Figure:
    """Draw each region of network `index` over visits, or `along` a variable.

    Given `only`, a region's position among those of its network, that region is drawn alone.
    """
    profile, (cells, predicted) = data.profiles[index], data.trajectories(along)
    chosen = slice(None) if only is None else slice(only, only + 1)
    panels = [(region.label, region.values, region.note) for region in profile.regions[chosen]]
    shown, units = "mean of the map in its main parts", data.map_units
    if profile.are_tested:
        shown, units = "each region's loading", "loading (baseline = 1)"
    title = f"{data.labels[index]}: {shown}"
    return _courses(cells, title, units, panels, predicted[index][..., chosen], 3)


@styled
def plot_strength(data: FigureData, along: str | None = None, chosen: Sequence[int] = ()) -> Figure:
    """Draw the `chosen` networks' amplitudes (by default all) over visits or `along` a variable."""
    chosen = list(chosen or data.networks)
    panels = [(data.labels[index], data.amplitudes[:, index], "") for index in chosen]
    title = "Strength: the standard deviation of each network's time course"
    units = data.units.replace("percent of the", "% of")
    count = 3 if len(panels) in (1, 2, 3, 5, 6, 9) else 4
    predicted = data.strengths(along)[..., chosen]
    return _courses(data.cells_along(along), title, units, panels, predicted, count)


@styled
def plot_connectivity(
    data: FigureData, table: pd.DataFrame | None = None, words: str = "", criterion: str = ""
) -> Figure:
    """Draw the mean correlation of each pair of networks or, given a contrast's `table`, its z.

    The table's column `significant` says which pairs to mark.
    """
    kept, q = data.networks, len(data.networks)
    names = [data.components[index] for index in kept]
    if q < 2:
        raise InputError("Connectivity is between networks, and this analysis has only one.")
    matrix = np.full((q, q), np.nan)
    if table is None:
        pairs, values = Connectivity().values(data.model, data.testing)
        mean = values.mean(axis=0)[[set(pair.split("_")) <= set(names) for pair in pairs]]
        matrix.T[np.triu_indices(q, 1)], marked = np.tanh(mean), []
        title = "Connectivity: the mean over all visits"
        label = (
            "partial " * (data.testing.connectivity == "partial") + "correlation of time courses"
        )
    else:
        table = table[table["component"].isin(names) & table["other_component"].isin(names)]
        second, first = (table[c].map(names.index) for c in ("other_component", "component"))
        matrix[second, first] = table["z"]
        marked = [(first[row], second[row]) for row in table.index[table["significant"]]]
        title = f"Connectivity: {words}"
        label = f"z; a dot marks {criterion}"
    lower = np.where(np.tri(q, k=-1, dtype=bool), matrix, np.nan)[1:, :-1]
    limit = max(float(np.abs(np.nan_to_num(lower)).max()), 0.3 if table is None else 4)
    limit, left = look().vmax or limit, min(1.65, 0.33 * look().inches)
    side = min(4.6, max(0.24 * (q - 1), 1.5), look().inches - left - 0.75)
    if look().width is look().ax is None:  # Many networks need a larger figure, for their labels.
        side = max(side, 0.1 * (q - 1))
    (page := Page(max(side, 1.5) + 0.85, max(look().inches, left + side + 0.75))).add_title(title)
    axes = page.add_panel(left, 0.38, side, side)
    edges, shown, cmap = np.arange(q) - 0.5, np.ma.masked_invalid(lower), look().cmap or "RdBu_r"
    mesh = axes.pcolormesh(edges, edges + 1, shown, cmap=cmap, vmin=-limit, vmax=limit)
    if marked:
        axes.plot(*np.transpose(marked), "o", ms=4, mfc="white", mec="black", mew=0.6)
    axes.set_xticks(range(q - 1), names[:-1], rotation=90)
    axes.set_yticks(range(1, q), [short(data.labels[index], int(17 * left)) for index in kept[1:]])
    axes.set(xlim=(-0.5, q - 1.5), ylim=(q - 0.5, 0.5), frame_on=False)
    axes.tick_params(length=0)
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10], symmetric=True)
    bar = page.figure.colorbar(
        mesh, cax=page.add_panel(left + side + 0.2, 0.38, 0.08, 1.5), ticks=ticks
    )
    bar.set_label(label, size=6)
    bar.outline.set_visible(False)
    return page.figure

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
from lica_nipype.figures.style import (
    COLOURS,
    MARKERS,
    MUTED,
    WIDTH,
    add_panel,
    add_title,
    new_figure,
    short,
    styled,
)
from lica_nipype.stats.measures.connectivity import Connectivity

MOST_PEOPLE = 150


def colour_of(group: int) -> str:
    """Return a group's colour, or grey for -1, which means no group."""
    return COLOURS[group] if group >= 0 else MUTED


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


def titled_figure(title: str, groups: Sequence[str], body: float) -> tuple[Figure, float]:
    """Start a figure with a title, a legend of the groups, and `body` inches of room below them.

    Returns the figure and the height of its heading in inches.
    """
    top = 0.5 if len(groups) > 1 else 0.28
    figure, height = new_figure(WIDTH, top + body), top + body
    add_title(figure, title)
    if len(groups) > 1:
        legend = figure.legend(
            [Line2D([], [], c=COLOURS[g], marker=MARKERS[g], ms=4) for g in range(len(groups))],
            ["group"] * len(groups),
            loc="upper left",
            bbox_to_anchor=(0, 1 - 0.18 / height),
            ncols=len(groups),
            columnspacing=1.2,
        )
        # Set afterwards, because a legend drops labels that start with an underscore.
        for text, label in zip(legend.get_texts(), groups, strict=True):
            text.set_text(short(label, 110 // len(groups) - 7))
    return figure, top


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
        colour, places = COLOURS[group], cells.places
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
    panels: Sequence[tuple[str, FloatArray]],
    predicted: FloatArray,
    count: int,
) -> Figure:
    """Draw a panel for each (label, values) in `panels`, with `count` panels in a row."""
    groups, height = [group.label for group in cells.groups], 1.45 if count < 4 else 1.15
    step, pitch = height + 0.66, (WIDTH - 0.2) / count
    figure, top = titled_figure(title, groups, step * -(-len(panels) // count))
    for number, (label, values) in enumerate(panels):
        row, column = divmod(number, count)
        left = 0.58 + column * pitch
        axes = add_panel(figure, left, top + 0.2 + row * step, pitch - 0.45, height)
        axes.set_title(short(label, int(pitch * 17)), size=7)
        draw_course(axes, cells, values, predicted[..., number])
        if column == 0:
            axes.set_ylabel(units)
    return figure


@styled
def plot_trajectories(data: FigureData, index: int, along: str | None = None) -> Figure:
    """Draw each region of network `index` over visits, or `along` a variable."""
    profile, (cells, predicted) = data.profiles[index], data.trajectories(along)
    panels = [(region.label, region.values) for region in profile.regions]
    shown, units = "mean of the map in its main parts", data.map_units
    if profile.are_tested:
        shown, units = "each region's loading", "loading (baseline = 1)"
    title = f"{data.labels[index]}: {shown}"
    figure = _courses(cells, title, units, panels, predicted[index], 3)
    for axes, region in zip(figure.axes, profile.regions, strict=True):
        axes.text(0.03, 0.98, region.note, transform=axes.transAxes, va="top", c=MUTED, size=7)
    return figure


@styled
def plot_strength(data: FigureData, along: str | None = None) -> Figure:
    """Draw each network's amplitude over visits, or `along` a variable."""
    panels = [(data.labels[index], data.amplitudes[:, index]) for index in data.networks]
    title = "Strength: the standard deviation of each network's time course"
    units = data.units.replace("percent of the", "% of")
    count = 3 if len(panels) in (1, 2, 3, 5, 6, 9) else 4
    predicted = data.strengths(along)[..., data.networks]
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
    side = min(4.6, max(0.24 * (q - 1), 1.5))
    figure = new_figure(WIDTH, side + 0.85)
    add_title(figure, title)
    axes = add_panel(figure, 1.65, 0.38, side, side)
    edges, shown = np.arange(q) - 0.5, np.ma.masked_invalid(lower)
    mesh = axes.pcolormesh(edges, edges + 1, shown, cmap="RdBu_r", vmin=-limit, vmax=limit)
    if marked:
        axes.plot(*np.transpose(marked), "o", ms=4, mfc="white", mec="black", mew=0.6)
    axes.set_xticks(range(q - 1), names[:-1], rotation=90)
    axes.set_yticks(range(1, q), [short(data.labels[index]) for index in kept[1:]])
    axes.set(xlim=(-0.5, q - 1.5), ylim=(q - 0.5, 0.5), frame_on=False)
    axes.tick_params(length=0)
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10], symmetric=True)
    bar = figure.colorbar(mesh, cax=add_panel(figure, side + 1.85, 0.38, 0.08, 1.5), ticks=ticks)
    bar.set_label(label, size=6)
    bar.outline.set_visible(False)
    return figure

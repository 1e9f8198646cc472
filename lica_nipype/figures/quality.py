"""The figure of data quality and of how the fit went."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lica_nipype.figures.charts import colour_of, offset_of, session_axis, titled_page
from lica_nipype.figures.data import LEAST_STABILITY, FigureData
from lica_nipype.figures.style import FAINT, INK, MUTED, styled
from lica_nipype.stats.design.matrix import SESSION

_MOST_DOTS = 1000


def _absent(axes: Any, why: str) -> None:
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, why, ha="center", va="center", color=MUTED, transform=axes.transAxes)


def _strips(axes: Any, data: FigureData, column: str, factor: float = 1) -> None:
    """Draw a dot for each run, by session and group, and a bar at the included runs' median."""
    runs = data.runs.dropna(subset=column)
    if runs.empty:
        _absent(axes, "not recorded for these runs")
        return
    count = len(data.cells.groups)
    offsets = runs["group"].map(lambda group: offset_of(group, count, 0.28))
    centres, spread = runs[SESSION].map(data.sessions.index) + offsets, 0.16 / max(count, 2)
    jitter = np.random.default_rng(0).uniform(-spread, spread, len(runs))
    runs = runs.assign(centre=centres, x=centres + jitter, y=runs[column] * factor)
    for group, own in runs[runs["included"]].groupby("group"):
        dots = {"c": colour_of(group), "ms": 4, "mew": 0, "alpha": 0.55}
        axes.plot(own["x"], own["y"], ".", rasterized=len(runs) > _MOST_DOTS, **dots)
        medians = own.groupby("centre")["y"].median()
        axes.plot(medians.index, medians, "_", c=INK, ms=min(9, 20 / count), mew=1, zorder=3)
    lost = runs[~runs["included"]]
    axes.plot(lost["x"], lost["y"], "x", c=INK, ms=3.5, mew=0.7)
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    session_axis(axes, data.sessions)


def _convergence(axes: Any, data: FigureData) -> None:
    changes = np.array(data.changes, float)
    if not len(changes):
        _absent(axes, "this method does not iterate")
        return
    axes.plot(np.arange(len(changes)) + 1, np.log10(np.maximum(changes, 1e-12)), ".-", c=INK, ms=2)
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    low, high = axes.get_ylim()
    powers = np.arange(np.floor(low), np.ceil(high) + 1)
    powers = powers[:: -(-len(powers) // 6)]
    axes.set_yticks(powers, [f"{10**power:g}" for power in powers])
    axes.set_xlabel("iteration", labelpad=2)


def _stability(axes: Any, data: FigureData) -> None:
    stability = data.model.fit.stability
    if np.isnan(stability).all():
        _absent(axes, "needs more than one restart")
        return
    axes.axhline(LEAST_STABILITY, c=FAINT, lw=0.8)
    axes.plot(np.arange(len(stability)) + 1, stability, "o", c=INK, ms=3)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1))
    axes.set(ylim=(0, 1.05), yticks=[0, 0.5, 1], xlim=(0.4, len(stability) + 0.6))
    axes.set_xlabel("component", labelpad=2)


@styled
def plot_quality(data: FigureData) -> Figure:
    """Draw each run's motion, dimensions, coverage and fit, then convergence and stability."""
    cells = data.cells
    groups = [group.label for group in cells.groups] if (cells.group_of >= 0).any() else []
    page, top = titled_page("Quality of the data and of the fit", groups, 4.0)
    titles = (
        "Head motion (mean FD, mm)",
        "Dimensions left by denoising",
        "Coverage of the usual mask (%)",
        "Fit to the population maps (r)",
        "Convergence (change per iteration)",
        "Stability over restarts (|r|)",
    )
    panels = []
    for number, title in enumerate(titles):
        row, column = divmod(number, 3)
        panels.append(page.add_panel(0.45 + 2.38 * column, top + 0.2 + 2 * row, 1.85, 1.35))
        panels[-1].set_title(title)
    _strips(panels[0], data, "mean_fd")
    _strips(panels[1], data, "n_dimensions")
    _strips(panels[2], data, "coverage", 100)
    _strips(panels[3], data, "fit")
    for axes in panels[:2]:
        axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    panels[2].set_ylim(min(panels[2].get_ylim()[0], 78), 102)
    _convergence(panels[4], data)
    _stability(panels[5], data)
    return page.figure

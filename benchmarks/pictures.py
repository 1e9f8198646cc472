"""Draw the manual's pictures from the demo's analysis: `make pictures`."""

from pathlib import Path

import numpy as np

from lica_nipype import load_results
from lica_nipype.figures import maps
from lica_nipype.figures.style import COLOURS, MUTED, WIDTH, add_panel, new_figure, styled
from lica_nipype.report.plots import plot_finding
from lica_nipype.report.summary import findings_by_place

ROOT = Path(__file__).parents[1]


@styled
def shape_and_strength():
    """A network with three regions, drawn along a line, and its time course."""
    figure, places, times = new_figure(WIDTH, 2.3), np.linspace(0, 1, 200), np.linspace(0, 1, 200)
    bumps = np.exp(-np.square((places - np.c_[[0.2, 0.5, 0.8]]) / 0.07))
    course = np.sin(19 * times) + 0.7 * np.sin(43 * times + 1)
    cases = {
        "At baseline": ([1, 1, 1], 1),
        "Shape changes: one region fades": ([0.4, 1, 1], 1),
        "Strength changes: all of it fades": ([1, 1, 1], 0.45),
    }
    for column, (title, (heights, size)) in enumerate(cases.items()):
        rows = (("map", bumps.sum(axis=0), heights @ bumps), ("time course", course, size * course))
        for row, (label, before, after) in enumerate(rows):
            axes = add_panel(figure, 0.3 + 2.3 * column, 0.3 + row, 2.1, 0.85)
            axes.plot(before, c=MUTED, lw=0.7, ls=":")
            axes.plot(after, c=COLOURS[column > 0], lw=1.5)
            axes.set(xticks=[], yticks=[], ylabel=label * (column == 0), title=title * (row == 0))
    return figure


if __name__ == "__main__":
    results = load_results(ROOT / "demo/lica")
    data = results._figures
    finding = findings_by_place(results._analysis, data.naming.names)[0][0]
    figures = {
        "finding": plot_finding(data, finding),
        "networks": results.plot_components(*range(1, 7)),
        "regions": maps.plot_regions(data, data.index(finding.row["component"])),
        "shape": shape_and_strength(),
    }
    for name, figure in figures.items():
        figure.savefig(ROOT / f"docs/images/{name}.png", dpi=140)

"""Draw the manual's pictures from the demo's analysis: `make pictures`."""

from pathlib import Path

import numpy as np

from lica_nipype import load_results
from lica_nipype.figures import maps
from lica_nipype.figures.charts import colour_of
from lica_nipype.figures.style import MUTED, Page, styled
from lica_nipype.report.plots import plot_finding
from lica_nipype.report.summary import findings_by_place

ROOT = Path(__file__).parents[1]


@styled
def shape_and_strength():
    """A network with three regions, drawn along a line, and its time course."""
    page, places, times = Page(2.3), np.linspace(0, 1, 200), np.linspace(0, 1, 200)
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
            axes = page.add_panel(0.3 + 2.3 * column, 0.3 + row, 2.1, 0.85)
            axes.plot(before, c=MUTED, lw=0.7, ls=":")
            axes.plot(after, c=colour_of(column > 0), lw=1.5)
            axes.set(xticks=[], yticks=[], ylabel=label * (column == 0), title=title * (row == 0))
    return page.figure


@styled
def power_curve(results):
    """The power to find a fall of the demo's region, with the demo as the pilot."""
    row = results.findings.query(
        "measure == 'region' and contrast == 'patientVscontrolChangeTo3'"
    ).iloc[0]
    axes, sizes = (page := Page(2.4, 3.6)).add_panel(0.5, 0.1, 3, 1.85), range(12, 161, 4)
    for number, fall in enumerate((0.3, 0.2, 0.15)):
        power = results.power(row.contrast, "region", row["name"], sizes, -fall)
        axes.plot(sizes, power, c=colour_of(number), label=f"a fall of {fall:.0%}")
    axes.axhline(0.8, c=MUTED, lw=0.5)
    axes.set(xlabel="people, in both groups together", ylabel="power")
    axes.legend(loc="lower right")
    return page.figure


if __name__ == "__main__":
    results = load_results(ROOT / "demo/lica")
    data = results._figures
    finding = findings_by_place(results._analysis, data.naming.names)[0][0]
    figures = {
        "finding": plot_finding(data, finding),
        "networks": results.plot_components(*range(1, 7)),
        "regions": maps.plot_regions(data, data.index(finding.row["component"])),
        "power": power_curve(results),
        "shape": shape_and_strength(),
    }
    for name, figure in figures.items():
        figure.savefig(ROOT / f"docs/images/{name}.png", dpi=140)

"""The figure of one finding: its place in the brain, beside its course."""

import numpy as np
from matplotlib.figure import Figure

from lica_nipype.arrays import FloatArray
from lica_nipype.figures.cells import Cells
from lica_nipype.figures.charts import draw_course, titled_page
from lica_nipype.figures.data import FigureData
from lica_nipype.figures.maps import POPULATION
from lica_nipype.figures.sheets import Tile, add_tile
from lica_nipype.figures.style import styled

_MAP_WIDTH, _HEIGHT = 4.0, 1.65


@styled
def plot_finding(
    data: FigureData, title: str, shown: FloatArray, cells: Cells, values: FloatArray, units: str
) -> Figure:
    """Draw the map `shown` (voxels,), and `values` (modelled scans,) with their predictions."""
    page, top = titled_page(title, [group.label for group in cells.groups], _HEIGHT + 0.45)
    left = 0.6
    if data.can_draw:
        slicer, left = data.slicer, _MAP_WIDTH + 0.7
        pictures = slicer.draw(shown, slicer.fullest(np.abs(shown), 1), POPULATION, False)
        add_tile(page, Tile(pictures), top, _MAP_WIDTH, _HEIGHT, POPULATION)
    axes = page.add_panel(left, top - 0.05, min(page.width - left - 0.1, 3.0), _HEIGHT + 0.1)
    draw_course(axes, cells, values, cells.predict(values[:, None].astype(float))[..., 0], True)
    axes.set_ylabel(units)
    return page.figure

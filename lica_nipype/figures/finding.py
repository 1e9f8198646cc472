"""The figure of one finding: its place in the brain, beside its course."""

import numpy as np
from matplotlib.figure import Figure

from lica_nipype.arrays import FloatArray
from lica_nipype.figures.cells import Cells
from lica_nipype.figures.charts import draw_course, titled_page
from lica_nipype.figures.data import FigureData
from lica_nipype.figures.look import look
from lica_nipype.figures.maps import POPULATION
from lica_nipype.figures.sheets import Tile, add_tile
from lica_nipype.figures.style import styled

_MAP_WIDTH, _HEIGHT, _STACKED_HEIGHT = 4.0, 1.65, 1.1


@styled
def plot_finding(
    data: FigureData, title: str, shown: FloatArray, cells: Cells, values: FloatArray, units: str
) -> Figure:
    """Draw the map `shown` (voxels,), and `values` (modelled scans,) with their predictions."""
    is_stacked = data.can_draw and look().inches < _MAP_WIDTH + 2
    below = is_stacked * (_STACKED_HEIGHT + 0.6)
    groups = [group.label for group in cells.groups]
    (page, top), left = titled_page(title, groups, below + _HEIGHT + 0.45), 0.6
    if data.can_draw:
        slicer, left = data.slicer, left if is_stacked else _MAP_WIDTH + 0.7
        pictures = slicer.draw(shown, slicer.fullest(np.abs(shown), 1), POPULATION, False)
        room = (page.width, _STACKED_HEIGHT) if is_stacked else (_MAP_WIDTH, _HEIGHT)
        add_tile(page, Tile(pictures), top, *room, POPULATION)
    axes = page.add_panel(
        left, top + below - 0.05, min(page.width - left - 0.1, 3.0), _HEIGHT + 0.1
    )
    draw_course(axes, cells, values, cells.predict(values[:, None].astype(float))[..., 0], True)
    axes.set_ylabel(units)
    return page.figure

"""Figures of the population maps, the predicted maps and the tests of maps."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from lica_nipype.arrays import BoolArray, FloatArray, blocks
from lica_nipype.errors import InputError
from lica_nipype.figures.data import MAP_THRESHOLD, FigureData
from lica_nipype.figures.sheets import Tile, sheet
from lica_nipype.figures.slices import Scale
from lica_nipype.figures.style import MUTED, WIDTH, add_panel, add_title, new_figure, short, styled
from lica_nipype.images.atlas import structure_name
from lica_nipype.images.grid import SurfaceGrid
from lica_nipype.phrases import count

POPULATION = Scale(MAP_THRESHOLD, 5.0, "population map, in its own SD")


def _in_rows(tiles: list[Tile], across: int) -> list[list[Tile]]:
    return [tiles[block] for block in blocks(len(tiles), across)]


def _population_tile(data: FigureData, index: int, title: str) -> Tile:
    slicer, values = data.slicer, data.standard_maps[index]
    return Tile(slicer.draw(values, slicer.fullest(values, MAP_THRESHOLD), POPULATION, True), title)


def _by_structure(
    data: FigureData, chosen: Sequence[int], marked: FloatArray, title: str, label: str
) -> Figure:
    """Draw the marked share of each brain structure, for CIFTI that has no mesh to draw on."""
    grid = data.mask.grid
    assert isinstance(grid, SurfaceGrid)
    names, codes = np.unique(grid.axis.name[data.mask.inside], return_inverse=True)
    shares = 100 * np.array([np.bincount(codes, marked[i]) for i in chosen]) / np.bincount(codes)
    height, width = 0.2 * len(chosen), min(4.6, 0.5 * len(names))
    figure = new_figure(WIDTH, max(height + 0.55 + 0.04 * (max(map(len, names)) - 16), 1.4))
    add_title(figure, title)
    axes = add_panel(figure, 1.6, 0.35, width, height)
    image = axes.pcolormesh(shares[::-1], cmap="Oranges", vmin=0, vmax=max(shares.max(), 1e-3))
    structures = [structure_name(name) for name in names]
    axes.set_xticks(np.arange(len(names)) + 0.5, structures, rotation=50, ha="right")
    axes.set_yticks(np.arange(len(chosen)) + 0.5, [short(data.labels[i]) for i in chosen[::-1]])
    figure.colorbar(image, cax=add_panel(figure, width + 1.72, 0.35, 0.08, 0.9), label=label)
    return figure


@styled
def plot_components(data: FigureData, chosen: Sequence[int]) -> Figure:
    """Draw the population maps of the `chosen` networks."""
    if not data.can_draw:
        marked = (data.standard_maps > MAP_THRESHOLD) * 1.0
        label = f"% above {MAP_THRESHOLD:g} SD"
        return _by_structure(data, chosen, marked, "Networks by structure", label)
    tiles = [_population_tile(data, index, data.labels[index]) for index in chosen]
    across = 3 if len(tiles) > 4 and data.is_volume else 2
    return sheet(_in_rows(tiles, across + (len(data.slicer.axes) == 1)), POPULATION)


@styled
def plot_card(data: FigureData, index: int) -> Figure:
    """Draw one population map, small and without a title, for its card in the report."""
    return sheet([[_population_tile(data, index, "")]], None, width=2.5)


@styled
def plot_regions(data: FigureData, index: int) -> Figure:
    """Draw the population map inside each of a network's regions."""
    slicer, tiles = data.slicer, []
    for region in data.profiles[index].regions:
        inside = np.zeros(data.mask.size)
        inside[region.voxels] = np.maximum(data.standard_maps[index, region.voxels], MAP_THRESHOLD)
        pictures = slicer.draw(inside, slicer.fullest(inside, 0), POPULATION, False)
        tiles.append(Tile(pictures, region.label))
    rows = _in_rows(tiles, across := 3 if data.is_volume else 2)
    rows[0] += [Tile([])] * (
        across - len(rows[0])
    )  # Every network's regions are drawn at one size.
    return sheet(rows, None, title=f"{data.labels[index]}: regions")


@styled
def plot_mask(data: FigureData) -> Figure:
    """Draw the analysis mask over the background."""
    slicer, inside = data.slicer, np.ones(data.mask.size)
    pictures = slicer.draw(
        inside * -0.6, slicer.fullest(inside, 0), Scale(0, 1, "", opacity=0.45), False
    )
    return sheet([[Tile(pictures)]], None, width=3.3)


@styled
def plot_predictions(data: FigureData, index: int) -> Figure:
    """Draw a network's predicted maps, with a row for each group and a column for each occasion."""
    if not data.can_draw:
        raise InputError(
            "These CIFTI data have no mesh to draw on. Analyse them with --surfaces, or save what "
            "`predict` returns and open it in Connectome Workbench."
        )
    cells, slicer, predicted = data.cells, data.slicer, data.profiles[index].predictions
    title = f"{data.labels[index]}: predicted maps"
    if not predicted:
        return _notice(title, "The design has too many empty cells to predict any group's map.")
    low = float(f"{MAP_THRESHOLD * data.maps[index].std():.2g}")
    high = float(f"{max(np.percentile(list(predicted.values()), 99.9), 2 * low):.2g}")
    scale = Scale(low, high, data.map_units)
    cuts = slicer.fullest(data.standard_maps[index], MAP_THRESHOLD)
    most = 3 if len(cells.mapped) < 3 else 2

    def tile(group: int, occasion: int) -> Tile:
        if (group, occasion) not in predicted:
            return Tile([], "too few scans to estimate")
        return Tile(slicer.draw(predicted[group, occasion], cuts, scale, True, most))

    return sheet(
        [[tile(group, o) for o in cells.mapped] for group in range(len(cells.groups))],
        scale,
        title=title,
        rows=[group.label for group in cells.groups if group.setting],
        columns=[cells.occasions[o].label for o in cells.mapped],
    )


def _notice(title: str, message: str) -> Figure:
    """Draw a message in place of a figure that has nothing to show."""
    figure = new_figure(WIDTH, 0.6)
    add_title(figure, title)
    figure.text(0.006, 0.25, message, color=MUTED)
    return figure


@styled
def plot_contrast(
    data: FigureData, words: str, z: FloatArray, significant: BoolArray, criterion: str
) -> Figure:
    """Draw z at the significant voxels, unsmoothed, in slices through each network's peak."""
    title = f"Maps: {words}"
    chosen = np.flatnonzero(significant.any(axis=1)).tolist()
    if not chosen:
        return _notice(title, f"No {data.unit} is significant at {criterion}.")
    if not data.can_draw:
        return _by_structure(
            data, chosen, significant * 1.0, f"{title} ({criterion})", "% significant"
        )
    sizes = np.abs(z[significant])
    low = np.floor(10 * sizes.min()) / 10
    scale = Scale(low, max(np.ceil(sizes.max()), low + 1), f"z, at {criterion}")
    tiles = []
    for index in chosen:
        shown = z[index] * significant[index]
        heading = f"{data.labels[index]}: {count(significant[index].sum(), data.unit)}"
        pictures = data.slicer.draw(shown, data.slicer.peak(shown), scale, False)
        tiles.append(Tile(pictures, heading))
    return sheet(_in_rows(tiles, 2), scale, title=title)

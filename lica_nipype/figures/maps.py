"""Figures of the population maps, the predicted maps and the tests of maps."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from lica_nipype.arrays import BoolArray, FloatArray, blocks
from lica_nipype.errors import InputError
from lica_nipype.figures.data import MAP_THRESHOLD, FigureData
from lica_nipype.figures.look import WIDTH, look
from lica_nipype.figures.sheets import Tile, sheet
from lica_nipype.figures.slices import Scale
from lica_nipype.figures.style import MUTED, Page, short, styled
from lica_nipype.images.atlas import structure_name
from lica_nipype.images.grid import SurfaceGrid
from lica_nipype.phrases import count

POPULATION = Scale(MAP_THRESHOLD, 5.0, "population map, in its own SD")


def _in_rows(tiles: list[Tile], across: int) -> list[list[Tile]]:
    """Return rows of up to `across` tiles, or of fewer in a narrow figure."""
    across = max(1, round(across * look().inches / WIDTH))
    return [tiles[block] for block in blocks(len(tiles), across)]


def _as_asked(usual: Scale) -> Scale:
    """Return a colour scale with the user's threshold, limit and colours."""
    low = usual.low if (least := look().threshold) is None else least
    if (high := look().vmax or (usual.high if usual.high > low else 2 * low)) <= low:
        raise InputError(f"vmax is {high:g}: give more than the threshold, {low:g}.")
    return Scale(low, high, usual.label, cmap=look().cmap)


def _cuts(data: FigureData, usual: list[int]) -> list[int]:
    return usual if (point := look().cut_coords) is None else data.slicer.through(point)


def _population_tile(data: FigureData, index: int, title: str) -> Tile:
    slicer, values = data.slicer, data.standard_maps[index]
    cuts = _cuts(data, slicer.fullest(values, MAP_THRESHOLD))
    return Tile(slicer.draw(values, cuts, _as_asked(POPULATION), True), title)


def _by_structure(
    data: FigureData, chosen: Sequence[int], marked: FloatArray, title: str, label: str
) -> Figure:
    """Draw the marked share of each brain structure, for CIFTI that has no mesh to draw on."""
    grid = data.mask.grid
    assert isinstance(grid, SurfaceGrid)
    names, codes = np.unique(grid.axis.name[data.mask.inside], return_inverse=True)
    shares = 100 * np.array([np.bincount(codes, marked[i]) for i in chosen]) / np.bincount(codes)
    height, width = 0.2 * len(chosen), min(look().inches - 2.6, 0.5 * len(names))
    page = Page(max(height + 0.55 + 0.04 * (max(map(len, names)) - 16), 1.4))
    page.add_title(title)
    axes = page.add_panel(1.6, 0.35, width, height)
    image = axes.pcolormesh(shares[::-1], cmap="Oranges", vmin=0, vmax=max(shares.max(), 1e-3))
    structures = [structure_name(name) for name in names]
    axes.set_xticks(np.arange(len(names)) + 0.5, structures, rotation=50, ha="right")
    axes.set_yticks(np.arange(len(chosen)) + 0.5, [short(data.labels[i]) for i in chosen[::-1]])
    page.figure.colorbar(image, cax=page.add_panel(width + 1.72, 0.35, 0.08, 0.9), label=label)
    return page.figure


@styled
def plot_components(data: FigureData, chosen: Sequence[int]) -> Figure:
    """Draw the population maps of the `chosen` networks."""
    if not data.can_draw:
        least = _as_asked(POPULATION).low
        marked, label = (data.standard_maps > least) * 1.0, f"% above {least:g} SD"
        return _by_structure(data, chosen, marked, "Networks by structure", label)
    tiles = [_population_tile(data, index, data.labels[index]) for index in chosen]
    across = 3 if len(tiles) > 4 and data.is_volume else 2
    return sheet(_in_rows(tiles, across + (len(data.slicer.axes) == 1)), _as_asked(POPULATION))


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
    scale = _as_asked(Scale(low, high, data.map_units))
    cuts = _cuts(data, slicer.fullest(data.standard_maps[index], MAP_THRESHOLD))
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
    (page := Page(0.6)).add_title(title)
    page.add_text(0.35, message, color=MUTED)
    return page.figure


@styled
def plot_contrast(
    data: FigureData,
    words: str,
    values: FloatArray,
    shown: BoolArray,
    criterion: str,
    chosen: Sequence[int] | None = None,
    stat: str = "z",
) -> Figure:
    """Draw `values` at the `shown` voxels, unsmoothed, in slices through each network's peak.

    Unless networks are `chosen`, those that have such voxels are drawn.
    """
    title, chosen = f"Maps: {words}", chosen or np.flatnonzero(shown.any(axis=1)).tolist()
    if not chosen:
        return _notice(title, f"No {data.unit} is significant at {criterion}.")
    if not data.can_draw:
        return _by_structure(data, chosen, shown * 1.0, f"{title} ({criterion})", "% significant")
    sizes = np.abs(values[list(chosen)][shown[list(chosen)]])
    least, most = (sizes.min(), sizes.max()) if len(sizes) else (0, 0)
    low, high = 0.0, float(f"{most or 1:.2g}")
    if stat == "z":
        low = np.floor(10 * least) / 10
        high = max(np.ceil(most), low + 1)
    scale, tiles = _as_asked(Scale(low, high, f"{stat}, at {criterion}")), []
    for index in chosen:
        own, heading = values[index] * shown[index], count(shown[index].sum(), data.unit)
        cuts = _cuts(data, data.slicer.peak(own if own.any() else data.maps[index]))
        pictures = data.slicer.draw(own, cuts, scale, False)
        tiles.append(Tile(pictures, f"{data.labels[index]}: {heading}"))
    return sheet(_in_rows(tiles, 2), scale, title=title)
